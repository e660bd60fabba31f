"""Measure the shared error on what a prior did not see: held-out points, and totals.

Each gives a likelihood for every class under a grid of laws. Classes have their own level, around
a common one, and the defaults of `Law` are the centre of the prior over the grid.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import betainc, log_softmax, logsumexp, softmax

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import counted
from geodisagg.io import scratch
from geodisagg.priors.interface import Anchor, HeldOut, Prior
from geodisagg.reconciliation import Constraints
from geodisagg.totals.placement import hectares_of, incidence
from geodisagg.uncertainty.fields import Fields, Law, Places, Scale, scales_for, sensitivity
from geodisagg.uncertainty.intervals import CONCENTRATIONS
from geodisagg.uncertainty.spread import TINY
from geodisagg.uncertainty.sums import amplitude, loading, summing

_DEFAULT = Law()
_LEVELS = np.linspace(-4, 5, 28)  # logarithms of multiples of the default
_SLOPES = _DEFAULT.slope + np.array([-0.5, -0.25, 0, 0.25, 0.5])
_BY_COVER = _DEFAULT.by_cover + np.array([-0.25, 0, 0.25])
_LEVEL_SD, _CLASS_SD, _SLOPE_SD = 1.0, 0.7, 0.2
_LEAST_UNCHECKED = -1.1  # a map may meet the totals only because it was made from them

_NEIGHBOURS = 48
_BANDS = 2.0 ** np.arange(-1, 7)  # edges of distance, in finest spacings
_FEWEST_PAIRS = 30

_LEAST_HA, _LEAST_PART = 10.0, 0.02  # of a prediction that is judged; of it that counts as none
_CONCENTRATIONS = np.log(np.geomspace(CONCENTRATIONS[0], CONCENTRATIONS[1], 48))
_OUTLIERS = 1e-3
_FULL_WEIGHT = 200  # totals: their errors are not independent, so more count for no more


def measure_fields(
    prior: Prior, constraints: Constraints, places: Places, notes: Notes, runner: Runner = SERIAL
) -> Fields:
    """The fields that best explain the prior's errors, or the default ones with no evidence."""
    scales, classes = scales_for(constraints.area.sum()), constraints.classes
    if prior.anchor:
        prior = replace(prior, shares=prior.anchor.before)
    with runner.beside(partial(_on_points, prior.held_out, classes, scales)) as on_points:
        on_totals = _on_totals(prior, constraints, places, scales, runner)
        found = on_points() | on_totals

    if found:
        # Points cannot show that a survey disagrees with the statistics, nor totals a local error.
        variance = np.max([*found.values()], axis=0)
        text = f"is measured on {' and on '.join(found)}"
    else:
        variance = Fields.by_default(places, constraints.area.sum(), len(classes)).variance
        text = (
            "has its default size: there are no held-out points, and too few totals to measure it"
        )
    notes.info("uncertainty", f"The error that neighbouring units share {text}.")
    return Fields(places, scales, variance * _remaining(prior.anchor, scales, classes))


def _on_points(
    held_out: HeldOut | None, classes: pd.Index, scales: list[Scale]
) -> dict[str, np.ndarray]:
    """The variances, under the name of their evidence if there is any. So too `_on_totals`."""
    if held_out is None:
        return {}
    laws = _laws(_SLOPES, _BY_COVER, scales)
    likelihood = _of_points(held_out, classes, scales, laws)
    slopes = np.repeat(_SLOPES - _DEFAULT.slope, len(_BY_COVER)) / _SLOPE_SD
    source = counted(len(held_out.points), "held-out point")
    return {source: _posterior_mean(laws, likelihood, -(slopes**2) / 2)}


def _on_totals(
    prior: Prior, constraints: Constraints, places: Places, scales: list[Scale], runner: Runner
) -> dict[str, np.ndarray]:
    if not len(misses := _misses(prior, constraints)):
        return {}
    # Zones of about one size cannot tell how the error divides among scales.
    laws = _laws([_DEFAULT.slope], [_DEFAULT.by_cover], scales)
    likelihood = _of_totals(misses, prior, constraints, places, scales, laws, runner)
    if prior.held_out is None and "left_out" not in prior.tables:
        likelihood[:, _LEVELS < _LEAST_UNCHECKED] = -1e6
    source = f"{counted(len(misses), 'total')} that the prior had not seen"
    return {source: _posterior_mean(laws, likelihood, np.zeros(1))}


def _laws(slopes: Iterable[float], by_cover: Iterable[float], scales: list[Scale]) -> np.ndarray:
    """Variances: shapes x levels x scales, with a shape for each slope and part by cover."""
    levels, shapes = _DEFAULT.level * np.exp(_LEVELS), product(slopes, by_cover)
    return np.array([[Law(v, *shape).variances(scales) for v in levels] for shape in shapes])


