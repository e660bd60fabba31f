"""Changes of land use as choices: one logit for each starting use (Lubowski et al. 2006)."""
