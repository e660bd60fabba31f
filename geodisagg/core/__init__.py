"""What every stage shares: notes, settings, the task runner and the size limits."""
