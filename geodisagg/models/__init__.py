"""Estimators that know nothing of studies or files."""
