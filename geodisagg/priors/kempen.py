"""The prior of Kempen et al. (2005): a locally weighted logit per class, cover and region."""

from functools import partial
from typing import Annotated, ClassVar, Literal, Self, get_args

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.errors import InputError, counted, listing
from geodisagg.models.links import Link
from geodisagg.models.local_logit.bandwidth import Criterion, Kernel
from geodisagg.models.local_logit.model import LocalLogit
from geodisagg.models.local_logit.result import LocalLogitResult, predict_strata
from geodisagg.priors.cover import cover_prior
from geodisagg.priors.interface import Evidence, Prior, PriorModel, Stratum, note_unseen
from geodisagg.priors.neighbours import Neighbours, as_weights
from geodisagg.priors.pieces import Predictor, predict_in_pieces

_STAGE = "prior"


class KempenModel(PriorModel):
    """The ``[prior]`` table for ``model = "kempen"``. `LocalLogit` explains the keys."""

    model: Literal["kempen"] = "kempen"
    kernel: Kernel = "tricube"
    bandwidth: float | Criterion = "schwarz"
    weights: Neighbours = None
    significance: Annotated[float, Field(gt=0, le=1)] = 0.05
    link: Link = "logit"

    wants_tiles = False
    tile_shape = "square"
    default_exclude: ClassVar = ["non-agricultural"]  # as the paper assumes
    has_strata = True

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        if evidence.points.empty:
            return cover_prior(evidence, evidence.preset, notes)
        return kempen_prior(evidence, self, runner, notes)

    @model_validator(mode="after")
    def _kernel_or_weights(self) -> Self:
        if self.weights is not None and self.model_fields_set & {"kernel", "bandwidth"}:
            raise ValueError("`weights` replace `kernel` and `bandwidth`. Give one or the other.")
        return self

    @field_validator("bandwidth", mode="before")
    @classmethod
    def _metres_or_criterion(cls, value: object) -> object:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if value in get_args(Criterion) or (is_number and value > 0):  # type: ignore[operator]
            return value
        raise ValueError(
            f"{value!r} is neither metres above zero nor one of {listing(get_args(Criterion))}."
        )


def kempen_prior(evidence: Evidence, settings: KempenModel, runner: Runner, notes: Notes) -> Prior:
    """Predict each unit's shares and their variances from the points of its cover.

    The tables are ``coefficients``, ``fits`` and ``bandwidths``.
    """
    names = _aliases(_covariates(evidence.unit_layers.iloc[:0]))
    units = _with_terms(evidence.units, evidence.unit_layers)
    try:
        weights = as_weights(settings.weights, evidence.regions, lambda: evidence.regions)
    except InputError as error:
        among = counted(len(evidence.regions), "region")
        raise InputError(f"prior.weights, among {among}: {error}") from error
    result = LocalLogit(
        " + ".join(["class ~ 1", *(f"`{alias}`" for alias in names)]),
        _with_terms(evidence.points, evidence.point_layers),
        region="region",
        regions=evidence.regions.set_crs(None, allow_override=True),
        cover="cover",
        classes=evidence.classes,
        sample_weights="weight",
        weights=weights,
        **settings.model_dump(exclude={"model", "weights"}),
    ).fit(units, runner)

    fits = result.fits.reset_index()
    texts = fits["redundant"].unique()
    named = {text: ", ".join(names[alias] for alias in text.split(", ") if alias) for text in texts}
    fits["redundant"] = fits["redundant"].map(named)
    _note_gaps(evidence, notes)
    if settings.bandwidth == "schwarz":
        _note_wide_bandwidths(evidence, result.bandwidths, notes)
    notes += [note._replace(stage=_STAGE) for note in result.notes]
    labels, matrix = units[["region", "cover"]], result.terms.matrix(units)
    predictor_for = partial(_predictor, result, len(evidence.classes))
    terms = pd.DataFrame(matrix, units.index, copy=False)
    shares, variance = predict_in_pieces(predictor_for, labels, terms, evidence.classes, runner)
    tables = {
        "coefficients": _coefficients(result, names),
        "fits": fits,
        "bandwidths": result.bandwidths,
    }
    return Prior(
        shares,
        variance,
        tables,
        predict=partial(_predict, result),
        strata=_strata(result, units, matrix),
    )


