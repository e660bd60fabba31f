"""Describe land for a model that learns from totals: few terms, and few rows."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from geodisagg.priors.features import Describer
from geodisagg.priors.interface import Evidence
from geodisagg.priors.totals.legend import Legend
from geodisagg.units.tiles import default_tile

_SAMPLE = 4000
_LAYER_CENTRES, _PLACE_CENTRES = 40, 250
_PLACE_REACH = 1.5  # in sides of a typical zone
_MOST_ROWS = 25_000


class Terms:
    """Learns scales from a study's units, and then gives the terms of any places.

    Attributes
    ----------
    blocks
        The columns of each kind of term. Column 0 is the constant.
    """

    def __init__(self, evidence: Evidence, legend: Legend, zone_count: int) -> None:
        units, layers = evidence.units, evidence.unit_layers
        # By place, since the units' own order follows the regions' names.
        order = np.lexsort((units["x"].round(), units["y"].round()))
        land = units["area_ha"].to_numpy()[order].cumsum()
        rows = order[np.searchsorted(land, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * land[-1])]
        sample = replace(evidence, points=units.iloc[rows], point_layers=layers.iloc[rows])
        self.describer = describer = Describer(sample, default_tile(land[-1]))
        self.zone_side = float(np.sqrt(land[-1] * 1e4 / max(zone_count, 1)))

        described = describer.describe(sample.points, sample.point_layers)
        self._climates = _Kernel(described.blocks["layers"], _LAYER_CENTRES, None)
        centres = min(_PLACE_CENTRES, 6 * zone_count + 1)
        self.place_reach = _PLACE_REACH * self.zone_side
        self._places = _Kernel(described.xy, centres, self.place_reach)
        self._categories = {name: layers[name].cat.categories for name in describer.categorical}
        words, known = (
            legend.words.loc[describer.covers],
            np.log(legend.parts.loc[describer.covers]),
        )
        own, understood = np.eye(len(words)), legend.understood.loc[describer.covers].to_numpy()
        self._by_cover = {
            "cover": own[:, understood],
            "cover with no known label": own[:, ~understood],
            "words of the legend": words.to_numpy(),
            "kinds of land in the cover": (known - known.mean()).to_numpy(),
        }
        widths = {
            name: block.shape[1]
            for name, block in self._blocks(units.iloc[:1], layers.iloc[:1]).items()
        }
        ends = 1 + np.cumsum(list(widths.values()))
        self.blocks = {
            name: slice(end - width, end)
            for (name, width), end in zip(widths.items(), ends, strict=True)
            if width
        }

    def around(self, places: pd.DataFrame) -> Self:
        """The terms of these places alone, whose size does not grow with the study."""
        part = copy(self)
        part.describer = self.describer.around(places)
        return part

    def of(self, places: pd.DataFrame, layers: pd.DataFrame) -> np.ndarray:
        """Places x terms, from ``x``, ``y``, ``cover`` and the layers."""
        blocks = self._blocks(places, layers).values()
        return np.hstack([np.ones((len(places), 1)), *blocks], dtype=np.float32)

    def _blocks(self, places: pd.DataFrame, layers: pd.DataFrame) -> dict[str, np.ndarray]:
        described = self.describer.describe(places, layers)
        given, codes, none = described.blocks, described.codes, np.empty((len(places), 0))
        curves = [given[f"curve {name}"] for name in self.describer.numeric]
        indicators = [
            codes[f"layer {name}"][:, None] == np.arange(len(categories))
            for name, categories in self._categories.items()
        ]
        return {
            **{name: table[codes["cover"]] for name, table in self._by_cover.items()},
            "covers nearby": given["covers near"],
            "layers": given["layers"],
            "curves of layers": np.hstack([none, *curves]),
            "layers together": self._climates.of(given["layers"]),
            "classes of layers": np.hstack([none, *indicators]),
            "place": self._places.of(described.xy),
        }

    def alike(self, units: pd.DataFrame, layers: pd.DataFrame, atom: np.ndarray) -> np.ndarray:
        """Number the groups of like units, which stand for them in the fit, in the atoms' order."""
        fixed = [atom, units["cover"].to_numpy(), *(layers[name] for name in self._categories)]
        leading = self.describer.leading_layers(layers)[:, -2:]
        position = np.hstack([units[["x", "y"]].to_numpy() / self.zone_side * 3, leading * 3])
        for step in 2 ** np.arange(0, 5, 0.5):
            keys = [*map(np.asarray, fixed), *np.floor(position / step).T]
            group = pd.Series(atom).groupby(keys).ngroup().to_numpy()
            if group.max() < _MOST_ROWS:
                break
        return group


class _Kernel:
    """Terms whose products are a Matérn (3/2) covariance, exact at a few spread-out centres."""

    def __init__(self, sample: np.ndarray, count: int, reach: float | None) -> None:
        """By default, the `reach` suits standardised columns."""
        self._reach = reach or 1.5 * np.sqrt(max(sample.shape[1], 1))
        chosen: list[np.intp] = []
        distance = np.full(len(sample), np.inf)
        while sample.size and len(chosen) < count and distance.max() > 0.05 * self._reach:
            chosen.append(distance.argmax())
            distance = np.minimum(distance, cdist(sample, sample[chosen[-1:]])[:, 0])
        self._centres = sample[chosen]
        values, vectors = np.linalg.eigh(self._covariance(self._centres))
        self._whiten = (vectors / np.sqrt(values.clip(1e-6))).astype(np.float32)

    def _covariance(self, places: np.ndarray) -> np.ndarray:
        distance = (cdist(places, self._centres) * (3**0.5 / self._reach)).astype(np.float32)
        return (1 + distance) * np.exp(-distance)

    def of(self, places: np.ndarray) -> np.ndarray:
        return self._covariance(places) @ self._whiten
