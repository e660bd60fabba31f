"""The conditional logit of location choice, with spillovers from neighbouring places."""
