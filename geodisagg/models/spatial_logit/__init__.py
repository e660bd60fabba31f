"""The multinomial logit whose log-odds spill over between neighbours."""
