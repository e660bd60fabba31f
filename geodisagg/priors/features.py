"""Describe points and units in the same terms: layers, cover, and what surrounds them."""

from copy import copy
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.models.multilevel.design import Features
from geodisagg.models.multilevel.lattice import LocalMeans
from geodisagg.priors.interface import Evidence

_INTERVALS = 4  # of the splines, from 0 to 1
_MOST_COMPONENTS = 4
_MOST_POINTS = 40_000
_REACHES = {"near": 1, "wider": 3}  # in tiles


class Describer:
    """Learns scales from the evidence, and then describes any places by them.

    Attributes
    ----------
    numeric, categorical
        The layers that vary among the points.
    covers
        The covers, in the order of their codes.
    """

    def __init__(self, evidence: Evidence, tile: float, runner: Runner = SERIAL) -> None:
        points, units = evidence.points, evidence.units
        layers = evidence.point_layers.loc[:, evidence.point_layers.nunique() > 1]
        self.categorical = list(layers.select_dtypes("category"))
        self.numeric = [name for name in layers if name not in self.categorical]
        self.covers = pd.Index(np.unique(units["cover"]))
        self._scales = runner.each_here(_Scale, (layers[n].to_numpy(float) for n in self.numeric))

        at_points, at_units = runner.each_here(self._scaled, [layers, evidence.unit_layers])
        self._layer_axes = _Components(at_points[1])
        where, area = _xy(units), units["area_ha"].to_numpy()
        codes = self.covers.get_indexer(units["cover"])
        is_cover = sparse.eye_array(len(self.covers), format="csr")[codes]
        self._layers_around, *of_covers = runner.each_here(
            lambda values_and_spacing: LocalMeans(where, area, *values_and_spacing),
            [(at_units[1], tile), *((is_cover, reach * tile) for reach in _REACHES.values())],
        )
        self._covers_around = dict(zip(_REACHES, of_covers, strict=True))
        if len(points) > _MOST_POINTS:
            # Plenty for a few means, and chosen whatever the file's order.
            step = len(points) // _MOST_POINTS + 1
            points = points[["x", "y", "cover"]].sort_values(["x", "y", "cover"]).iloc[::step]
        mixes = self._mixes(_xy(points))
        self._mean_mixes = {name: mix.mean(axis=0) for name, mix in mixes.items()}
        self._mix_axes = _Components(mixes["near"])
        own = self.covers.get_indexer(points["cover"])
        count = np.bincount(own, minlength=len(self.covers))
        purity = mixes["near"][np.arange(len(own)), own]
        self._mean_purity = np.bincount(own, purity, len(count)) / np.maximum(count, 1)

    def describe(self, places: pd.DataFrame, layers: pd.DataFrame) -> Features:
        """Features from ``x``, ``y`` and ``cover``, and the layers, in blocks of like size."""
        xy, cover = _xy(places), self.covers.get_indexer(places["cover"])
        positions, standard = self._scaled(layers)
        leading = self._layer_axes.of(standard)
        mixes = self._mixes(xy)
        purity = mixes["near"][np.arange(len(xy)), cover] - self._mean_purity[cover]
        pairs = np.array([*combinations(range(standard.shape[1]), 2)], dtype=int).reshape(-1, 2)
        blocks = {
            "one": np.ones((len(xy), 1)),
            "constant": np.full((len(xy), 1), 8.0),  # all but unshrunk
            "cover": np.full((len(xy), 1), 2.0),
            "layers": standard,
            "leading layers": leading,
            "pairs": standard[:, pairs].prod(axis=2) / max(standard.shape[1], 1),
            "relief": standard - self._layers_around.at(xy),
            "purity": 4 * purity[:, None],
            "leading covers": self._mix_axes.of(mixes["near"]),
        }
        for name, mix in mixes.items():
            blocks[f"covers {name}"] = 2 * (mix - self._mean_mixes[name])
        for name, position in zip(self.numeric, positions.T, strict=True):
            blocks[f"curve {name}"] = 1.3 * _splines(position)
        codes = {f"layer {name}": layers[name].cat.codes.to_numpy() for name in self.categorical}
        blocks = {name: block.astype(np.float32) for name, block in blocks.items()}
        return Features(xy, blocks, codes | {"cover": cover})

    def around(self, places: pd.DataFrame) -> Self:
        """A describer of these places alone, whose size does not grow with the study."""
        xy, part = _xy(places), copy(self)
        part._covers_around = {name: one.around(xy) for name, one in self._covers_around.items()}
        part._layers_around = self._layers_around.around(xy)
        return part

    def leading_layers(self, layers: pd.DataFrame) -> np.ndarray:
        """The numeric layers' principal components. The last varies most."""
        return self._layer_axes.of(self._scaled(layers)[1])

    def _scaled(self, layers: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each numeric layer from 0 to 1, and the same standardised."""
        positions, standard = np.empty((2, len(layers), len(self.numeric)))
        for k, (name, scale) in enumerate(zip(self.numeric, self._scales, strict=True)):
            positions[:, k] = scale.position(layers[name].to_numpy(float))
            standard[:, k] = (positions[:, k] - scale.mean) / scale.sd
        return positions, standard

    def _mixes(self, xy: np.ndarray) -> dict[str, np.ndarray]:
        """The root of each cover's share of the land around, which gives rare covers a voice."""
        return {name: np.sqrt(means.at(xy)) for name, means in self._covers_around.items()}


@dataclass(frozen=True)
class Described:
    """Places that are described only when asked, so that a large survey never is all at once.

    On the way to another process, they leave behind what only other places need.
    """

    describer: Describer
    places: pd.DataFrame
    layers: pd.DataFrame

    @property
    def xy(self) -> np.ndarray:
        return _xy(self.places)

    def take(self, rows: np.ndarray) -> "Described":
        return Described(self.describer, self.places.iloc[rows], self.layers.iloc[rows])

    def features(self) -> Features:
        return self.describer.describe(self.places, self.layers)

    def __reduce__(self) -> tuple[Any, ...]:
        return Described, (self.describer.around(self.places), self.places, self.layers)


class _Scale:
    """Halfway between a value's rank among the points and its place in their range.

    That tames skewed layers. Beyond the points' range it stays level, so nothing is extrapolated.
    """

    def __init__(self, values: np.ndarray) -> None:
        low, high = np.quantile(values, [0.001, 0.999])
        held = values.clip(low, high) if high > low else values
        self._values, counts = np.unique(held, return_counts=True)
        ranks = (counts.cumsum() - counts / 2) / len(values)
        self._positions = (ranks + (self._values - self._values[0]) / np.ptp(self._values)) / 2
        positions = self.position(values)
        self.mean, self.sd = positions.mean(), positions.std()

    def position(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self._values, self._positions)


class _Components:
    """The few combinations of some columns that vary most, so that interactions stay cheap."""

    def __init__(self, values: np.ndarray) -> None:
        self._mean = values.mean(axis=0)
        centred = values - self._mean
        variances, axes = np.linalg.eigh(centred.T @ centred / len(values))
        kept = np.flatnonzero(variances > 1e-9)[-_MOST_COMPONENTS:]
        self._axes = axes[:, kept] / np.sqrt(variances[kept].sum())

    def of(self, values: np.ndarray) -> np.ndarray:
        return (values - self._mean) @ self._axes


def _xy(places: pd.DataFrame) -> np.ndarray:
    return np.array([places["x"].to_numpy(float), places["y"].to_numpy(float)]).T


def _splines(position: np.ndarray) -> np.ndarray:
    """Quadratic B-splines on even knots. scipy's take longer to import than a small study's fit."""
    away = np.abs(_INTERVALS * position[:, None] + 0.5 - np.arange(_INTERVALS + 2))
    return np.where(away < 0.5, 0.75 - away**2, np.maximum(1.5 - away, 0) ** 2 / 2)
