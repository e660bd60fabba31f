"""A QGIS project for a result, written without QGIS."""

from geodisagg.export.project.arrangement import write_project

__all__ = ["write_project"]
