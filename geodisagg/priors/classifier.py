"""The prior of any classifier with scikit-learn's interface."""

import copy
import inspect
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import PlainValidator

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.errors import InputError, listing
from geodisagg.io import scratch
from geodisagg.priors.cover import (
    ASSUMED_ERROR,
    FEWEST_POINTS,
    cover_prior,
    measured_error,
    variance_of,
)
from geodisagg.priors.interface import Evidence, Prior, PriorModel, note_unseen

_BY_COVER = 1e-3
"""The part of the prior that follows the cover, since a tree's zero does not mean impossible."""


def _classifier(value: object) -> object:
    if isinstance(value, type):
        raise ValueError(f"expected a classifier, not its class. Write {value.__name__}().")
    if isinstance(value, str | dict):
        raise ValueError("a classifier is a Python object, so build the study with gd.Study.")
    if lacking := [name for name in ("fit", "predict_proba") if not hasattr(value, name)]:
        raise ValueError(
            f"{type(value).__name__} has no {listing(lacking)}. "
            "Use a classifier that predicts probabilities."
        )
    return value


class ClassifierModel(PriorModel):
    """``prior={"model": "classifier", "classifier": ...}``. Only copies of it are fitted."""

    model: Literal["classifier"] = "classifier"
    classifier: Annotated[Any, PlainValidator(_classifier)]

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        if evidence.points.empty:
            return cover_prior(evidence, evidence.preset, notes)
        return classifier_prior(evidence, self, notes)


def classifier_prior(evidence: Evidence, settings: ClassifierModel, notes: Notes) -> Prior:
    """Predict from the layers, an indicator for each cover, and the coordinates."""
    points, classes = evidence.points, evidence.classes
    if points["class"].nunique() < 2:
        notes.warn("prior", "A classifier needs points of two classes, so the cover is used.")
        return cover_prior(evidence, None, notes)
    note_unseen(evidence.crops, evidence.points, notes)
    classifier = settings.classifier
    keyword = _weight_keyword(classifier) if points["weight"].nunique() > 1 else None
    if points["weight"].nunique() > 1 and keyword is None:
        name = type(classifier).__name__
        notes.warn("prior", f"{name} takes no sample_weight, so the points' weights are not used.")

    covers, first = np.unique(evidence.units["cover"], return_index=True)
    by_cover = scratch.rows_at(cover_prior(evidence, None, Notes()).shares, first).set_axis(covers)
    known = features(points, evidence.point_layers, by_cover.index)
    fitted = _fit(classifier, known, points, keyword)

    def of_piece(units: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
        shares = _predict(fitted, features(units, layers, by_cover.index), classes)
        return (1 - _BY_COVER) * shares + _BY_COVER * by_cover.loc[units["cover"]].to_numpy()

    def predict(units: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
        """Not on the workers: a user's classifier may not pickle, and has its own threads."""
        batches = scratch.batches(len(units), len(classes) + known.shape[1])
        pieces = ((rows, of_piece(units.iloc[rows], layers.iloc[rows])) for rows in batches)
        return scratch.from_rows(pieces, units.index, classes)

    shares = predict(evidence.units, evidence.unit_layers)
    try:
        error = _held_out_error(classifier, known, evidence, keyword)
    except InputError as fault:
        error = ASSUMED_ERROR
        notes.info("prior", f"The classifier's error is assumed, not measured. {fault}")
    return Prior(shares, variance_of(shares, error), predict=predict)


def features(places: pd.DataFrame, layers: pd.DataFrame, covers: pd.Index) -> pd.DataFrame:
    """What a classifier sees of points or units, as a table of numbers."""
    cover = pd.Series(pd.Categorical(places["cover"], covers), places.index)
    columns = [
        pd.get_dummies(layers, prefix_sep="=") if layers.shape[1] else layers,
        pd.get_dummies(cover, prefix="cover", prefix_sep="="),
        places[["x", "y"]],
    ]
    table = pd.concat(columns, axis="columns").astype(float)
    repeated = table.columns.duplicated()
    return table.set_axis(table.columns.where(~repeated, table.columns + "_"), axis="columns")


def _weight_keyword(classifier: Any) -> str | None:
    if hasattr(classifier, "steps"):  # a pipeline passes arguments on by the step's name
        name, last = classifier.steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    if "sample_weight" in inspect.signature(classifier.fit).parameters:
        return "sample_weight"
    return _weight_keyword(classifier.estimator) if hasattr(classifier, "refit") else None


def _fit(classifier: Any, known: pd.DataFrame, points: pd.DataFrame, keyword: str | None) -> Any:
    can_clone = hasattr(classifier, "__sklearn_clone__")
    fitted = classifier.__sklearn_clone__() if can_clone else copy.deepcopy(classifier)
    weights = {keyword: (points["weight"] / points["weight"].mean()).to_numpy()} if keyword else {}
    try:
        fitted.fit(known, points["class"].to_numpy(dtype=str), **weights)
    except ValueError as error:
        raise InputError(
            f"{type(classifier).__name__} cannot be fitted to {len(points):,} points: {error}"
        ) from error
    return fitted


def _predict(fitted: Any, table: pd.DataFrame, classes: list[str]) -> pd.DataFrame:
    values = np.asarray(fitted.predict_proba(table))
    names = list(getattr(fitted, "classes_", []))
    if len(names) != values.shape[1] or not set(names) <= set(classes):
        raise InputError(
            f"{type(fitted).__name__}.classes_ must name the columns of predict_proba with the "
            f"classes that fit was given, but it holds [{listing(names)}]."
        )
    sums = values.sum(axis=1, keepdims=True, dtype=float)
    if not ((values >= 0).all() and np.allclose(sums, 1, atol=1e-3)):
        raise InputError(
            f"{type(fitted).__name__}.predict_proba must give probabilities that add up to 1, "
            f"but they range from {values.min():.3g} to {values.max():.3g}."
        )
    return pd.DataFrame(values / sums, table.index, names).reindex(columns=classes, fill_value=0.0)


def _held_out_error(
    classifier: Any, known: pd.DataFrame, evidence: Evidence, keyword: str | None
) -> float:
    """Fit to half of the points and measure on the others, which errs on the cautious side."""
    points = evidence.points
    if len(points) < 2 * FEWEST_POINTS:
        return ASSUMED_ERROR
    held_out = np.random.default_rng(0).random(len(points)) < 0.5
    fitted = _fit(classifier, known[~held_out], points[~held_out], keyword)
    predicted = _predict(fitted, known[held_out], evidence.classes)
    return measured_error(points[held_out], predicted)
