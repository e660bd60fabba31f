"""The stages of a run in order. Start reading at `disaggregate` in method.py."""
