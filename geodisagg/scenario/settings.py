"""The scenario file, checked once into a typed object."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, StrictInt, field_validator, model_validator

from geodisagg.bounds.restrictions import Restriction
from geodisagg.core.settings import Crs, Metres, Name, Settings, Source
from geodisagg.core.settings_file import SettingsFile, one_or_several, several_dates
from geodisagg.errors import InputError
from geodisagg.priors.neighbours import Lag, Neighbours, check_lags
from geodisagg.totals.area_units import checked_unit
from geodisagg.units.settings import LEGEND_KEYS, Cover, Layer, Regions, check_dates

ScenarioLike = Mapping[str, Any] | str | PathLike[str]
DRAWS = 40


class Squares(Settings):
    """``[units]``: the grid, and the side of the squares of its cells that are the units."""

    tile: Metres | None = None
    resolution: Metres | None = None
    crs: Crs | None = None


class Targets(Settings):
    """``[targets]``: the table, and the names of its columns.

    ``region`` and ``start`` need not be in the table, unless they are named here.
    """

    path: Source
    period: str = "period"
    region: str = "region"
    start: str = "start"
    use: str = "use"
    value: str = "area"
    unit: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    conflicts: Literal["refuse", "relax"] = "refuse"

    @field_validator("unit")
    @classmethod
    def _is_an_area(cls, unit: str | None) -> str | None:
        return unit and checked_unit(unit)


class Model(Settings):
    """``[model]``: which changes are possible, who counts as a neighbour, and the draws."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    irreversible: list[Name] = Field(default_factory=list)
    allow: list[tuple[Name, Name]] = Field(default_factory=list)
    forbid: list[tuple[Name, Name]] = Field(default_factory=list)
    weights: Neighbours = None
    draws: Annotated[StrictInt, Field(ge=0)] = DRAWS
    seed: Annotated[StrictInt, Field(ge=0)] = 0


class Scenario(SettingsFile):
    """Everything that ``geodisagg project`` needs."""

    name: str = "Scenario"
    regions: Regions | None = None
    cover: Cover
    layers: dict[str, Layer] = Field(default_factory=dict)
    lags: dict[str, Lag] = Field(default_factory=dict)
    units: Squares = Squares()
    targets: Targets
    restrictions: tuple[Restriction, ...] = ()
    model: Model = Model()

    @classmethod
    def of(cls, given: ScenarioLike) -> Self:
        if isinstance(given, Mapping):
            return cls(**given)
        if not isinstance(given, str | PathLike):
            raise InputError(
                f"The scenario is a {type(given).__name__}. "
                "Give the path of a scenario file, or its tables in a dict."
            )
        return cls._read(Path(given))

    @field_validator("cover", mode="before")
    @classmethod
    def _several_dates(cls, given: object) -> object:
        return several_dates(given, LEGEND_KEYS)

    @field_validator("cover")
    @classmethod
    def _shows_change(cls, cover: Cover) -> Cover:
        if len(cover.other_years) not in (1, 2):
            raise ValueError("give two or three [[cover]] maps, each with its `year`.")
        check_dates(cover)
        return cover

    @field_validator("restrictions", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return one_or_several(given)

    @model_validator(mode="after")
    def _agree(self) -> Self:
        check_lags(self.lags, self.layers)
        for name, layer in self.layers.items():
            if layer.is_attribute:
                raise ValueError(f"layers.{name}: give either `path` or `slope_of`.")
        if any(restriction.covers for restriction in self.restrictions):
            raise ValueError(
                "a restriction takes no `covers` here, since they change. "
                "List the transitions in `forbid` under [model]."
            )
        return self

    @property
    def years(self) -> list[int]:
        """Those of the maps, in order."""
        return sorted(one.year or 0 for one in (self.cover, *self.cover.other_years))
