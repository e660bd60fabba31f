"""One weighted logit per class with robust errors, on synthetic points.

scikit-learn is timed without standard errors, which it does not compute, and at its default
tolerance. The peers take arrays. geodisagg is timed on those, and as `LocalLogit` from a formula
and a table to labelled coefficients and errors. The difference is the largest in any coefficient or
standard error: for `LocalLogit`, of the classes that are common enough for slopes of their own.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from statsmodels.tools.sm_exceptions import SpecificationWarning

from benchmarks.speed import best_of, fastest
from geodisagg.models import LocalLogit
from geodisagg.models.local_logit.binomial import Design, fit_binomial
from geodisagg.models.local_logit.strata import FEWEST_OCCURRENCES

CLASSES, COVARIATES = 30, 8
TOLERANCE = 0.1  # scikit-learn stops this far from the maximum of a rare class
STRICT_TOLERANCE = 1e-5


def compare(data: Path) -> list[dict]:
    return [row for points in (500, 3000) for row in _compare(points)]


def _compare(points: int) -> list[dict]:
    survey = matrix, found, weights = _survey(points)
    table = pd.DataFrame(matrix[:, 1:]).add_prefix("x").assign(crop=found.argmax(axis=0), w=weights)
    ours = {
        "arrays": best_of(100, partial(_geodisagg, *survey)),
        "LocalLogit": best_of(30, partial(_local_logit, table)),
    }
    own_slopes = found @ weights / weights.mean() >= FEWEST_OCCURRENCES
    exact = {
        f"statsmodels ({method})": best_of(7, partial(_statsmodels, method, *survey))
        for method in ("IRLS", "newton")
    }
    rough = {
        f"scikit-learn ({solver})": best_of(7, partial(_scikit_learn, solver, *survey))
        for solver in ("lbfgs", "newton-cholesky")
    }

    def rows(way: str, peers: dict) -> list[dict]:
        ours_s, own = ours[way]
        compared = own_slopes | (way == "arrays")
        return [
            {
                "stage": f"local logits ({way}), {CLASSES} classes, {points:,} points",
                "peer": name,
                "ours_s": ours_s,
                "peer_s": peer_s,
                "difference": np.abs(answer - own[:, : answer.shape[1]])[compared].max(),
            }
            for name, (peer_s, answer) in peers.items()
        ]

    return [
        min(
            fastest(rows(way, exact), STRICT_TOLERANCE),
            fastest(rows(way, rough), TOLERANCE),
            key=lambda row: row["peer_s"],
        )
        for way in ours
    ]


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


def _local_logit(table: pd.DataFrame) -> np.ndarray:
    formula = "crop ~ " + " + ".join(table.columns[:COVARIATES])
    fit = LocalLogit(
        formula, table, classes=range(CLASSES), sample_weights="w", significance=1
    ).fit()
    return np.hstack([fit.params, fit.std_errors])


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
