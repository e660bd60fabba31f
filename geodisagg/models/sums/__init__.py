"""A logit of shares that is fitted to sums over zones, where no single place is observed."""
