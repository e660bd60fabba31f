"""Compare shares with finer statistics."""
