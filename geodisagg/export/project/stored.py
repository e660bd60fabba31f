"""A table of the result file, as a source of layers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from geodisagg.export.columns import Description
from geodisagg.export.project.document import Layer
from geodisagg.export.styles import field_names


@dataclass
class Stored:
    """``file`` is the GeoPackage's name, and ``description`` the table's entry in its metadata."""

    file: str
    description: Description

    @cached_property
    def fields(self) -> dict[str, str]:
        return field_names(self.description)

    def layer(self, name: str, geometry: str | None, subset: str = "", **options: Any) -> Layer:
        """A layer of the rows that ``subset``, a condition or a whole query, selects."""
        source = f"./{self.file}|layername={self.description['table']}"
        crs = self.description.get("geometry", {}).get("crs")
        return Layer(name, source + (subset and f"|subset={subset}"), geometry, crs, **options)
