"""Locally weighted binomial logits, one per class, cover and region (Kempen et al. 2005)."""
