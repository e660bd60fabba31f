"""Distances from points to regions, the kernel weights that fall with them, and the bandwidth."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geodisagg.core.compiling import compiled
from geodisagg.errors import InputError, listing
from geodisagg.models import links
from geodisagg.models.formulas import require_columns
from geodisagg.models.local_logit.strata import Sample, StratumFit, fit_stratum
from geodisagg.models.weights import in_metres

Kernel = Literal["tricube", "gaussian", "bisquare"]
_GAUSSIAN_REACH = 4.0
"""Bandwidths beyond which a Gaussian weight, by then 0.0003, counts as zero."""

_OUTLINE_TOLERANCE = 0.005
"""How far a simplified outline may stray, as a share of the square root of the region's area."""

_POINTS_AT_ONCE = 1024  # that stay in the processor's cache

Criterion = Literal["schwarz", "aic", "cv"]
_MOST_REGIONS = 24
"""A search scores the points of at most so many regions, to bound its time."""

_PRECISION = 0.25
"""The search ends when it has the logarithm of the bandwidth within an interval this wide."""


def locate(
    points: pd.DataFrame, region: str, regions: gpd.GeoSeries | gpd.GeoDataFrame | None
) -> tuple[np.ndarray, dict[object, np.ndarray]]:
    """The points' coordinates in metres, and each region's outline by name.

    Without polygons, a region is the convex hull of its points. If only the points or only the
    polygons have a CRS, it is that of both.
    """
    polygons = None if regions is None else _polygons(regions, points[region], region)
    places = _places(points, None if polygons is None else polygons.crs)
    if polygons is None:
        hulls = {
            name: shapely.multipoints(places.to_numpy()[rows]).convex_hull
            for name, rows in points.groupby(region, observed=True).indices.items()
        }
        polygons = gpd.GeoSeries(hulls, crs=places.crs)
    if places.crs:
        polygons = in_metres(polygons if polygons.crs else polygons.set_crs(places.crs))
        places = places.to_crs(polygons.crs)
    coordinates = shapely.get_coordinates(places.to_numpy())
    if len(coordinates) != len(points) or not np.isfinite(coordinates).all():
        raise InputError(
            "Each point needs one pair of finite coordinates. Drop those that lack it."
        )
    return coordinates, {name: outline(shape) for name, shape in polygons.items()}


def _places(points: pd.DataFrame, crs: object) -> gpd.GeoSeries:
    if isinstance(points, gpd.GeoDataFrame):
        return points.geometry if points.crs else points.geometry.set_crs(crs)
    require_columns(points, ["x", "y"], "points")
    return gpd.GeoSeries.from_xy(points["x"].to_numpy(), points["y"].to_numpy(), crs=crs)


def _polygons(
    regions: gpd.GeoSeries | gpd.GeoDataFrame, names: pd.Series, column: str
) -> gpd.GeoSeries:
    if isinstance(regions, gpd.GeoDataFrame) and column in regions:
        regions = regions.set_index(column)
    polygons = regions.geometry[~(regions.geometry.isna() | regions.geometry.is_empty)]
    if len(repeated := polygons.index[polygons.index.duplicated()]):
        raise InputError(f"Regions {listing(repeated.unique())} occur twice. Dissolve them first.")
    if len(unknown := names[~names.isin(polygons.index)].unique()):
        raise InputError(
            f"The points' regions {listing(unknown)} have no polygon. "
            f"Index the regions by the values of '{column}'."
        )
    return polygons


def kernel_weights(distances: np.ndarray, bandwidth: float, kernel: Kernel) -> np.ndarray:
    """Weights that are one at no distance and fall to zero."""
    ratio = distances / bandwidth
    if kernel == "gaussian":
        return np.where(ratio < _GAUSSIAN_REACH, np.exp(-0.5 * ratio**2), 0.0)
    np.minimum(ratio, 1, out=ratio)
    if kernel == "bisquare":
        return (1 - ratio**2) ** 2
    rest = 1 - ratio**2 * ratio  # NumPy is slow at cubes
    return rest**2 * rest


def outline(shape: shapely.Geometry) -> np.ndarray:
    """A shape's simplified boundary, as rows of ``x0, y0, x1, y1``."""
    simple = shape.simplify(_OUTLINE_TOLERANCE * np.sqrt(shape.area))
    lines = shapely.get_parts(simple.boundary if simple.area else simple)
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    following = np.arange(len(line))
    following[:-1] += line[1:] == line[:-1]
    return np.hstack([vertices, vertices[following]])


