"""The prior that the totals themselves teach, for what no survey shows."""
