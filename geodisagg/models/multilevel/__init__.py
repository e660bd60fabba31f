"""A multinomial logit whose effects are shrunk by amounts that cross-validation chooses."""
