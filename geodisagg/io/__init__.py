"""File formats: tables, vectors, rasters, presets and atomic writes."""
