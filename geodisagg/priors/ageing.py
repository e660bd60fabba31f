"""Carry zones' hectares from other years to a target year. Arrays in, arrays out.

Arrays are zones by classes unless they say otherwise, and NaN is unknown. The constants come from
the series in ``benchmarks/earlier.py``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

_ERROR = 0.235  # the mean error of a figure of 1,000 ha that is a year old, as a part of it
_SIZE_POWER = 0.72  # errors grow more slowly than figures
_PERMANENT = 0.6  # the speed of permanent crops against annual ones
_REGIONAL_CHANGE = 0.09  # the usual change of a region's total in a year, as a logarithm
_NOISES = (0.25, 0.02, 0.1, 1.0, 4.0)  # a figure's passing noise, in years of drift. Usual first
_PULL = 0.3  # toward the surroundings, in odds, where ageing explains all of the difference
_NEW_LAND = 0.75  # how far new hectares follow the land and not the old pattern
_ECHO = 0.25  # the power of a model there, if it was learned from the old pattern
_NEIGHBOURS = 16
_REACHES = (0, 0.25, 0.5, 0.75, 1)  # how far a zone may share its neighbours' departure
_SD_PER_ERROR = 1.25  # a normal error's standard deviation over its mean size
_TINY = 1e-12


@dataclass(frozen=True)
class Places:
    """The hectares of ``land``, the centres ``xy`` and the ``region`` numbers of some zones.

    A region is the zones that share a total in the target year.
    """

    land: np.ndarray
    xy: np.ndarray
    region: np.ndarray

    def by_region(self, values: np.ndarray) -> np.ndarray:
        """Sums, as regions by classes."""
        return np.asarray(self._in_region @ values)

    def of_region(self, values: np.ndarray) -> np.ndarray:
        """For each zone, the sum over its region."""
        return self.by_region(values)[self.region]

    def parts(self, values: np.ndarray) -> np.ndarray:
        """Each zone's part of its region."""
        return values / np.maximum(self.of_region(values), _TINY**2)

    @cached_property
    def _in_region(self) -> sparse.csr_array:
        zones = np.arange(len(self.land))
        return sparse.csr_array((np.ones(len(zones)), (self.region, zones)))

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """Gaussian weights on each zone's nearest others."""
        xy = self.xy
        count = min(_NEIGHBOURS, len(xy) - 1)
        if count == 0:
            return sparse.csr_array((1, 1))
        distance, index = KDTree(xy).query(xy, count + 1)
        weights = np.exp(-2 * (distance / np.maximum(distance[:, -1:], _TINY)) ** 2)
        weights[index == np.arange(len(xy))[:, None]] = 0
        starts = np.arange(0, weights.size + 1, count + 1)
        return sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(xy), len(xy)))


class Carried(NamedTuple):
    """The expected ``hectares`` with their ``sd``, and the ``weight`` of the figures in them.

    ``speed`` is how fast each class's pattern ages, where 1 is usual for an annual crop.
    ``learned`` tells the classes for which a comparison of the years showed it.
    """

    hectares: np.ndarray
    sd: np.ndarray
    weight: np.ndarray
    speed: np.ndarray
    learned: np.ndarray


