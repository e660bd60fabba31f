"""Disaggregate regional crop statistics to homogeneous spatial units."""

__version__ = "0.1.0"
