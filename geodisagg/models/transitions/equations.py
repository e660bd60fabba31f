"""The plots, grouped by starting use and stratum, and the logit of one such group."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import listing
from geodisagg.models.choice.nested_logit import Design, NestedLogit, estimate, lambda_notes
from geodisagg.models.choice.utilities import labels, nest_numbers
from geodisagg.models.estimates import STAGE
from geodisagg.models.formulas import Covariates, numbers, require_columns
from geodisagg.models.transitions.shrinkage import Ridge, Shrinkage

SHARED = ""
"""Stands for the end use in the label of a parameter that belongs to no single one."""

Key = tuple[Hashable, ...]
"""The stratum, if there are strata, and the starting use."""


@dataclass(frozen=True)
class Sample:
    """The plots that a model is fitted to, and what their columns mean."""

    plots: pd.DataFrame
    start: str
    end: str
    by: str | None
    sample_weights: str | None
    uses: pd.Index
    irreversible: list[Hashable]

    @property
    def keys(self) -> list[str]:
        return [self.by, self.start] if self.by else [self.start]

    def groups(self, plots: pd.DataFrame) -> dict[Key, np.ndarray]:
        """The positions of the plots of each equation, sorted by key."""
        require_columns(plots, self.keys, "plots")
        levels = [labels(plots[column], column) for column in self.keys]
        codes = [level.get_indexer(plots[level.name]) for level in levels]
        shape, values = [len(level) for level in levels], [level.tolist() for level in levels]
        flat = pd.Series(np.ravel_multi_index(codes, shape))
        return {
            tuple(map(list.__getitem__, values, np.unravel_index(code, shape))): rows
            for code, rows in sorted(flat.groupby(flat).indices.items())
        }

    def name(self, key: Key) -> str:
        return f"From {key[-1]}" + (f" in {key[0]}" if self.by else "")


@dataclass(frozen=True)
class Specification:
    """What explains the end uses of the plots that start in one use."""

    start: Hashable
    covariates: Covariates
    attributes: Mapping[str, Mapping[Hashable, str]]
    nests: dict[str, list[Hashable]]
    shrinkage: Shrinkage
    extrapolate: bool

    @property
    def variables(self) -> list[str]:
        columns = [column for by_use in self.attributes.values() for column in by_use.values()]
        return [*self.covariates.variables, *columns]


class Equation:
    """Fitted on construction, to plots that reach at least two end uses.

    Attributes
    ----------
    ends
        The end uses that some plot reached. All others are impossible.
    labels, estimates, covariance
        Of the estimated parameters, labelled ``(end, term)``.
    shrinkage
        The strength of the ridge, by end use.
    """

    def __init__(
        self,
        specification: Specification,
        plots: pd.DataFrame,
        reached: pd.Index,
        weights: np.ndarray,
        clusters: np.ndarray | None,
    ) -> None:
        self.specification, self.notes = specification, Notes()
        self.ends = reached.unique().sort_values()
        chosen = np.eye(len(self.ends))[self.ends.get_indexer(reached)] * weights[:, None]
        if specification.start in self.ends:
            self._base = self.ends.get_loc(specification.start)
        else:
            self._base = chosen.sum(axis=0).argmax()
            self.notes.info(STAGE, f"No plot stays, so the base is {self.ends[self._base]}.")
        self._nest, self._lambdas = nest_numbers(specification.nests, self.ends)

        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        design, terms = self._design(plots), specification.covariates.names
        if not specification.extrapolate:
            self._seen = [
                (x.min(axis=0), x.max(axis=0)) for x in (design.attributes, design.traits)
            ]
        labels = [(SHARED, name) for name in specification.attributes]
        labels += [(end, term) for end in self.ends.delete(self._base) for term in terms]
        # Attributes come last, so that a constant one is dropped and the intercepts stay.
        order = np.roll(np.arange(len(labels)), -len(specification.attributes))
        strength = specification.shrinkage
        changes = self.ends.delete(self._base)
        if strength:
            ridge = Ridge(design, chosen, clusters)
            found = ridge.cross_validated() if strength == "cv" else np.full(len(changes), strength)
            identified, self.fit = ridge.identified, ridge.fit(found)
        else:
            found, identified = np.zeros(len(changes)), design.identified(weights, order)
            self.fit = estimate(design, chosen, identified, clusters)
        self.shrinkage = dict(zip(changes, found, strict=True))
        if not identified.all():
            dropped = dict.fromkeys(labels[place][1] for place in np.flatnonzero(~identified))
            self.notes.warn(STAGE, f"Left out as constant or collinear here: {listing(dropped)}.")

        labels += [(SHARED, name) for name in self._lambdas]
        kept = [labels[place] for place in np.flatnonzero(self.fit.estimated)]
        by_end = np.argsort([end == SHARED for end, _ in kept], kind="stable")
        self.labels = [kept[place] for place in by_end]
        self.estimates = self.fit.params[self.fit.estimated][by_end]
        self.covariance = self.fit.covariance[np.ix_(by_end, by_end)]
        self.notes += lambda_notes(self._lambdas, self.fit.params)
        self._places = np.flatnonzero(self.fit.estimated)[by_end]

    def at(self, estimates: np.ndarray) -> Self:
        """A copy that predicts from other `estimates`."""
        moved, params = copy(self), self.fit.params.copy()
        params[self._places] = estimates
        moved.estimates, moved.fit = estimates, replace(self.fit, params=params)
        return moved

    def logit(self, plots: pd.DataFrame) -> NestedLogit:
        return self._design(plots).logit(self.fit.params)

    def utility(self, plots: pd.DataFrame) -> np.ndarray:
        return self._design(plots).utility(self.fit.params)

    def _design(self, plots: pd.DataFrame) -> Design:
        shape = len(plots), len(self.ends)
        attributes = np.zeros((*shape, len(self.specification.attributes)))
        for term, columns in enumerate(self.specification.attributes.values()):
            for place, end in enumerate(self.ends):
                if end in columns:
                    attributes[:, place, term] = numbers(plots, columns[end], "plots")
        traits = self.specification.covariates.matrix(plots, "plots")
        if self._seen:
            attributes, traits = attributes.clip(*self._seen[0]), traits.clip(*self._seen[1])
        available = np.ones(shape, bool)
        return Design(attributes, traits, available, self._base, self._nest, len(self._lambdas))
