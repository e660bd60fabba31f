"""Write results: the GeoPackage, the QGIS project, the report, plots, rasters and tables."""
