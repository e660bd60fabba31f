"""The study file, checked once into a typed object."""

import tomllib
from collections.abc import Iterable, Mapping
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    StrictInt,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from geodisagg.bounds.known import Known
from geodisagg.bounds.restrictions import Restriction
from geodisagg.core.settings import Name, Settings
from geodisagg.errors import InputError, suggestion
from geodisagg.priors import ChosenModel
from geodisagg.priors.auto import AutoModel
from geodisagg.priors.neighbours import Lag
from geodisagg.quantities.settings import Quantity
from geodisagg.survey.points import Points
from geodisagg.totals.cropping import Cropping
from geodisagg.totals.statistics import Statistics
from geodisagg.uncertainty.spread import Uncertainty
from geodisagg.units.own import SOURCE_ID
from geodisagg.units.settings import Cover, Layer, Layout, Regions
from geodisagg.units.site import refuse_reserved


class Reconcile(Settings):
    """``[reconcile]``: how the prior is brought to the totals."""

    method: Literal["auto", "shares", "coefficients", "entropy"] = "auto"
    conflicts: Literal["refuse", "relax"] = "refuse"


class Study(Settings):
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

    def __init__(self, /, **tables: Any) -> None:
        self._check(tables, Path.cwd(), "The study")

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
        path = Path(path)
        study = cls.__new__(cls)
        study._check({"name": path.stem} | _read_toml(path), path.absolute().parent, path.name)
        return study

    def _check(self, tables: dict[str, Any], folder: Path, origin: str) -> None:
        try:
            self.__pydantic_validator__.validate_python(
                tables, self_instance=self, context={"folder": folder}
            )
        except ValidationError as error:
            faults = [f"{origin}: {_explain(fault, tables)}" for fault in error.errors()]
            raise InputError(*dict.fromkeys(faults)) from None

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
        numeric = [name for name, layer in self.layers.items() if not layer.categorical]
        for name, lag in self.lags.items():
            refuse_reserved(name)
            if name in self.layers:
                raise ValueError(f"'{name}' is both a layer and a lag. Rename one.")
            if lag.layer not in numeric:
                raise ValueError(
                    f"lags.{name}: there is no numeric layer '{lag.layer}'. "
                    + suggestion(lag.layer, numeric)
                )
        return self

    @field_validator("totals", "earlier", "restrictions", "validation", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        if given is None:
            return ()
        return given if isinstance(given, list | tuple) else (given,)

    @field_validator("cover", "points", mode="before")
    @classmethod
    def _several_dates(cls, given: object, info: ValidationInfo) -> object:
        """Of several ``[[cover]]`` or ``[[points]]``, the first holds the others."""
        if not (isinstance(given, list | tuple) and {*map(type, given)} == {dict}):
            return given
        first, *others = given
        keys = ("preset", "legend", "exclude") if info.field_name == "cover" else ()
        shared = {key: first[key] for key in keys if key in first}
        return first | {"other_years": [shared | one for one in others]}

    @model_validator(mode="after")
    def _covers_are_dated(self) -> Self:
        if self.cover and self.cover.other_years:
            maps = self.cover, *self.cover.other_years
            if len({one.year for one in maps} - {None}) < len(maps):
                raise ValueError("give each [[cover]] a `year` of its own.")
            if any(one.exclude != self.cover.exclude for one in maps):
                raise ValueError("`exclude` holds for all dates. Give it in the first [[cover]].")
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


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"The study file {path} cannot be read: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path.name} is not a text file in UTF-8. Save it as UTF-8.") from error
    except RecursionError:
        raise InputError(f"{path.name} nests too many brackets to be a study. Check it.") from None
    except ValueError as error:  # also a number of thousands of digits
        hint = " Write paths with / or in 'single quotes'." if b"\\" in content else ""
        raise InputError(f"{path.name} is not valid TOML: {error}.{hint}") from error


def _explain(fault: Mapping[str, Any], tables: dict[str, Any]) -> str:
    key = _key(fault["loc"], tables)
    if fault["type"] == "missing":
        return f"{'.'.join(filter(None, [key, fault['loc'][-1]]))} is missing. Add it."
    message = fault["msg"].removeprefix("Value error, ").rstrip(".?")
    ending = "?" if fault["msg"].endswith("?") else "."
    value = f" = {fault['input']!r}" if isinstance(fault["input"], str | int | float) else ""
    return f"{key}{value}: {message}{ending}" if key else message + ending


def _key(location: tuple[str | int, ...], tables: Any) -> str:
    """The location as the user wrote it, without the steps that pydantic adds."""
    key = ""
    for step in location:
        if isinstance(tables, list | tuple) and isinstance(step, str) and tables:
            # Several dates: the first table holds the others.
            key, tables = (
                (key, [None, *tables[1:]]) if step == "other_years" else (f"{key}[1]", tables[0])
            )
        elif isinstance(tables, list) and tables[:1] == [None] and isinstance(step, int):
            step += 1
        if isinstance(tables, dict) and step in tables:
            key, tables = f"{key}.{step}", tables[step]
        elif isinstance(tables, list | tuple) and isinstance(step, int):
            key, tables = f"{key}[{step + 1}]", tables[step]
    return key.lstrip(".")
