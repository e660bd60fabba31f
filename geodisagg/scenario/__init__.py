"""A scenario file, from its dated maps and targets to a folder of future maps."""