def carry(
    figures: np.ndarray,
    years: np.ndarray,
    target: float,
    model: np.ndarray,
    places: Places,
    totals: np.ndarray,
    permanent: np.ndarray,
    *,
    sd: np.ndarray | float = 0.0,
    published: np.ndarray | bool = True,
    second: np.ndarray | bool = False,
    echoed: bool = False,
) -> Carried:
    """Estimate each zone's hectares in the `target` year.

    Parameters
    ----------
    figures, years
        Years by zones by classes, and their years: in any order, before the target or after.
    model
        The hectares that all other evidence expects. With none, each zone's land.
    totals
        Regions by classes in the target year. The result adds up to those that are known.
    permanent
        Whether each class is a permanent crop.
    sd
        The figures' own standard errors.
    published
        Like `figures`: false for parts of a larger figure, which cannot show how fast they age.
    second
        Whether each class grows in the second season.
    echoed
        Whether the model was learned from these figures, and so says little that they do not.
    """
    even = places.parts(places.land[:, None]) * places.of_region(model)
    model = model + 0.02 * even + _TINY * places.land[:, None]
    aligned, levels = _align(figures, years, target, model, places)
    noise, rate, evidence = _learn_ageing(np.where(published, aligned, np.nan), years, places)
    then, age = _interpolate(aligned, years, target, noise)
    then *= _interpolate(levels, years, target, noise)[0][places.region]
    known = np.isfinite(age)
    then, smooth, suited = _surroundings(np.where(known, then, np.nan), model, places)
    age = np.where(known, age, 1)

    before, now = places.of_region(then), totals[places.region]
    usual = np.where(permanent, _PERMANENT, 1) * np.sqrt(age)
    guessed = usual * _unrest(before, now, usual, then)
    trust = evidence / (evidence + 1)
    drift = guessed ** (1 - trust) * (rate * np.sqrt(age)) ** trust

    unbound = _damp(then, model, _error(then, drift, 0), sd, known)[0]
    now = np.where(np.isnan(now), places.of_region(unbound), now)
    carried, smooth = (places.parts(one + _TINY * model) * now for one in (then, smooth))
    error = _error(0.9 * carried + 0.1 * smooth, drift, places.parts(carried))
    damped, pull = _damp(carried, smooth, error, sd, known)

    # Where a crop has spread, its old pattern says less, and the land that suits it more.
    if echoed:
        suited *= (even / model + _TINY) ** ((1 - _ECHO) * (before > 0))
    new = _NEW_LAND * np.clip(1 - before / np.maximum(now, _TINY), 0, 1)
    parts = places.parts(damped ** (1 - new) * suited**new)
    # Crops that spread together in one season compete for a zone's land.
    season = np.broadcast_to(second, permanent.shape)
    gained = ((parts * now - then) * known) @ (season[:, None] == season)
    parts = places.parts(
        parts / (1 + np.clip(gained / np.maximum(places.land, _TINY)[:, None], 0, 1))
    )
    hectares = parts * now
    own = np.hypot(_SD_PER_ERROR * _error(hectares, drift, parts), sd)
    misfit = (abs(carried - smooth) * known).sum(axis=0) / _sum(smooth * known)
    gap = _SD_PER_ERROR * np.maximum(misfit, 0.3) * hectares
    return Carried(
        hectares,
        np.where(known, own, np.maximum(own, gap)),
        known * (1 - pull) * (1 - new),
        (drift / np.sqrt(age) * hectares).sum(axis=0) / _sum(hectares),
        evidence > 0,
    )


def _align(
    figures: np.ndarray, years: np.ndarray, target: float, model: np.ndarray, places: Places
) -> tuple[np.ndarray, np.ndarray]:
    """The years' figures at one level in each region, and each year's own level against it."""
    common = _interpolate(figures, years, target, max(_NOISES))[0]
    aligned, levels = [], []
    for year in figures:
        known = ~np.isnan(year)
        own, usual = (places.by_region(np.where(known, one, 0)) for one in (year, common))
        level = np.where(usual > 0, own / np.maximum(usual, _TINY), np.nan)
        levels.append(level)
        # A year in which a region had none of a crop says nothing of where it would grow.
        aligned.append(
            year / np.where(level == 0, np.nan, np.nan_to_num(level, nan=1))[places.region]
        )
    return np.array(aligned), np.array(levels)


