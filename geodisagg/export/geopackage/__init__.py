"""The result file: a GeoPackage that reads back as it was written."""
