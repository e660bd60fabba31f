"""The ``[points]`` table of a study file."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from geodisagg.core.settings import PresetName, Settings, Source


class Points(Settings):
    """Where the survey points are and how to read them.

    Attributes
    ----------
    path
        A table, vector file, DataFrame or GeoDataFrame, or a list of them to pool.
    preset
        ``"lucas"``, or the path of a preset like it. The other settings override it.
    x, y, crs
        A table's coordinate columns and their system. For a vector file, `crs` overrides its own.
    class_
        The column of surveyed codes, ``class`` in a study file.
    recode
        The class of each code. Without a preset, a code that is not listed is its own class.
    weight
        The column of sampling weights.
    weight_path
        A table that holds the `weight` column apart from the points. It is joined by their ids.
    year
        The survey to use, from files that have a column ``year``.
    border
        Points nearer than this many metres to a border between covers are dropped.
    layer
        The layer of a vector file that has several.
    sheet, decimal, encoding
        For a table: its worksheet, decimal mark and text encoding, where they cannot be detected.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    path: tuple[Source, ...] = Field(min_length=1)
    preset: PresetName | None = None
    x: str | None = None
    y: str | None = None
    crs: str | None = None
    class_: str | None = Field(None, alias="class")
    recode: dict[str, Annotated[str, Field(min_length=1)]] = Field(default_factory=dict)
    weight: str | None = None
    weight_path: Source | None = None
    year: int | None = None
    border: float = Field(0.0, ge=0, allow_inf_nan=False)
    layer: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("path", mode="before")
    @classmethod
    def _as_several(cls, given: object) -> object:
        return given if isinstance(given, list | tuple) else (given,)

    @model_validator(mode="after")
    def _require_what_goes_together(self) -> Self:
        if self.preset is None and self.class_ is None:
            raise ValueError('give `class`, the column of surveyed classes, or preset = "lucas".')
        if (self.x is None) != (self.y is None):
            raise ValueError("give both `x` and `y`, the columns of the coordinates.")
        if self.x is not None and self.crs is None:
            raise ValueError('give the `crs` of `x` and `y`, such as crs = "EPSG:4326".')
        if self.weight_path is not None and self.weight is None:
            raise ValueError("give `weight`, the column of weights in `weight_path`.")
        return self
