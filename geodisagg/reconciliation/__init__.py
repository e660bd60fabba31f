"""Adjust priors until they meet the totals."""