def _posterior_mean(laws: np.ndarray, likelihood: np.ndarray, of_shapes: np.ndarray) -> np.ndarray:
    """Scales x classes, from logs of the likelihood (shapes x levels x classes) and prior."""
    around = log_softmax(-(((_LEVELS[:, None] - _LEVELS) / _CLASS_SD) ** 2) / 2, axis=1)
    joint = around[:, :, None] + likelihood[:, None]  # shapes x common x own level x classes
    by_class = logsumexp(joint, axis=2, keepdims=True)
    before = of_shapes[:, None] - (_LEVELS / _LEVEL_SD) ** 2 / 2
    common = softmax(by_class.sum(axis=(2, 3)) + before)
    return np.einsum(
        "hlc,hls->sc", np.einsum("hk,hklc->hlc", common, np.exp(joint - by_class)), laws
    )


def _remaining(anchor: Anchor | None, scales: list[Scale], classes: pd.Index) -> np.ndarray:
    """Scales x classes. Figures for a zone correct as much of a field as the zone's mean holds."""
    if anchor is None:
        return np.ones((len(scales), len(classes)))
    removed = 1 - anchor.remaining.reindex(classes).fillna(1).clip(0, 1).to_numpy(float)
    # A zone's error is mostly that of the fields about as wide as itself, so these count in full.
    reached = [min(1.0, 3 * scale.spacing_m / anchor.zone_m) ** 0.5 for scale in scales]
    return (1 - removed) ** np.array(reached)[:, None]


# Held-out points


def _of_points(
    held_out: HeldOut, classes: pd.Index, scales: list[Scale], laws: np.ndarray
) -> np.ndarray:
    """The log-likelihood of the products of neighbours' residuals, by distance and cover.

    Two points share the prediction's error but not their luck. They must be of one fold, or else
    each has taught the model that predicts the other.
    """
    points, shares = held_out.points, held_out.shares[classes].to_numpy(float)
    xy, cover = points[["x", "y"]].to_numpy(float), pd.factorize(points["cover"])[0]
    residual = (points["class"].to_numpy()[:, None] == classes.to_numpy()) - shares
    slope, chance = sensitivity(shares), np.maximum(shares * (1 - shares), TINY)
    score, information = slope * residual / chance, slope**2 / chance

    first, second = _pairs(xy, points["fold"].to_numpy())
    distance = np.hypot(*(xy[first] - xy[second]).T)
    alike = cover[first] == cover[second]
    band = 2 * np.searchsorted(_BANDS * scales[0].spacing_m, distance) + alike
    likelihood = np.zeros((*laws.shape[:2], len(classes)))
    for number in np.flatnonzero(np.bincount(band) >= _FEWEST_PAIRS):
        own = np.flatnonzero(band == number)
        pairs = summing(first[own], second[own], 1.0, (len(xy), len(xy)))
        weight = (information * (pairs @ information)).sum(axis=0) + TINY
        found = (score * (pairs @ score)).sum(axis=0) / weight
        # The products of rare classes have long tails, which their own scatter shows.
        noise = np.maximum((score**2 * (pairs @ score**2)).sum(axis=0) / weight, 1) / weight
        shared = [
            _overlap(distance[own] / scale.spacing_m).mean() * (number % 2 or not scale.by_cover)
            for scale in scales
        ]
        likelihood -= ((laws @ shared)[..., None] - found) ** 2 / (2 * noise)
    return likelihood


