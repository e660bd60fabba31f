"""Recognise the files in a folder by their contents, and draft a study file for them."""

from geodisagg.discovery.draft import write_study

__all__ = ["write_study"]
