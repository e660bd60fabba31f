"""The local logit, from a formula and a table of points."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, get_args

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.runner import SERIAL, Runner
from geodisagg.errors import InputError, listing, require_option
from geodisagg.models.formulas import row_weights
from geodisagg.models.links import Link, log_likelihood
from geodisagg.models.local_logit.bandwidth import (
    CoverSample,
    Criterion,
    Kernel,
    kernel_weights,
    locate,
    search_bandwidth,
)
from geodisagg.models.local_logit.result import LocalLogitResult, Strata, ranked
from geodisagg.models.local_logit.strata import Sample, StratumFit, fit_stratum, frequencies
from geodisagg.models.local_logit.terms import Terms
from geodisagg.models.weights import Weights, weight_matrix

_POINTS_PER_TASK = 400_000
"""Over all the regions that a task fits: enough to be worth sending to a worker."""

_POINTS_PER_FIT = 2000  # that take as long as a fit without any


class LocalLogit:
    """Binomial logits of each class against all others, for each region and cover.

    A region's fit maximises ``Σ w [y log p + (1 - y) log(1 - p)]`` over the points of one cover.
    Its own points weigh 1, and the others a kernel of their distance to it.

    Parameters
    ----------
    formula
        Such as ``"crop ~ slope + rain"``. The left side is the column of classes.
    points
        A GeoDataFrame, or a DataFrame with ``x`` and ``y`` in the regions' coordinates.
        With a CRS, distances are metres on the ground; without, the coordinates' own unit.
    region, cover
        Columns of the points. ``None`` puts all points in one region or cover, named ``"all"``.
    regions
        Polygons, with the regions' names as index or in the column ``region``. By default each
        region is the convex hull of its points.
    classes
        The classes to predict, which may include some never surveyed. By default, those found.
    sample_weights
        The column of survey weights. They are scaled to a mean of one.
    kernel
        ``"tricube"``, ``"gaussian"`` or ``"bisquare"``.
    bandwidth
        Metres, or the criterion that chooses it for each cover: ``"schwarz"``, ``"aic"``, ``"cv"``.
    weights
        Spatial weights among the regions, in place of the kernel: a libpysal ``Graph`` or ``W``, or
        a .gal or .gwt file. A neighbour's points get its entry in the row-standardised weights.
    significance
        Terms with a larger p-value are removed, weakest first. 1 keeps them all.
    link
        ``"logit"`` or ``"probit"``.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from geodisagg.models import LocalLogit
    >>> rng = np.random.default_rng(0)
    >>> points = pd.DataFrame(rng.random((2000, 3)) * [2e5, 1e5, 20], columns=["x", "y", "slope"])
    >>> points["region"] = np.where(points["x"] < 1e5, "west", "east")
    >>> points["crop"] = np.where(rng.logistic(size=2000) > 0.2 * points["slope"], "rice", "vine")
    >>> result = LocalLogit("crop ~ slope", points, region="region", bandwidth=50_000).fit()
    >>> result.params.xs("vine", level="class")["slope"].round(1).to_dict()
    {('east', 'all'): 0.2, ('west', 'all'): 0.2}
    """

    def __init__(
        self,
        formula: str,
        points: pd.DataFrame,
        *,
        region: str | None = None,
        regions: gpd.GeoSeries | gpd.GeoDataFrame | None = None,
        cover: str | None = None,
        classes: Sequence[Hashable] | None = None,
        sample_weights: str | None = None,
        kernel: Kernel = "tricube",
        bandwidth: float | Criterion = "schwarz",
        weights: "Weights | None" = None,
        significance: float = 0.05,
        link: Link = "logit",
    ) -> None:
        _check_settings(kernel, bandwidth, significance, link)
        if region is None and (regions is not None or weights is not None):
            raise InputError("regions and weights need region, the points' column of their names.")
        self._kernel, self._bandwidth = kernel, bandwidth if weights is None else np.nan
        self._significance, self._link = significance, link
        self._terms, matrix = Terms.learn(formula, points)
        self._strata = Strata(region, cover)
        (numbers, names), (self._cover, self._covers) = self._strata.numbered(points, "points")
        self._classes, found = _classes(points[self._terms.response], classes)
        self._sample = Sample(matrix, found, _weights(points, sample_weights))
        if region is None or (weights is not None and regions is None):
            self._coordinates = np.zeros((len(points), 2))
            self._outlines = dict.fromkeys(names, np.zeros((1, 4)))
        else:
            self._coordinates, self._outlines = locate(points, region, regions)
        self._regions = {name: number for number, name in enumerate(self._outlines)}
        self._region = np.array([self._regions[name] for name in names], dtype=np.intp)[numbers]
        self._neighbours = None
        if weights is not None:
            self._neighbours = weight_matrix(weights, pd.Index(list(self._regions)))

    def fit(self, units: pd.DataFrame | None = None, runner: Runner = SERIAL) -> LocalLogitResult:
        """Fit the models.

        Parameters
        ----------
        units
            Fit only the pairs of region and cover that these rows and the points hold.
            By default, every region is fitted with every cover of the points.
        runner
            Runs the independent fits.

        Returns
        -------
        LocalLogitResult

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import LocalLogit
        >>> crops = ["rice"] * 30 + ["vine"] * 20 + ["rice"] * 10 + ["vine"] * 40
        >>> points = pd.DataFrame({"crop": crops, "slope": [0] * 50 + [10] * 50})
        >>> result = LocalLogit("crop ~ slope", points).fit()
        >>> result.nobs, result.converged
        (100, True)
        """
        pairs = self._pairs(units)
        names = list(dict.fromkeys(cover for _, cover in pairs))
        covers = {name: self._cover_sample(name) for name in names}
        # The largest first, so that no core is left alone with one at the end.
        covers = dict(sorted(covers.items(), key=lambda cover: -len(cover[1].x)))
        constant = frequencies(self._sample, len(self._classes), self._link)
        surveyed = self._sample.weighted(np.ones(len(self._sample.weights)))
        overall = fit_stratum(surveyed, constant, "everything", self._significance)

        method = _Method(
            list(self._outlines.values()),
            self._neighbours,
            self._kernel,
            self._bandwidth,
            self._significance,
        )
        fit_cover = partial(_fit_cover, method, overall)
        outcomes = runner.map(fit_cover, covers.values(), "Choosing bandwidths", len(covers))
        pooled = dict(zip(covers, outcomes, strict=True))
        tasks = _batches([(self._regions[region], cover) for region, cover in pairs], covers)
        fit_regions = partial(_fit_regions, method, covers, pooled)
        fitted = runner.map(fit_regions, tasks, "Fitting local logits", len(tasks))
        regions = list(self._regions)
        local = {
            (regions[number], cover): outcome
            for (cover, numbers), outcomes in zip(tasks, fitted, strict=True)
            for number, outcome in zip(numbers, outcomes, strict=True)
        }
        pooled = {name: pooled[name] for name in names}

        criterion: str = self._bandwidth if isinstance(self._bandwidth, str) else "fixed"
        criterion = criterion if self._neighbours is None else "weights"
        return LocalLogitResult(
            self._terms,
            self._strata,
            self._classes,
            local={pair: local[pair].fit for pair in pairs},
            pooled={name: outcome.fit for name, outcome in pooled.items()},
            overall=overall,
            bandwidths=[
                (name, fit.bandwidth, criterion, fit.score) for name, fit in pooled.items()
            ],
            loglik=float(sum(local[pair].loglik for pair in pairs)),
        )

    def _pairs(self, units: pd.DataFrame | None) -> list[tuple[Any, Any]]:
        """The regions and covers to fit, in order."""
        if units is None:
            pairs = list(product(self._regions, self._covers))
        else:
            held = _held(*self._strata.numbered(units, "units"))
            surveyed = _held((self._region, list(self._regions)), (self._cover, self._covers))
            pairs = list(dict.fromkeys(surveyed + [p for p in held if p[0] in self._regions]))
        region, cover = (ranked([pair[k] for pair in pairs])[0] for k in (0, 1))
        return [pairs[place] for place in np.lexsort([cover, region])]

    def _cover_sample(self, cover: Hashable) -> CoverSample:
        number = self._covers.index(cover) if cover in self._covers else -1
        rows = np.flatnonzero((self._cover == number) & (self._sample.weights > 0))
        x, y = self._coordinates.T.take(rows, axis=1)
        return CoverSample(self._sample.take(rows), x, y, self._region[rows])


def _held(regions: tuple[np.ndarray, list], covers: tuple[np.ndarray, list]) -> list[tuple]:
    """The distinct pairs among rows that are `Strata.numbered`."""
    (region, region_names), (cover, cover_names) = regions, covers
    pairs = (divmod(key, len(cover_names)) for key in pd.unique(region * len(cover_names) + cover))
    return [(region_names[first], cover_names[second]) for first, second in pairs]


def _batches(
    pairs: list[tuple[int, Any]], covers: dict[Any, CoverSample]
) -> list[tuple[Any, list]]:
    """Each cover with a few of its regions at a time."""
    regions: dict[Any, list] = {cover: [] for cover in covers}
    for region, cover in pairs:
        regions[cover].append(region)
    batches = []
    for cover, own in regions.items():
        size = 1 + _POINTS_PER_TASK // (len(covers[cover].x) + _POINTS_PER_FIT)
        batches += [(cover, own[start : start + size]) for start in range(0, len(own), size)]
    return batches


class _Method(NamedTuple):
    """What all fits share. Regions go by number."""

    outlines: list[np.ndarray]
    neighbours: sparse.csr_array | None
    kernel: Kernel
    bandwidth: float | Criterion
    significance: float

    def factors(self, cover: CoverSample, region: int, bandwidth: float) -> np.ndarray:
        """What each of a cover's points weighs in a region's fit."""
        if self.neighbours is None:
            distances = cover.distances(region, self.outlines[region])
            return kernel_weights(distances, bandwidth, self.kernel)
        by_region = self.neighbours[[region]].toarray()[0]
        by_region[region] = 1.0
        return by_region[cover.regions]


class _CoverFit(NamedTuple):
    fit: StratumFit
    start: np.ndarray | None  # for the regions' fits: coefficients of all terms
    bandwidth: float
    score: float


class _LocalFit(NamedTuple):
    fit: StratumFit
    loglik: float


def _fit_cover(method: _Method, overall: StratumFit, cover: CoverSample) -> _CoverFit:
    same, bandwidth = len(cover.x) == overall.points, method.bandwidth
    fit = fit_stratum(cover.sample, overall, "cover", method.significance, same=same)
    if len(method.outlines) == 1:
        return _CoverFit(
            fit, None, np.inf if isinstance(bandwidth, str) else float(bandwidth), np.nan
        )
    whole = fit_stratum(cover.sample, overall, "cover", None)
    if not isinstance(bandwidth, str):
        return _CoverFit(fit, whole.coefficients, float(bandwidth), np.nan)
    best = search_bandwidth(cover, method.outlines, whole, method.kernel, bandwidth)
    return _CoverFit(fit, whole.coefficients, *best)


def _fit_regions(
    method: _Method,
    covers: dict[Any, CoverSample],
    pooled: dict[Any, _CoverFit],
    task: tuple[Any, list[int]],
) -> list[_LocalFit]:
    name, regions = task
    cover, wider, fits = covers[name], pooled[name], []
    for region in regions:
        factors = method.factors(cover, region, wider.bandwidth)
        near, same = cover.sample.weighted(factors), bool((factors == 1).all())
        fit = fit_stratum(
            near, wider.fit, "region and cover", method.significance, wider.start, same=same
        )
        own = cover.of_region(region)
        predictor = fit.coefficients @ own.matrix.T
        terms = log_likelihood(predictor, own.found(len(predictor)), fit.link)
        fit = replace(fit, inverse_hessian=np.empty(0))
        fits.append(_LocalFit(fit, float((terms @ own.weights).sum())))
    return fits


def _check_settings(kernel: str, bandwidth: float | str, significance: float, link: str) -> None:
    require_option("kernel", kernel, get_args(Kernel))
    require_option("link", link, get_args(Link))
    if isinstance(bandwidth, str):
        require_option("bandwidth criterion", bandwidth, get_args(Criterion))
    elif not (isinstance(bandwidth, Real) and bandwidth > 0):
        raise InputError(f"The bandwidth is {bandwidth}. Give metres above zero, or a criterion.")
    if not (isinstance(significance, Real) and 0 < significance <= 1):
        raise InputError(f"The significance is {significance}. Give a value above 0 and up to 1.")


def _classes(found: pd.Series, given: Sequence[Hashable] | None) -> tuple[pd.Index, np.ndarray]:
    """The classes, and the number of each point's."""
    numbers, names = found.factorize(sort=given is None)
    if given is None:
        if found.empty:
            raise InputError("There are no points to take the classes from. Give classes.")
        return pd.Index(list(names), name="class"), numbers
    classes = pd.Index(given, name="class").unique()
    places = classes.get_indexer(names)
    if len(unknown := names[places < 0]):
        raise InputError(f"The points hold {listing(unknown)}. Add them to classes or recode them.")
    return classes, places[numbers]


def _weights(points: pd.DataFrame, column: str | None) -> np.ndarray:
    if column is None or points.empty:
        return np.ones(len(points))
    weights = row_weights(points, column, "points")
    return weights / weights[weights > 0].mean()
