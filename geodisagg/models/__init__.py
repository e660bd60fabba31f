"""Estimators that know nothing of studies or files."""

from geodisagg.models.local_logit import LocalLogit

__all__ = ["LocalLogit"]
