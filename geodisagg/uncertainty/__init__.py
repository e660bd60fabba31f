"""How far the true shares may lie from the reconciled ones."""
