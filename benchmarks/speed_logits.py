"""One weighted logit per class with robust errors, on synthetic points.

scikit-learn is timed without standard errors, which it does not compute, and at its default
tolerance. The difference is the largest in any coefficient or standard error.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.speed import best_of, fastest
from geodisagg.models.local_logit.binomial import Design, fit_binomial

CLASSES, COVARIATES = 30, 8
TOLERANCE = 0.1  # scikit-learn stops this far from the maximum of a rare class
STRICT_TOLERANCE = 1e-5


def compare(data: Path) -> list[dict]:
    return [_compare(points) for points in (500, 3000)]


def _compare(points: int) -> dict:
    survey = _survey(points)
    ours_s, ours = best_of(100, partial(_geodisagg, *survey))

    def row(name: str, peer: partial) -> dict:
        peer_s, answer = best_of(7, partial(peer, *survey))
        return {
            "stage": f"local logits, {CLASSES} classes, {points:,} points",
            "peer": name,
            "ours_s": ours_s,
            "peer_s": peer_s,
            "difference": np.abs(answer - ours[:, : answer.shape[1]]).max(),
        }

    exact = [
        row(f"statsmodels ({method})", partial(_statsmodels, method))
        for method in ("IRLS", "newton")
    ]
    rough = [
        row(f"scikit-learn ({solver})", partial(_scikit_learn, solver))
        for solver in ("lbfgs", "newton-cholesky")
    ]
    both = fastest(exact, STRICT_TOLERANCE), fastest(rough, TOLERANCE)
    return min(both, key=lambda row: row["peer_s"])


def _survey(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    matrix = np.c_[np.ones(points), rng.normal(size=(points, COVARIATES))]
    weights = rng.uniform(0.1, 1, points)
    utility = matrix @ rng.normal(0, 0.4, (COVARIATES + 1, CLASSES))
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    return matrix, chosen == np.arange(CLASSES)[:, None], weights


def _geodisagg(matrix: np.ndarray, found: np.ndarray, weights: np.ndarray) -> np.ndarray:
    fit = fit_binomial(Design(matrix, weights), found)
    return np.hstack([fit.coefficients, np.sqrt(fit.covariance.diagonal(axis1=1, axis2=2))])


def _statsmodels(
    method: str, matrix: np.ndarray, found: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=SpecificationWarning):
        models = (sm.GLM(y, matrix, sm.families.Binomial(), var_weights=weights) for y in found)
        fits = [model.fit(method=method, cov_type="HC0") for model in models]
    return np.array([np.r_[fit.params, fit.bse] for fit in fits])


def _scikit_learn(
    solver: str, matrix: np.ndarray, found: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    model = LogisticRegression(C=np.inf, solver=solver)
    fits = (model.fit(matrix[:, 1:], y, weights) for y in found)
    return np.array([np.r_[fit.intercept_, fit.coef_[0]] for fit in fits])
