"""The algorithms that call the command."""

ALGORITHMS: list[type] = []
