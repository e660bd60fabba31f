"""Learn what each class prefers from the differences between the zones' totals.

One logit tells how much of the land is cropland, and a second shares that among the crops. So all
crops learn together that they avoid forest, and each learns alone which farmland it takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.models.sums.model import Places, Sums, fit_sums
from geodisagg.priors.interface import Evidence
from geodisagg.priors.pieces import predict_in_pieces
from geodisagg.priors.totals.legend import Legend, read_legend
from geodisagg.priors.totals.terms import Terms
from geodisagg.priors.totals.zone_sums import Lesson, ZoneSums
from geodisagg.totals.placement import Total

ALL_CROPS = "(all crops)"
_MOST_CROPLAND = 0.95  # as a start: a logit cannot leave certainty

# The variance of each block's coefficients before any zone is left out: in the logit of cropland,
# and in that of the crops.
_VARIANCES = {
    "cover": (0.2, 0.15),
    "cover with no known label": (2.0, 2.0),
    "words of the legend": (0.15, 0.1),
    "kinds of land in the cover": (0.1, 0.05),
    "covers nearby": (0.01, 0.01),
    "layers": (0.2, 0.5),
    "curves of layers": (0.1, 0.2),
    "layers together": (0.1, 0.2),
    "classes of layers": (0.3, 0.3),
    "place": (0.3, 1.0),
}
_NOISES = (0.03, 0.1)
# A few totals seldom tell climate from place, so the fits with both and with either are averaged.
_OMITTED = ((), ("place",), ("layers", "curves of layers", "layers together", "classes of layers"))


@dataclass(frozen=True)
class Logit:
    """``offset`` is covers x classes, and ``coefficients`` is terms x classes."""

    offset: np.ndarray
    coefficients: np.ndarray

    def shares(self, terms: np.ndarray, cover: np.ndarray) -> np.ndarray:
        return softmax(self.offset[cover] + terms @ self.coefficients.astype(np.float32), axis=1)


@dataclass(frozen=True)
class _Predictor:
    terms: Terms
    crops: Logit
    cropland: Logit | None

    def __call__(self, units: pd.DataFrame, layers: pd.DataFrame) -> np.ndarray:
        terms = self.terms.of(units, layers)
        cover = self.terms.describer.covers.get_indexer(units["cover"])
        shares = self.crops.shares(terms, cover)
        if self.cropland:
            cropped, rest = self.cropland.shares(terms, cover).T
            shares *= cropped[:, None]
            shares[:, -1] += rest
        return shares[None]


class TotalsModel:
    """The two logits, fitted to some totals.

    Given the `cropland` share of the evidence's units, only the second is fitted. It then learns
    the given `crops` alone, against all other crops together.

    Attributes
    ----------
    left_out
        ``zone``, ``class``, ``land_ha``, ``area_ha``, and ``predicted_ha`` by the other zones.
    effects
        ``effect``, ``bandwidth_m``, ``class`` and the ``sd`` that was chosen for its coefficients.
    """

    def __init__(
        self,
        evidence: Evidence,
        totals: Sequence[Total],
        runner: Runner,
        crops: list[str] | None = None,
        cropland: np.ndarray | None = None,
    ) -> None:
        self._runner, self.crops = runner, crops or evidence.crops
        zones = ZoneSums(totals, evidence.crops, *evidence.positions)
        lessons = {name: zones.of_class(name) for name in self.crops}
        self.zone_count = max(len(lesson.names) for lesson in lessons.values())
        self.legend = legend_of(evidence)
        self.terms = Terms(evidence, self.legend, self.zone_count)
        self._summarise(evidence, zones, cropland)
        self._lessons: dict[str, Lesson] = {}
        self._fits: dict[str, tuple[np.ndarray, np.ndarray]] = {}

        room = self.legend.room.loc[self.terms.describer.covers].to_numpy()
        space = self._places.by_atom(self._area[:, None] * room[self._cover])
        completed = zones.completed(space)
        expected = room * completed.sum(axis=0) / space.sum(axis=0).clip(1e-9)
        self._cropland: Logit | None = None
        if cropland is None:
            start = expected.sum(axis=1).clip(1e-6, _MOST_CROPLAND)
            both = np.column_stack([start, 1 - start])
            lesson = {ALL_CROPS: zones.of_all_crops(completed)}
            self._cropland = self._fit(0, self._area, both, lesson)
            self._cropped = self._cropland.shares(self._places.features, self._cover)[:, 0]

        # Each atom has the cropland that its totals tell, so the crops only have to share it.
        land = self._area * self._cropped
        land *= (completed.sum(axis=1) / self._places.by_atom(land).clip(1e-9))[self._places.atom]
        own = pd.Index(evidence.crops).get_indexer(self.crops)
        others = np.delete(expected, own, axis=1).sum(axis=1)
        self._crops = self._fit(1, land, np.column_stack([expected[:, own], others]), lessons)

    def _summarise(self, evidence: Evidence, zones: ZoneSums, cropland: np.ndarray | None) -> None:
        """Stand one row for each group of like units in the zones."""
        units, layers = evidence.units[zones.counted], evidence.unit_layers[zones.counted]
        atom, area = zones.atom[zones.counted], units["area_ha"].to_numpy()
        group = self.terms.alike(units, layers, atom)
        first, self._area = np.unique(group, return_index=True)[1], np.bincount(group, area)
        mean = sparse.csr_array((area / self._area[group], (group, np.arange(len(group)))))
        places, typical = units.iloc[first].copy(), layers.iloc[first].copy()
        places[["x", "y"]] = mean @ units[["x", "y"]].to_numpy()
        for name in self.terms.describer.numeric:
            typical[name] = mean @ layers[name].to_numpy(float)
        features = self.terms.of(places, typical)
        self._places = Places(features, self.terms.blocks, atom[first], zones.count)
        self._cover = self.terms.describer.covers.get_indexer(places["cover"])
        if cropland is not None:
            self._cropped = mean @ cropland[zones.counted]

    def _fit(
        self, stage: int, land: np.ndarray, expected: np.ndarray, lessons: dict[str, Lesson]
    ) -> Logit:
        """`expected` is covers x classes. Its last class has no lesson."""
        offset = np.log(expected.clip(1e-12))
        unknown = Sums(sparse.csr_array((0, self._places.atom_count)), np.empty(0))
        sums = [*(lesson.sums for lesson in lessons.values()), unknown]
        names = [name for name in _VARIANCES if name in self.terms.blocks]
        starts = (
            {name: _VARIANCES[name][stage] for name in names if name not in omitted}
            for omitted in _OMITTED
        )
        given = self._places, land, offset[self._cover], sums
        fits = list(self._runner.in_order(partial(fit_sums, *given, noise=_NOISES[stage]), starts))
        self._lessons |= lessons
        for k, name in enumerate(lessons):
            left_out = np.expm1(np.mean([np.log1p(one.left_out[k]) for one in fits], axis=0))
            self._fits[name] = left_out, np.sqrt(fits[0].variances[k])
        self._effects = names
        return Logit(offset, np.mean([one.coefficients for one in fits], axis=0))

    def predict(self, units: pd.DataFrame, layers: pd.DataFrame) -> pd.DataFrame:
        """The shares of the crops and ``OTHER``: of the land, or of a given cropland."""

        def predictor_for(piece: pd.DataFrame) -> _Predictor:
            return _Predictor(self.terms.around(piece), self._crops, self._cropland)

        columns = [*self.crops, OTHER]
        return predict_in_pieces(predictor_for, units, layers, columns, self._runner)[0]

    @property
    def left_out(self) -> pd.DataFrame:
        land = self._places.by_atom(self._area)
        table = pd.concat(
            pd.DataFrame(
                {
                    "zone": pd.array(lesson.names, dtype=str),
                    "class": name,
                    "land_ha": lesson.sums.zones @ land,
                    "area_ha": lesson.sums.hectares,
                    "predicted_ha": self._fits[name][0],
                }
            )
            for name, lesson in self._lessons.items()
        )
        # The crops shared a known cropland. A zone that is left out has that wrong too.
        in_all = table["class"] == ALL_CROPS
        cropland = table[in_all & (table["area_ha"] > 0)].set_index("zone")
        table = table[~in_all].reset_index(drop=True)
        ratio = table["zone"].map(cropland["predicted_ha"] / cropland["area_ha"])
        return table.assign(predicted_ha=table["predicted_ha"] * ratio.astype(float).fillna(1))

    @property
    def effects(self) -> pd.DataFrame:
        rows = [
            (effect, self.terms.place_reach if effect == "place" else np.nan, name, sd)
            for name in self.crops
            for effect, sd in zip(self._effects, self._fits[name][1], strict=True)
        ]
        return pd.DataFrame(rows, columns=["effect", "bandwidth_m", "class", "sd"])


def legend_of(evidence: Evidence) -> Legend:
    covers = pd.Index(np.unique(evidence.units["cover"]))
    labels = pd.Series("", covers) if evidence.cover_labels is None else evidence.cover_labels
    return read_legend(labels.loc[covers], evidence.crops, evidence.preset)
