"""Overlay maps into homogeneous units."""
