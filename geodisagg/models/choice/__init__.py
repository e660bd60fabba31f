"""The conditional, multinomial and nested logit of discrete choices (Train 2009)."""