@compiled(error_model="numpy", fastmath={"contract", "nnan", "nsz"})
def distances_to(segments: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each point's distance to the nearest segment of an outline."""
    nearest = np.full(len(x), np.inf)
    for start in range(0, len(x), _POINTS_AT_ONCE):
        stop = start + _POINTS_AT_ONCE
        xs, ys, squares = x[start:stop], y[start:stop], nearest[start:stop]
        for row in range(len(segments)):
            x0, y0 = segments[row, 0], segments[row, 1]
            dx, dy = segments[row, 2] - x0, segments[row, 3] - y0
            scale = 1.0 / max(dx * dx + dy * dy, 1e-30)
            for point in range(len(xs)):
                east, north = xs[point] - x0, ys[point] - y0
                along = min(max(east * (dx * scale) + north * (dy * scale), 0.0), 1.0)
                east, north = east - along * dx, north - along * dy
                squares[point] = min(squares[point], east * east + north * north)
    return np.sqrt(nearest)


@dataclass(frozen=True)
class CoverSample:
    """The points of one cover, with their coordinates and the numbers of their regions."""

    sample: Sample
    x: np.ndarray
    y: np.ndarray
    regions: np.ndarray

    def of_region(self, region: int) -> Sample:
        return self.sample.take(np.flatnonzero(self.regions == region))

    def distances(self, region: int, segments: np.ndarray) -> np.ndarray:
        """Each point's distance to a region's outline; zero for the region's own points."""
        return distances_to(segments, self.x, self.y) * (self.regions != region)


def search_bandwidth(
    cover: CoverSample,
    outlines: list[np.ndarray],
    pooled: StratumFit,
    kernel: Kernel,
    criterion: Criterion,
) -> tuple[float, float]:
    """The best bandwidth for a cover, and its score. `pooled` is the cover's fit with all terms.

    Points that all lie in one region cannot tell bandwidths apart: theirs is infinite.
    """
    regions = np.unique(cover.regions)
    if len(regions) < 2:
        return np.inf, np.nan
    spaced = np.linspace(0, len(regions) - 1, min(len(regions), _MOST_REGIONS))
    regions = regions[spaced.round().astype(int)]
    distances = [cover.distances(region, outlines[region]) for region in regions]
    own = [cover.of_region(region) for region in regions]
    count = sum(len(points.classes) for points in own)
    tried = {0.0: np.array([pooled.coefficients] * len(regions))}  # by narrowness

    def score(log_bandwidth: float) -> float:
        # Where the bandwidth is wide, the weights and so the fits are about straight in this.
        total, narrowness = 0.0, np.exp(-(3 if kernel == "tricube" else 2) * log_bandwidth)
        tried[narrowness] = starts = _between(tried, narrowness)
        for start, distance, points in zip(starts, distances, own, strict=True):
            near = cover.sample.weighted(kernel_weights(distance, np.exp(log_bandwidth), kernel))
            fit = fit_stratum(near, pooled, "", None, start)
            start[:] = fit.coefficients
            total += score_points(fit, points, criterion, count)
        return total

    # From next to no neighbours, to all points weighing nearly the same.
    farthest = max(1.0, *(distance.max() for distance in distances))
    best, lowest = golden_section(score, np.log(farthest / 100), np.log(farthest * 4), _PRECISION)
    return float(np.exp(best)), lowest


def _between(known: dict[float, np.ndarray], at: float) -> np.ndarray:
    """Interpolate in a straight line. Beyond the last key its value holds."""
    keys = sorted(known)
    weights = (np.interp(at, keys, row) for row in np.eye(len(keys)))
    return np.sum([weight * known[key] for key, weight in zip(keys, weights, strict=True)], axis=0)


def score_points(fit: StratumFit, points: Sample, criterion: Criterion, count: int) -> float:
    """What a region's own points add to a criterion that covers ``count`` points in all."""
    found = points.found(len(fit.coefficients))
    predictor = fit.coefficients @ points.matrix.T
    score, curvature = links.derivatives(predictor, found, points.weights, fit.link)
    variance = np.einsum("cnk,nk->cn", points.matrix @ fit.inverse_hessian, points.matrix)
    leverage = curvature * variance
    if criterion == "cv":
        # One Newton step away from the full fit stands in for refitting without each point.
        left_out = predictor - variance * score / np.maximum(1 - leverage, 1e-3)
        return float(((found - links.probability(left_out, fit.link)) ** 2 @ points.weights).sum())
    loglik = (links.log_likelihood(predictor, found, fit.link) @ points.weights).sum()
    penalty = np.log(count) if criterion == "schwarz" else 2.0
    return float(-2 * loglik + penalty * leverage.sum())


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
