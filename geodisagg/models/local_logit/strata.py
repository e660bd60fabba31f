"""The fits of all classes in one region and cover, with variable removal and fallbacks."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from geodisagg.models import links
from geodisagg.models.links import Link
from geodisagg.models.local_logit.binomial import BinomialFit, Design, choose_terms, fit_binomial

FEWEST_OCCURRENCES = 10
"""The weighted occurrences, and non-occurrences, that a class needs for slopes of its own."""

_RIDGE = 0.25
"""The precision of a weak prior: a standard deviation of 2 on a standardised coefficient."""

_LARGEST_ERROR = 10.0
"""A standardised coefficient with a larger standard error is not determined by the points."""

_SMALLEST_SHARE = 1e-6


@dataclass(frozen=True)
class Sample:
    """Survey points as arrays: terms with the intercept first, class numbers and weights."""

    matrix: np.ndarray
    classes: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Sample":
        """The points at some positions, stored term by term as a `Design` wants them."""
        return Sample(self.matrix.T.take(rows, axis=1).T, self.classes[rows], self.weights[rows])

    def weighted(self, factors: np.ndarray) -> "Sample":
        """The points that still count once their weights are multiplied by the factors."""
        sample = Sample(self.matrix, self.classes, self.weights * factors)
        counts = sample.weights > 0
        return sample if counts.all() else sample.take(np.flatnonzero(counts))

    def found(self, count: int) -> np.ndarray:
        """Whether each of so many classes was found at each point."""
        small = np.min_scalar_type(count)
        return self.classes.astype(small) == np.arange(count, dtype=small)[:, None]


@dataclass(frozen=True)
class StratumFit:
    """The models of one region and cover. Every array has one row per class.

    Attributes
    ----------
    link
        ``"logit"`` or ``"probit"``.
    coefficients, covariance, inverse_hessian
        On the standardised terms. A removed term has zeros. The last serves only the search and
        the fits that borrow from this one, so a region's own fit does not keep it.
    low, high
        The range of each term among the points that gave the slopes.
    level, reason
        Which points gave the slopes, and why the fit is not a plain one (empty if it is).
    converged
        Whether Newton's method reached the coefficients of each class.
    occurrences
        How many of the points hold the class.
    points
        The number of points with a weight above zero.
    redundant
        For each term, whether it is constant or collinear among those points.
    """

    link: Link
    coefficients: np.ndarray
    covariance: np.ndarray
    inverse_hessian: np.ndarray
    low: np.ndarray
    high: np.ndarray
    level: np.ndarray
    reason: np.ndarray
    converged: np.ndarray
    occurrences: np.ndarray
    points: int
    redundant: np.ndarray

    def clip(self, matrix: np.ndarray) -> np.ndarray:
        """Standardised terms held within each class's range: classes by rows by terms."""
        return np.clip(matrix, self.low[:, None], self.high[:, None])

    def predict(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Shares and their variances by the delta method, rows by classes; both above zero."""
        terms = self.clip(matrix)
        limit = -links.quantile(np.array(_SMALLEST_SHARE), self.link)
        predictor = np.einsum("cnk,ck->nc", terms, self.coefficients).clip(-limit, limit)
        spread = np.einsum("cnk,cnk->nc", terms @ self.covariance, terms)
        variance = links.density(predictor, self.link) ** 2 * np.maximum(spread, 1e-12)
        return links.probability(predictor, self.link), variance


def frequencies(sample: Sample, count: int, link: Link) -> StratumFit:
    """The last fallback: each class's frequency with half a point added, and no slopes."""
    terms = sample.matrix.shape[1]
    weight = np.bincount(sample.classes, sample.weights, count) + 0.5
    coefficients = np.zeros((count, terms))
    coefficients[:, 0] = links.quantile(weight / (sample.weights.sum() + max(count, 2) / 2), link)
    certain = np.zeros((count, terms, terms))
    unbounded = np.full((count, terms), np.inf)
    return StratumFit(
        link,
        coefficients,
        covariance=certain,
        inverse_hessian=certain,
        low=-unbounded,
        high=unbounded,
        level=np.full(count, "frequency", dtype=object),
        reason=np.full(count, "", dtype=object),
        converged=np.ones(count, dtype=bool),
        occurrences=np.bincount(sample.classes, minlength=count),
        points=len(sample.classes),
        redundant=np.zeros(terms, dtype=bool),
    )


def fit_stratum(
    sample: Sample,
    wider: StratumFit,
    level: str,
    significance: float | None,
    start: np.ndarray | None = None,
    *,
    same: bool = False,
) -> StratumFit:
    """Fit each class that is common enough; the others borrow the slopes of the wider fit.

    With no significance, the fit is a rough one that keeps every term and the weak ridge. That is
    all that the bandwidth search needs, and it is several times as quick. So is a ``start``
    from a similar fit; under the ridge, any start leads to the same maximum.
    If the wider fit had the `same` points, weights and significance, its slopes are these.
    """
    count = len(wider.coefficients)
    design, found = Design(sample.matrix, sample.weights), sample.found(count)
    weight = np.bincount(sample.classes, sample.weights, count)
    rare = weight < FEWEST_OCCURRENCES
    borrowing = rare | (sample.weights.sum() - weight < FEWEST_OCCURRENCES)
    occurrences = np.bincount(sample.classes, minlength=count)
    reason = np.full(count, "", dtype=object)
    reason[borrowing] = "few other points"
    reason[rare] = "few occurrences"
    reason[occurrences == 0] = "class absent" if len(sample.classes) else "no points"
    redundant = np.zeros_like(wider.redundant)
    if not borrowing.all():
        redundant = wider.redundant if same else _redundant(design)
    fit = StratumFit(
        wider.link,
        wider.coefficients.copy(),
        wider.covariance.copy(),
        wider.inverse_hessian.copy(),
        wider.low.copy(),
        wider.high.copy(),
        level=np.where(borrowing, wider.level, level),
        reason=reason,
        converged=wider.converged.copy(),
        occurrences=occurrences,
        points=len(sample.classes),
        redundant=redundant,
    )
    if borrowing.any():
        _shift_intercepts(
            fit, np.flatnonzero(borrowing), design, found, start, significance is None
        )
    if same:
        fit.reason[~borrowing] = wider.reason[~borrowing]
    elif not borrowing.all():
        _fit_slopes(fit, np.flatnonzero(~borrowing), design, found, significance, start)
    return fit


def _redundant(design: Design) -> np.ndarray:
    """The terms that earlier terms, the intercept among them, explain in full."""
    flat = np.zeros((1, len(design.columns))), np.zeros((1, len(design.weights)), dtype=bool)
    moments = design.hessians(*flat, "logit")[0]  # every point has the same curvature
    moments /= moments[0, 0]
    redundant = np.zeros(len(moments), dtype=bool)
    for term in range(len(moments)):
        redundant[term] = moments[term, term] < 1e-8
        if not redundant[term]:
            moments -= moments[term, :, None] * (moments[term] / moments[term, term])
    return redundant


def _shift_intercepts(
    fit: StratumFit,
    rows: np.ndarray,
    design: Design,
    found: np.ndarray,
    start: np.ndarray | None,
    rough: bool,
) -> None:
    """Keep the wider slopes, and move the intercepts as far as these points warrant."""
    wider, found = fit.coefficients[rows], found[rows]
    identity = np.eye(wider.shape[1])
    shifted = fit_binomial(
        design,
        found,
        link=fit.link,
        active=identity[0],
        ridge=_RIDGE,
        toward=wider,
        start=wider if start is None else start[rows],
        rough=rough,
    )
    fit.coefficients[rows] = shifted.coefficients
    fit.converged[rows] &= shifted.converged

    # The shift makes up for part of any error in the wider fit, and adds an error of its own.
    hessians = design.hessians(shifted.coefficients, found, fit.link, rough)
    carried = identity - shifted.inverse_hessian[:, :, :1] * hessians[:, :1]
    for matrix in fit.covariance, fit.inverse_hessian:
        matrix[rows] = carried @ matrix[rows] @ carried.mT + shifted.inverse_hessian


def _fit_slopes(
    fit: StratumFit,
    rows: np.ndarray,
    design: Design,
    found: np.ndarray,
    significance: float | None,
    start: np.ndarray | None,
) -> None:
    """Choose terms under a weak ridge, then lift the ridge wherever a finite maximum exists."""
    fit.low[rows], fit.high[rows] = design.range
    found, link, active = found[rows], fit.link, ~fit.redundant
    ridge, start = _RIDGE * (np.arange(len(active)) > 0), None if start is None else start[rows]
    if significance is None:
        rough = fit_binomial(
            design, found, link=link, active=active, ridge=ridge, start=start, rough=True
        )
        _store(fit, rows, rough)
        return
    active = np.tile(active, (len(rows), 1))
    if significance < 1:
        critical = ndtri(1 - significance / 2)
        active, start = choose_terms(
            design, found, critical, link=link, active=active, ridge=ridge, start=start
        )
    _store(fit, rows, plain := fit_binomial(design, found, link=link, active=active, start=start))
    variances = plain.inverse_hessian.diagonal(axis1=1, axis2=2)
    if (lost := ~(plain.converged & (variances < _LARGEST_ERROR**2).all(axis=1))).any():
        shrunk = fit_binomial(design, found[lost], link=link, active=active[lost], ridge=ridge)
        _store(fit, rows[lost], shrunk)
        fit.reason[rows[lost]] = "separation"


def _store(fit: StratumFit, rows: np.ndarray, new: BinomialFit) -> None:
    fit.coefficients[rows], fit.converged[rows] = new.coefficients, new.converged
    fit.covariance[rows], fit.inverse_hessian[rows] = new.covariance, new.inverse_hessian
