"""The prior of a spatial multinomial logit, whose system is all units, surveyed or not."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import sparse
from scipy.spatial import KDTree

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.models.spatial_logit.quasi_likelihood import (
    Found,
    Sample,
    Search,
    System,
    log_shares,
)
from geodisagg.models.weights import weight_matrix
from geodisagg.priors.cover import (
    ASSUMED_ERROR,
    FEWEST_POINTS,
    cover_prior,
    measured_error,
    variance_of,
)
from geodisagg.priors.interface import Evidence, Prior, PriorModel, ResultLoader, note_unseen
from geodisagg.priors.neighbours import Neighbours, Rule, as_weights, last_unit_id

_NEAREST = 8
_START = 0.8
_RIDGES, _UNTESTED_RIDGE = (0.1, 0.3, 1.0, 3.0), 1.0
_BY_COVER = 1e-3
"""The part of the prior that follows the cover, so that no class is ruled out."""


class SpatialLogitModel(PriorModel):
    """The ``[prior]`` table for ``model = "spatial_logit"``. The weights' ids are unit ids."""

    model: Literal["spatial_logit"] = "spatial_logit"
    weights: Neighbours = None
    ridge: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None

    def unit_count(self, load_result: ResultLoader) -> int | None:
        return last_unit_id(self.weights)

    def predict(self, evidence: Evidence, runner: Runner, notes: Notes) -> Prior:
        if evidence.points.empty:
            return cover_prior(evidence, evidence.preset, notes)
        return spatial_logit_prior(evidence, self, notes)


