"""The study file, checked once into a typed object."""

from collections.abc import Iterable
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    StrictInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from geodisagg.bounds.known import Known
from geodisagg.bounds.restrictions import Restriction
from geodisagg.core.settings import Name, Settings
from geodisagg.core.settings_file import SettingsFile, one_or_several, several_dates
from geodisagg.errors import InputError
from geodisagg.priors import ChosenModel
from geodisagg.priors.auto import AutoModel
from geodisagg.priors.neighbours import Lag, check_lags
from geodisagg.quantities.settings import Quantity
from geodisagg.survey.points import Points
from geodisagg.totals.cropping import Cropping
from geodisagg.totals.statistics import Statistics
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.units.own import SOURCE_ID
from geodisagg.units.settings import LEGEND_KEYS, Cover, Layer, Layout, Regions, check_dates


class Reconcile(Settings):
    """``[reconcile]``: how the prior is brought to the totals."""

    method: Literal["auto", "shares", "coefficients", "entropy"] = "auto"
    conflicts: Literal["refuse", "relax"] = "refuse"


class Study(SettingsFile):
    """Everything that a run needs. The arguments are the tables of a study file, as dicts.

    Parameters
    ----------
    **tables
        ``regions``, ``cover``, ``totals`` and so on. Any ``path`` of a table or of vectors may also
        be a DataFrame or GeoDataFrame.

    Raises
    ------
    InputError
        With a line for each key that is unknown, missing or wrong.

    Examples
    --------
    >>> import geodisagg as gd
    >>> study = gd.Study(
    ...     regions={"path": "sample_data/regions.geojson", "id": "id"},
    ...     cover={"path": "sample_data/cover.tif", "preset": "corine"},
    ...     points={"path": "sample_data/points.csv", "preset": "lucas"},
    ... )
    >>> study.prior.model
    'auto'
    """

    name: str = "Study"
    years: tuple[Annotated[StrictInt, Field(ge=1000, le=9999)], ...] = ()
    regions: Regions
    cover: Cover | None
    layers: dict[str, Layer] = Field(default_factory=dict)
    lags: dict[str, Lag] = Field(default_factory=dict)
    units: Layout = Layout()
    points: Points | None = None
    totals: tuple[Statistics, ...] = ()
    earlier: tuple[Statistics, ...] = ()
    quantities: dict[Name, Quantity] = Field(default_factory=dict)
    restrictions: tuple[Restriction, ...] = ()
    known: Known | None = None
    cropping: Cropping = Cropping()
    prior: ChosenModel = AutoModel()
    reconcile: Reconcile = Reconcile()
    uncertainty: Uncertainty = Uncertainty()
    validation: tuple[Statistics, ...] = ()

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a study file.

        Parameters
        ----------
        path : path
            A TOML file. The paths in it are relative to its own folder.

        Returns
        -------
        Study
            Its settings, checked. The inputs themselves are not opened.

        Examples
        --------
        >>> import geodisagg as gd
        >>> gd.Study.from_file("sample_data/study.toml").name
        'Synthetic sample'
        """
        return cls._read(Path(path))

    @model_validator(mode="before")
    @classmethod
    def _polygons_need_no_cover(cls, given: Any) -> Any:
        units = given.get("units")
        path = units.get("path") if isinstance(units, dict) else getattr(units, "path", None)
        return given if path is None else {"cover": None} | given

    @model_validator(mode="after")
    def _has_units(self) -> Self:
        if self.units.path is not None:
            if SOURCE_ID in map(str.lower, [*self.layers, *self.lags]):
                raise ValueError(f"'{SOURCE_ID}' holds the polygons' ids. Rename that layer.")
            return self
        if not self.cover:
            raise ValueError("cover is missing. Add it.")
        for name, layer in self.layers.items():
            if layer.is_attribute:
                raise ValueError(
                    f"layers.{name}: give either `path` or `slope_of`. "
                    "A `field` alone needs polygons of your own, as `path` under [units]."
                )
        return self

    @model_validator(mode="after")
    def _lags_have_layers(self) -> Self:
        check_lags(self.lags, self.layers)
        return self

    @field_validator("totals", "earlier", "restrictions", "validation", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return one_or_several(given)

    @field_validator("cover", "points", mode="before")
    @classmethod
    def _several_dates(cls, given: object, info: ValidationInfo) -> object:
        return several_dates(given, LEGEND_KEYS if info.field_name == "cover" else ())

    @model_validator(mode="after")
    def _covers_are_dated(self) -> Self:
        check_dates(self.cover)
        return self

    @field_validator("years", mode="before")
    @classmethod
    def _as_years(cls, given: object) -> object:
        if given is None:
            return ()
        years = (
            given if isinstance(given, Iterable) and not isinstance(given, str | dict) else [given]
        )
        return [int(year) if isinstance(year, Integral) else year for year in years]

    @field_validator("years")
    @classmethod
    def _in_order(cls, years: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(years)) < len(years):
            raise ValueError("list each year once.")
        return tuple(sorted(years))

    @model_validator(mode="after")
    def _method_suits_model(self) -> Self:
        if self.reconcile.method == "coefficients" and not self.prior.has_strata:
            raise ValueError(
                "reconcile.method = 'coefficients' adjusts the local logits of model = 'kempen', "
                f"but the model is '{self.prior.model}'. Set model = 'kempen' under [prior], "
                "or choose another method."
            )
        if self.reconcile.method == "coefficients" and self.earlier:
            raise ValueError(
                "reconcile.method = 'coefficients' adjusts logits that know nothing of [earlier], "
                "so those figures would be lost. Choose another method, or remove [earlier]."
            )
        if self.reconcile.method == "coefficients" and self.cropping.second_season:
            raise ValueError(
                "reconcile.method = 'coefficients' adjusts logits of one season. "
                "Choose another method, or remove cropping.second_season."
            )
        return self


StudyLike = Study | str | PathLike[str]


def as_study(study: StudyLike) -> Study:
    if not isinstance(study, Study | str | PathLike):
        raise InputError(
            f"The study is a {type(study).__name__}. Give the path of a study file, "
            "or gd.Study(**tables)."
        )
    return study if isinstance(study, Study) else Study.from_file(study)
