"""Choose a bandwidth by golden-section search on the Schwarz criterion, AIC or cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from geodisagg.models import links
from geodisagg.models.kernels import Kernel, distances_to, kernel_weights
from geodisagg.models.stratum import Sample, StratumFit, fit_stratum

Criterion = Literal["schwarz", "aic", "cv"]

_MOST_REGIONS = 24
"""A search scores the points of at most so many regions, which keeps a continent affordable."""

_PRECISION = 0.25
"""The search ends when it has the logarithm of the bandwidth within an interval this wide."""


@dataclass(frozen=True)
class CoverSample:
    """The points of one cover, with their coordinates and the numbers of their regions."""

    sample: Sample
    x: np.ndarray
    y: np.ndarray
    regions: np.ndarray

    def distances(self, region: int, segments: np.ndarray) -> np.ndarray:
        """Each point's distance to a region's outline; zero for the region's own points."""
        return np.where(self.regions == region, 0.0, distances_to(segments, self.x, self.y))


def search_bandwidth(
    cover: CoverSample,
    outlines: list[np.ndarray],
    wider: StratumFit,
    kernel: Kernel,
    criterion: Criterion,
) -> tuple[float, float]:
    """The best bandwidth for a cover, and its score.

    Points that all lie in one region cannot tell bandwidths apart: theirs is infinite.
    """
    regions = np.unique(cover.regions)
    if len(regions) < 2:
        return np.inf, np.nan
    spaced = np.linspace(0, len(regions) - 1, min(len(regions), _MOST_REGIONS))
    regions = regions[spaced.round().astype(int)]
    distances = [cover.distances(region, outlines[region]) for region in regions]
    own = [cover.sample.take(cover.regions == region) for region in regions]
    count = sum(len(points.classes) for points in own)
    pooled = fit_stratum(cover.sample, wider, "cover", None)
    starts = [pooled.coefficients] * len(regions)  # then each region's last fit

    def score(log_bandwidth: float) -> float:
        total = 0.0
        for index, (distance, points) in enumerate(zip(distances, own, strict=True)):
            near = cover.sample.weighted(kernel_weights(distance, np.exp(log_bandwidth), kernel))
            fit = fit_stratum(near, pooled, "", None, starts[index])
            starts[index] = fit.coefficients
            total += score_points(fit, points, criterion, count)
        return total

    # From next to no neighbours, to all points weighing nearly the same.
    farthest = max(1.0, *(distance.max() for distance in distances))
    best, lowest = golden_section(score, np.log(farthest / 100), np.log(farthest * 4), _PRECISION)
    return float(np.exp(best)), lowest


def score_points(fit: StratumFit, points: Sample, criterion: Criterion, count: int) -> float:
    """What a region's own points add to a criterion that covers ``count`` points in all."""
    found = points.found(len(fit.coefficients))
    predictor = fit.coefficients @ points.matrix.T
    score, curvature = links.derivatives(predictor, found, points.weights, fit.link)
    reach = np.einsum("cnk,nk->cn", points.matrix @ fit.inverse_hessian, points.matrix)
    leverage = curvature * reach
    if criterion == "cv":
        # One Newton step away from the full fit stands in for refitting without each point.
        left_out = predictor - reach * score / np.maximum(1 - leverage, 1e-3)
        return float(((found - links.probability(left_out, fit.link)) ** 2 @ points.weights).sum())
    loglik = (links.log_likelihood(predictor, found, fit.link) @ points.weights).sum()
    price = np.log(count) if criterion == "schwarz" else 2.0
    return float(-2 * loglik + price * leverage.sum())


def golden_section(
    function: Callable[[float], float], low: float, high: float, precision: float
) -> tuple[float, float]:
    """Where a function is lowest between two bounds, and its value there.

    scipy's golden section needs a bracket, which does not exist when a bound is the minimum.
    """
    ratio = (np.sqrt(5) - 1) / 2
    left, right = high - ratio * (high - low), low + ratio * (high - low)
    at_left, at_right = function(left), function(right)
    while high - low > precision:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - ratio * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + ratio * (high - low)
            at_right = function(right)
    return (left, at_left) if at_left < at_right else (right, at_right)