def spatial_logit_prior(evidence: Evidence, settings: SpatialLogitModel, notes: Notes) -> Prior:
    """Predict from each unit's cover and layers and from those around. Gives ``coefficients``."""
    units, points = evidence.units, evidence.points
    # The commonest class is the reference.
    seen = pd.Index(points["class"].astype(str).value_counts().sort_index().sort_values().index)
    if len(seen) < 2 or len(units) < 2:
        notes.warn("prior", "A spatial logit needs two units and classes, so the cover is used.")
        return cover_prior(evidence, None, notes)
    note_unseen(evidence.crops, evidence.points, notes)
    rows, place = np.unique(units.index.get_indexer(points["unit_id"]), return_inverse=True)
    terms = _Terms(units, evidence.unit_layers, rows)
    matrix = terms.of(units, evidence.unit_layers)
    lagged = np.arange(matrix.shape[1]) > 0
    system = System(_neighbours(evidence, settings, notes), matrix.to_numpy(float), lagged)
    survey = _Survey(system, rows, place, points, seen)
    ridge, error = survey.ridge_and_error(settings.ridge)
    found = survey.fit(ridge, np.ones(len(points)))
    if not found.converged:
        notes.warn("prior", "The spatial logit did not converge. Raise `ridge` under [prior].")
    around, centroids = system.surroundings(found.effects, found.rho), KDTree(units[["x", "y"]])
    by_cover = cover_prior(evidence, None, Notes()).shares.groupby(units["cover"]).first()

    def shares_of(places: pd.DataFrame, layers: pd.DataFrame, around: np.ndarray) -> pd.DataFrame:
        own = terms.of(places, layers).to_numpy(float)[:, lagged]
        modelled = np.exp(log_shares(own @ found.effects[: system.own_count] + around))
        shares = by_cover.loc[places["cover"]].set_axis(places.index)
        held = shares[seen].to_numpy()
        shares[seen] = _BY_COVER * held + (1 - _BY_COVER) * modelled * held.sum(axis=1)[:, None]
        return shares

    def predict(places: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
        """An imagined unit has the surroundings of the nearest real one."""
        return shares_of(places, layers, around[centroids.query(places[["x", "y"]])[1]])

    shares = shares_of(units, evidence.unit_layers, around)
    notes.info("prior", f"The spatial logit has the ridge {ridge:g} and the reference {seen[-1]}.")
    tables = {"coefficients": _coefficients(system, found, list(matrix), seen)}
    return Prior(shares, variance_of(shares, error), tables, predict)


class _Survey:
    """Fits to the points. `rows` are the surveyed units, and `place` each point's among them."""

    def __init__(
        self,
        system: System,
        rows: np.ndarray,
        place: np.ndarray,
        points: pd.DataFrame,
        seen: pd.Index,
    ) -> None:
        self._rows, self._points, self._seen = rows, points, seen
        self._cells = place, seen.get_indexer(points["class"])
        self._search = Search(system, rows, lowest=0)
        self._shrunk = np.append(np.ones(system.own_count), system.lagged)  # all but the intercept
        weight = points["weight"].to_numpy()
        self._weight = weight * weight.sum() / (weight**2).sum()  # Kish's effective sample size

    def fit(self, ridge: float, used: np.ndarray) -> Found:
        # A hundredth of a point for each class, since those that are used may lack one.
        counts = np.full((len(self._rows), len(self._seen)), 0.01 / len(self._rows))
        np.add.at(counts, self._cells, self._weight * used)
        return self._search.run(Sample(self._rows, counts), ridge * self._shrunk, _START)

    def ridge_and_error(self, given: float | None) -> tuple[float, float]:
        """The ridge with which half of the points best predict the others, and its error there."""
        if len(self._points) < 2 * FEWEST_POINTS:
            return given or _UNTESTED_RIDGE, ASSUMED_ERROR
        held_out = np.random.default_rng(0).random(len(self._points)) < 0.5
        logs = {
            ridge: log_shares(self._search.log_odds(self.fit(ridge, ~held_out)))
            for ridge in ([given] if given else _RIDGES)
        }
        best = max(logs, key=lambda ridge: (self._weight * held_out) @ logs[ridge][self._cells])
        predicted = pd.DataFrame(np.exp(logs[best])[self._cells[0][held_out]], columns=self._seen)
        return best, measured_error(self._points[held_out], predicted)


class _Terms:
    """An intercept, indicators of covers and categories, and a parabola in each layer's rank.

    Ranks are among the surveyed units. They stay level beyond those, so nothing is extrapolated.
    """

    def __init__(self, units: pd.DataFrame, layers: pd.DataFrame, surveyed: np.ndarray) -> None:
        self._covers = np.unique(units["cover"].iloc[surveyed])
        self._ranks, self._categories = {}, {}
        for name, layer in layers.iloc[surveyed].items():
            if isinstance(layer.dtype, pd.CategoricalDtype):
                self._categories[name] = list(layer.drop_duplicates().sort_values())
            elif layer.nunique() > 1:
                values, counts = np.unique(layer.to_numpy(float), return_counts=True)
                self._ranks[name] = values, (2 * counts.cumsum() - counts) / len(layer) - 1

    def of(self, places: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
        columns = {"Intercept": np.ones(len(places))}
        columns |= {f"cover={code}": places["cover"].to_numpy() == code for code in self._covers}
        for name, categories in self._categories.items():
            columns |= {f"{name}[{each}]": (layers[name] == each).to_numpy() for each in categories}
        for name, (values, ranks) in self._ranks.items():
            rank = np.interp(layers[name].to_numpy(float), values, ranks)
            columns |= {f"rank({name})": rank, f"rank({name})^2": rank**2}
        return pd.DataFrame(columns)


def _neighbours(evidence: Evidence, settings: SpatialLogitModel, notes: Notes) -> sparse.csr_array:
    units, polygons = evidence.units, evidence.polygons
    nearest = Rule(kind="nearest", k=min(_NEAREST, len(units) - 1))
    neighbours = nearest if settings.weights is None else settings.weights
    weights = weight_matrix(as_weights(neighbours, units[["x", "y"]], polygons), units.index)
    if (alone := weights.sum(axis=1) == 0).any():
        notes.warn(
            "prior",
            f"{alone.sum():,} units have no neighbour, and are taken to lie "
            "among land like their own.",
        )
    return sparse.csr_array(weights + sparse.diags_array(alone.astype(float)))


def _coefficients(system: System, found: Found, names: list[str], seen: pd.Index) -> pd.DataFrame:
    terms = [*names, *(f"lag({name})" for name in names[1:]), "rho"]
    pairs = zip(found.effects.T, found.rho, strict=True)
    values = np.concatenate([system.coefficients(effects, rho)[0] for effects, rho in pairs])
    index = pd.MultiIndex.from_product([seen[:-1], terms], names=["class", "term"])
    return pd.Series(values, index, name="estimate").reset_index()
