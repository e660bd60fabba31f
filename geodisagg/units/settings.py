"""The tables of a study file that define its units."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from geodisagg.core.settings import Crs, MapSource, Metres, Name, PresetName, Settings, Source

TileShape = Literal["land", "square"]
LEGEND_KEYS = ("preset", "legend", "exclude")
"""The keys of the first ``[[cover]]`` that hold for the others."""


class Zones(Settings):
    """Polygons named by an ``id``, such as those that a table's figures refer to."""

    path: Source
    id: str
    layer: str | None = None
    where: str | None = None
    encoding: str | None = None
    crs: Crs | None = None


class Regions(Zones):
    """``[regions]``: the areas that units never cross."""


class MapSettings(Settings):
    """How to read a raster, or polygons and their ``field``."""

    field: str | None = None
    layer: str | None = None
    where: str | None = None
    encoding: str | None = None
    variable: str | None = None
    band: int | str | None = None
    crs: Crs | None = None
    nodata: float | None = None


class OneCover(MapSettings):
    """A coarse land-cover map."""

    path: MapSource
    preset: PresetName | None = None
    legend: Source | None = None
    exclude: list[int | Name] | None = None
    year: int | None = None


class Cover(OneCover):
    """``[cover]``, or the first of several ``[[cover]]``, which holds the others."""

    other_years: tuple[OneCover, ...] = ()


def check_dates(cover: Cover | None) -> None:
    if cover and cover.other_years:
        maps = cover, *cover.other_years
        if len({one.year for one in maps} - {None}) < len(maps):
            raise ValueError("give each [[cover]] a `year` of its own.")
        if any(one.exclude != cover.exclude for one in maps):
            raise ValueError("`exclude` holds for all dates. Give it in the first [[cover]].")


class Layer(MapSettings):
    """``[layers.NAME]``: a map of a natural condition."""

    path: MapSource | None = None
    slope_of: str | None = None
    breaks: list[Annotated[float, Field(allow_inf_nan=False)]] = Field(default_factory=list)
    categorical: bool = False

    @property
    def is_attribute(self) -> bool:
        """Whether it is a field of the user's own polygons."""
        return self.path is None and self.slope_of is None and self.field is not None

    @field_validator("breaks")
    @classmethod
    def _ascend(cls, breaks: list[float]) -> list[float]:
        if breaks != sorted(set(breaks)):
            raise ValueError(f"{breaks} must ascend, with no value twice.")
        return breaks

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if (self.path is None) == (self.slope_of is None) and not self.is_attribute:
            raise ValueError("give either `path` or `slope_of`.")
        if self.is_attribute and (self.layer or self.where or self.encoding or self.crs):
            raise ValueError("`layer`, `where`, `encoding` and `crs` describe a file. Give `path`.")
        if self.categorical and (self.breaks or self.slope_of):
            raise ValueError("a categorical layer takes neither `breaks` nor `slope_of`.")
        return self


class Layout(Settings):
    """``[units]``: the units' grid, the tiles that cut them, and whether they get polygons.

    With ``path``, that file's polygons are the units, and ``crs`` is the file's.
    """

    path: Source | None = None
    id: str | None = None
    layer: str | None = None
    where: str | None = None
    encoding: str | None = None
    tile: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    tile_shape: TileShape | None = None
    resolution: Metres | None = None
    crs: Crs | None = None
    polygons: bool = True

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.path is None:
            if self.id or self.layer or self.where or self.encoding:
                raise ValueError(
                    "`id`, `layer`, `where` and `encoding` describe a file. Give `path`."
                )
        elif self.id is None:
            raise ValueError("`id` is missing. Name the field that tells the polygons apart.")
        elif self.tile or self.tile_shape or not self.polygons:
            raise ValueError(
                "the polygons of `path` come back as they are. "
                "Leave out `tile`, `tile_shape` and `polygons`."
            )
        return self
