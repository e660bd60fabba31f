"""A table of areas in the dialog: its parameters, and its table in the study file."""

from __future__ import annotations

import re
from pathlib import Path

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
)

from ..features import Features, as_text
from .base import Algorithm, Given, Values

_DECIMALS = {"detect": None, "point": ".", "comma": ","}
_UNITS: Values = {"as the table states, or else hectares": None}
_UNITS |= {unit: unit for unit in ("ha", "1000 ha", "km2", "m2", "acres")}

# The columns from which the command takes a figure's year and unit.
YEAR_COLUMNS = (
    "year",
    "time_period",
    "time",
    "jahr",
    "zeit",
    "anno",
    "année",
    "annee",
    "año",
    "ano",
)
UNIT_COLUMNS = (
    "unit",
    "units",
    "uom",
    "unit_measure",
    "unit of measure",
    "unit_desc",
    "value_unit",
    "einheit",
    "maßeinheit",
    "unidade",
    "unidade de medida",
    "unidad",
    "unité",
    "unità",
    "unit_mult",
    "scalar_id",
)

_WORD = re.compile(r"(?i)(?!(na|nan|null)$)[^\W\d]{2}")


def add_parameters(algorithm: Algorithm, key: str, label: str, hint: str, extra: bool) -> None:
    """An ``extra`` table is optional, and wholly among the advanced parameters."""

    def field(name: str, title: str, hint: str, needed: bool = False, many: bool = False) -> None:
        parameter = QgsProcessingParameterField(
            f"{key}_{name}",
            f"{label}: {title}",
            parentLayerParameterName=key,
            allowMultiple=many,
            optional=extra or not needed,
        )
        algorithm.add(parameter, hint, extra)

    kinds = QgsProcessing.SourceType
    table = QgsProcessingParameterFeatureSource(key, label, [kinds.TypeVector], optional=extra)
    algorithm.add(table, hint, extra)
    field("REGION", "region field", "The id of the region or zone of each row.", needed=True)
    field("CLASS", "crop field", "Leave it empty if each crop has a field of its own.")
    field(
        "AREAS",
        "area fields",
        "One, with a crop field. Otherwise one for each crop. NULL is unknown, not zero.",
        needed=True,
        many=True,
    )
    field("YEAR", "year field", "For a table that holds several years.")
    for name, title, options, hint in [
        ("UNIT", "unit of area", _UNITS, "A table that states another is refused."),
        ("DECIMAL", "decimal mark", _DECIMALS, "For figures that are text, such as 1.234."),
    ]:
        choice = QgsProcessingParameterEnum(f"{key}_{name}", f"{label}: {title}", list(options))
        choice.setDefaultValue(0)
        algorithm.add(choice, hint, advanced=True)
    zones = f"{key}_ZONES"
    algorithm.add(
        QgsProcessingParameterFeatureSource(
            zones, f"{label}: zones", [kinds.TypeVectorPolygon], optional=True
        ),
        "The polygons that the figures refer to, if these are not the regions.",
        advanced=True,
    )
    algorithm.add(
        QgsProcessingParameterField(
            f"{key}_ZONE_ID", f"{label}: zones' id field", None, zones, optional=True
        ),
        "The field of the zones that the table's region field matches.",
        advanced=True,
    )


class Figures:
    """The table that was chosen under ``key``, long or wide."""

    def __init__(self, given: Given, key: str, table: Features) -> None:
        self._stem, self._table = key.lower(), table
        self._region = given.needed_field(f"{key}_REGION", table)
        self._class = given.field(f"{key}_CLASS", table)
        self._year = given.field(f"{key}_YEAR", table)
        self._areas = given.fields(f"{key}_AREAS", table)
        self._unit = given.choice(f"{key}_UNIT", _UNITS)
        self._decimal = given.choice(f"{key}_DECIMAL", _DECIMALS)
        self._zones = given.features(f"{key}_ZONES")
        self._zone_id = given.needed_field(f"{key}_ZONE_ID", self._zones) if self._zones else ""
        self._codes = [name for name in (self._region, self._class, self._year) if name]
        if not self._areas:
            raise given.missing(f"{key}_AREAS", table)
        if self._class and self._areas[1:]:
            raise QgsProcessingException(
                f"'{table.name}' has a crop field and {len(self._areas)} area fields. Choose one "
                "area field, or no crop field if each crop has a field of its own."
            )
        chosen = [*self._codes, *self._areas]
        for name in chosen:
            if chosen.count(name) > 1:
                raise QgsProcessingException(
                    f"The field '{name}' of '{table.name}' is chosen twice. Give it one role."
                )

    def years(self, feedback: QgsProcessingFeedback) -> list[int]:
        """All that the year field holds."""
        if self._year is None:
            return []
        rows = self._table.read([self._year], [self._year], feedback)
        texts = {as_text(year).strip() for (year,), _ in rows} - {""}
        for text in texts:
            if not re.fullmatch(r"\d{4}(-\d\d-\d\d)?", text):
                raise QgsProcessingException(
                    f"The field '{self._year}' of '{self._table.name}' holds '{text}', "
                    "which is no year. Choose a field with years such as 2020."
                )
        return sorted({int(text[:4]) for text in texts})

    def write(self, folder: Path, feedback: QgsProcessingFeedback) -> Values:
        headings = {name: name for name in self._columns(feedback)}
        if self._year:  # the command finds the years by this heading
            headings |= {name: f"{name}_" for name in headings if name.strip().lower() == "year"}
            headings[self._year] = "year"
        path = folder / f"{self._stem}.csv"
        self._table.write_table(path, headings, self._codes, feedback, self._decimal or ".")
        keys: Values = {"path": path, "region": headings[self._region]}
        if self._class:
            keys |= {"class": headings[self._class], "value": headings[self._areas[0]]}
        if self._zones:
            zones, name = folder / f"{self._stem}_zones.gpkg", self._zone_id
            self._zones.write_shapes(zones, {name: name}, [name], feedback)
            keys["zones"] = {"path": zones, "id": name}
        return keys | {"unit": self._unit, "decimal": self._decimal}

    def _columns(self, feedback: QgsProcessingFeedback) -> list[str]:
        """Other fields may state the unit. But in a wide table, figures would pass for crops."""
        chosen = [*self._codes, *self._areas]
        others = [name for name in self._table.fields.names() if name not in chosen]
        if self._class:
            return chosen + others
        rows = [values for values, _ in self._table.read(others, [], feedback)]

        def tells(name: str, values: tuple[object, ...]) -> bool:
            if name.strip().lower() in (*UNIT_COLUMNS, *(() if self._year else YEAR_COLUMNS)):
                return True
            texts = [as_text(value) for value in values if value not in (None, "")]
            return bool(texts) and all(map(_WORD.match, texts))

        return chosen + [name for name, values in zip(others, zip(*rows)) if tells(name, values)]