def _interpolate(
    values: np.ndarray, years: np.ndarray, target: float, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """A random walk seen with noise: its value at the target, and that estimate's age in years.

    A Kalman filter runs toward the target from each side. With no value, the age is infinite.
    """
    precision, weighted = np.zeros((2, *values.shape[1:]))
    for side in (np.flatnonzero(years <= target), np.flatnonzero(years > target)):
        order = side[np.argsort(-abs(years[side] - target))]
        own, total = np.zeros_like(precision), np.zeros_like(precision)
        for row, step in zip(order, abs(np.diff([*years[order], target])), strict=True):
            known = ~np.isnan(values[row])
            own += known / noise
            total += np.where(known, values[row], 0) / noise
            fading = 1 + own * step
            own, total = own / fading, total / fading
        precision, weighted = precision + own, weighted + total
    age = np.where(precision > 0, 1 / np.maximum(precision, _TINY) + noise, np.inf)
    return weighted / np.maximum(precision, _TINY), age


def _learn_ageing(
    aligned: np.ndarray, years: np.ndarray, places: Places
) -> tuple[float, np.ndarray, np.ndarray]:
    """Predict each year from the others.

    Returns the best noise, each class's speed, and how many years' worth of changes showed it.
    """
    distinct = np.unique(years)
    count = aligned.shape[2]
    if len(distinct) < 2:
        return _NOISES[0], np.ones(count), np.zeros(count)
    trials = {}
    for noise in _NOISES if len(distinct) > 2 else _NOISES[:1]:
        missed, usual, cells = trials[noise] = np.zeros((3, count))
        for year, truth in zip(years, aligned, strict=True):
            guess, age = _interpolate(aligned[years != year], years[years != year], year, noise)
            both = np.isfinite(age + truth)
            guess, truth = np.where(both, guess, 0), np.where(both, truth, 0)
            size = (guess + truth) / 2
            telling = (size > 0) & (places.of_region(1.0 * (size > 0)) > 1)
            missed += (abs(guess - truth) * telling).sum(axis=0)
            drift = np.sqrt(np.where(telling, age, 0))
            usual += _error(size, drift, places.parts(size)).sum(axis=0)
            cells += telling.sum(axis=0)
    noise = min(trials, key=lambda noise: trials[noise][0].sum())
    missed, usual, cells = trials[noise]
    rate = np.maximum(missed / np.maximum(usual, _TINY), 0.05)
    return noise, rate, (len(distinct) - 1) * cells / (cells + 10 * len(years))


def _surroundings(
    then: np.ndarray, model: np.ndarray, places: Places
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The figures with their gaps filled, what their surroundings suggest, and what suits a crop.

    The model is corrected by how far it missed the neighbours, and all the zone's crops together.
    """
    known = ~np.isnan(then)
    seen = np.where(known, then, 0)
    level = np.where(known.any(axis=0), seen.sum(axis=0) / _sum(model * known), 1)
    fitted = model * np.maximum(level, _TINY)
    slack = 0.02 * fitted.sum(axis=1)
    farmed = ((seen.sum(axis=1) + slack) / ((fitted * known).sum(axis=1) + slack))[:, None]
    bases = np.array([fitted * farmed, fitted])
    expected = np.array([places.neighbours @ (base * known) for base in bases])
    slack = 0.001 * expected + _TINY
    ratios = (places.neighbours @ seen + slack) / (expected + slack)

    def misfit(guess: np.ndarray) -> float:
        return float(abs(places.parts(guess * known) * places.of_region(seen) - seen).sum())

    # Neighbours say much about a small zone, and little about a large one.
    smooth = min(((bases * ratios**power).mean(axis=0) for power in _REACHES), key=misfit)
    return np.where(known, seen, smooth), smooth, model * np.sqrt(farmed)


def _unrest(before: np.ndarray, now: np.ndarray, usual: np.ndarray, then: np.ndarray) -> np.ndarray:
    """How much faster than usual a pattern has aged, to judge by the change in the totals."""
    told = ~np.isnan(now)
    now = np.where(told, now, before)
    change = np.minimum(abs(np.log((now + 10) / (before + 10))), 2)
    weights = told * (then + _TINY)
    overall = (change * weights).sum(axis=0) / _sum(weights)
    against_usual = (change + overall) / 2 / (_REGIONAL_CHANGE * usual)
    return np.where(told, np.sqrt(0.1 + 0.9 * against_usual), 1)


def _error(hectares: np.ndarray, drift: np.ndarray, part: np.ndarray | float) -> np.ndarray:
    """The mean error of a carried figure. One that is all of its region's total has none."""
    size = 1000 * (hectares / 1000) ** _SIZE_POWER
    return np.asarray(_ERROR * drift * size * np.sqrt(np.maximum(1 - part, 0)))


def _damp(
    figures: np.ndarray,
    other: np.ndarray,
    error: np.ndarray,
    sd: np.ndarray | float,
    known: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Pull figures toward another estimate, and say how far.

    The more of their difference the figures' error explains, the further. Square roots are
    averaged, so that a zone which had none of a crop gets a little.
    """
    misfit = _sum(abs(figures - other) * known)
    own = sd / _SD_PER_ERROR / np.maximum(figures + other, _TINY) * _sum((figures + other) * known)
    # Ageing cannot explain more than all of the difference.
    odds = _PULL * np.minimum((error * known).sum(axis=0) / misfit, 1) ** 2 + (own / misfit) ** 2
    pull = odds / (1 + odds)
    return ((1 - pull) * np.sqrt(figures) + pull * np.sqrt(other)) ** 2, pull


def _sum(values: np.ndarray) -> np.ndarray:
    """Each class's sum, safe to divide by."""
    return np.asarray(np.maximum(values.sum(axis=0), _TINY))
