"""Read tables, vectors, rasters and presets as people really save them."""