def _predict(result: LocalLogitResult, units: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
    return result.predict(_with_terms(units, layers)).rename_axis(columns=None)


def _predictor(result: LocalLogitResult, count: int, labels: pd.DataFrame) -> Predictor:
    pairs = labels.drop_duplicates().itertuples(index=False, name=None)
    return partial(_predict_piece, {pair: result.stratum(*pair) for pair in pairs}, count)


def _predict_piece(fits: dict, count: int, labels: pd.DataFrame, terms: pd.DataFrame) -> np.ndarray:
    return predict_strata(lambda *pair: fits[pair], labels, terms.to_numpy(), count)


def _strata(
    result: LocalLogitResult, units: pd.DataFrame, matrix: np.ndarray
) -> tuple[Stratum, ...]:
    pairs = units.groupby(["region", "cover"], observed=True).indices
    return tuple(
        Stratum(units.index[rows], matrix[rows], result.stratum(*pair))
        for pair, rows in pairs.items()
    )


def _with_terms(table: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
    terms = _covariates(layers)
    return pd.concat([pd.DataFrame(table), terms.set_axis(list(_aliases(terms)), axis=1)], axis=1)


def _aliases(terms: pd.DataFrame) -> dict[str, str]:
    """Layers may be named anything, so the formula knows them by number."""
    return {f"<{number}>": name for number, name in enumerate(terms.columns)}


def _covariates(layers: pd.DataFrame) -> pd.DataFrame:
    """Numeric layers as they are, and an indicator for each category but the first."""
    categorical = layers.select_dtypes("category").columns
    if len(categorical):
        layers = pd.get_dummies(layers, columns=categorical, prefix_sep=" = ", drop_first=True)
    return layers.astype(float)


def _coefficients(result: LocalLogitResult, names: dict[str, str]) -> pd.DataFrame:
    params, errors = result.params.rename(columns=names), result.std_errors.to_numpy()
    fit, term = np.nonzero(~np.isnan(errors))
    table = params.index[fit].to_frame(index=False)
    table["term"], table["estimate"] = params.columns[term], params.to_numpy()[fit, term]
    return table.assign(std_error=errors[fit, term])


def _note_wide_bandwidths(evidence: Evidence, bandwidths: pd.DataFrame, notes: Notes) -> None:
    """Schwarz's criterion often makes the local logits global, and that is easy to overlook."""
    west, south, east, north = evidence.regions.total_bounds
    widths = bandwidths["bandwidth_m"]
    wide = np.isfinite(widths) & (widths > np.hypot(east - west, north - south))
    share = evidence.points["cover"].isin(bandwidths["cover"][wide]).mean()
    if share > 0.5:
        notes.info(
            _STAGE,
            f"Schwarz's criterion chose bandwidths wider than the study for {share:.0%} of the "
            "points, so the regions share nearly the same logits. "
            'bandwidth = "aic" under [prior] follows regional differences more closely.',
        )


def _note_gaps(evidence: Evidence, notes: Notes) -> None:
    points, units = evidence.points, evidence.units
    if points.empty:
        notes.warn(_STAGE, "There are no survey points, so all units get the same prior.")
        return
    note_unseen(evidence.classes, points, notes)
    bare = units[~units["cover"].isin(points["cover"])]
    if len(bare):
        notes.info(
            _STAGE,
            f"Covers with no point use the model of all points: {listing(bare['cover'].unique())} "
            f"({bare['area_ha'].sum():,.0f} ha).",
        )