def _pairs(xy: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """The two ends of each pair of near neighbours in one fold."""
    keys = [np.empty(0, dtype=np.int64)]
    for members in map(np.flatnonzero, fold == np.unique(fold)[:, None]):
        ranks = np.arange(min(_NEIGHBOURS, len(members))) + 1
        near = members[KDTree(xy[members]).query(xy[members], ranks)[1]]
        low, high = np.minimum(members[:, None], near), np.maximum(members[:, None], near)
        keys.append((low * len(xy) + high)[low < high])
    return np.array(np.divmod(pd.unique(np.concatenate(keys)), len(xy)))


def _overlap(spacings: np.ndarray) -> np.ndarray:
    """About the correlation of a lattice's field between places so many spacings apart."""
    return np.exp(-np.pi * (spacings.clip(max=20) / 1.46) ** 2)  # an underflow is slow


# Totals


def _misses(prior: Prior, constraints: Constraints) -> pd.DataFrame:
    """The totals of single classes as ``total``, beside predictions made without them."""
    rows = [
        (total.zone, total.classes[0], total.area_ha, total)
        for total in constraints.totals
        if len(total.classes) == 1 and len(total.units) and not total.sd_ha
    ]
    table = pd.DataFrame(rows, columns=["zone", "class", "area_ha", "total"])
    table = table.drop_duplicates(["zone", "class"])
    if "left_out" in prior.tables:
        predicted = prior.tables["left_out"][["zone", "class", "predicted_ha"]]
        table = table.merge(predicted.drop_duplicates(["zone", "class"]))
    elif table.empty or (prior.anchor and not prior.held_out):  # it may have seen these totals
        return table.iloc[:0]
    else:
        area = constraints.area.to_numpy()
        table["predicted_ha"] = hectares_of(list(table["total"]), area, prior.shares)
    # An error that all zones share is no error of the pattern.
    by_class = table.groupby("class")[["area_ha", "predicted_ha"]].transform("sum")
    table["predicted_ha"] *= by_class["area_ha"] / by_class["predicted_ha"]
    table["part"] = table["predicted_ha"] / by_class["area_ha"]
    return table[(table["predicted_ha"] >= _LEAST_HA) & (table["part"] < 0.9)]


def _of_totals(
    misses: pd.DataFrame,
    prior: Prior,
    constraints: Constraints,
    places: Places,
    scales: list[Scale],
    laws: np.ndarray,
    runner: Runner,
) -> np.ndarray:
    """The log-likelihood of the totals, under the distribution that a zone's interval has."""
    area, classes = constraints.area.to_numpy(), constraints.classes
    zone, column = pd.factorize(misses["zone"])[0], classes.get_indexer(misses["class"])
    within = incidence([one.units for one in misses.drop_duplicates("zone")["total"]], len(area))
    land = (within @ area)[zone]
    predicted = np.minimum(misses["predicted_ha"].to_numpy() / land, 0.99)

    # Each field's variance in each zone, against the study, as a multiple of a single place's.
    moves = scratch.zeros((len(area), len(classes)), np.float32)

    def by_zone(number: int) -> tuple[np.ndarray, np.ndarray]:
        shares = prior.shares[classes[number]].to_numpy()
        moves[:, number] = own = amplitude(area, shares)
        sums = within @ own / max(own.sum(dtype=float), TINY), within @ (area * shares)
        scratch.release()
        return sums

    parts, held = zip(*runner.each_here(by_zone, range(len(classes))), strict=True)
    of_scale = partial(_against_the_study, within, moves, np.array(parts).T, places)
    kept = np.array(runner.each_here(of_scale, scales))[:, zone, column]
    expected = np.array(held)[column, zone] / land
    kept /= (land * sensitivity(expected)) ** 2 + TINY
    kept *= sensitivity(predicted) ** 2 / (predicted * (1 - predicted))
    concentration = -np.log(laws @ kept + TINY)  # shapes x levels x totals

    observed = misses["area_ha"].to_numpy() / land
    slack = _LEAST_PART * np.minimum(predicted, 1 - predicted)
    a, b = (np.exp(_CONCENTRATIONS)[:, None] * each for each in (predicted, 1 - predicted))
    ends = np.clip([observed - slack, observed + slack], 0, 1)
    low, high = runner.each_here(partial(betainc, a, b), ends)
    table = np.log(high - low + _OUTLIERS * _LEAST_PART)
    at = np.interp(concentration, _CONCENTRATIONS, np.arange(len(table))).clip(
        0, len(table) - 1.001
    )
    below, total = at.astype(int), np.arange(len(misses))
    each = table[below, total] * (1 - at % 1) + table[below + 1, total] * (at % 1)
    weight = np.minimum(1, _FULL_WEIGHT / np.bincount(column, minlength=len(classes)).clip(1))
    return each @ np.eye(len(classes))[column] * weight


def _against_the_study(
    within: sparse.csr_array, moves: np.ndarray, parts: np.ndarray, places: Places, scale: Scale
) -> np.ndarray:
    """Zones x classes: one field's variance in a zone's hectares, less its part of all hectares."""
    nodes, weights = places.nodes(scale)
    (zones, units), count, weights = within.shape, nodes.max() + 1, weights.astype(np.float32)
    zone, unit = np.repeat(np.arange(zones), np.diff(within.indptr)), within.indices
    pair, keys = pd.factorize((zone[:, None] * count + nodes[unit]).ravel())
    zone, node = np.divmod(keys, count)
    in_study, in_zones = loading(nodes, weights, count), loading(pair, weights[unit], len(keys))
    by_zone, variances = summing(zone, np.arange(len(keys)), np.float32(1), (zones, len(keys))), []
    for columns in scratch.batches(moves.shape[1], units // 2):
        own = np.ascontiguousarray(moves[:, columns])
        whole, inside = in_study @ own, in_zones @ own[unit]
        part = parts[:, columns]
        alone, together = by_zone @ inside**2, by_zone @ (inside * whole[node])
        variance = (
            alone - 2 * part * together + part**2 * np.einsum("nc,nc->c", whole, whole, dtype=float)
        )
        variances.append(np.maximum(variance, 0))
    return np.hstack(variances)
