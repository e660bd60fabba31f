"""Write results for QGIS and for other models."""
