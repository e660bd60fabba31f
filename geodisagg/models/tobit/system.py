"""Pooled heteroskedastic Tobit equations, fitted alone or by a likelihood over all their pairs."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from geodisagg.models.tobit.censored import pair_terms, single_terms

_LARGEST_CORRELATION = 1 - 1e-9


@dataclass(frozen=True)
class Equation:
    """A latent variable with mean ``X β`` and standard deviation ``exp(Z α + offset)``.

    Rows run through all units for one period, then for the next. `side` is -1 or 1 where `y` is
    at the lower or upper limit. The coefficients are β followed by α.
    """

    y: np.ndarray
    side: np.ndarray
    X: np.ndarray
    Z: np.ndarray
    offset: np.ndarray

    def sd(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(self.Z @ coefficients[self.X.shape[1] :] + self.offset)

    def standardised(self, coefficients: np.ndarray) -> np.ndarray:
        return (self.y - self.X @ coefficients[: self.X.shape[1]]) / self.sd(coefficients)

    def jacobian(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivatives of the standardised values by the coefficients."""
        z, sd = self.standardised(coefficients), self.sd(coefficients)
        return -np.hstack([self.X / sd[:, None], self.Z * z[:, None]])


@dataclass(frozen=True)
class SystemFit:
    """Coefficients by equation and correlations by pair, with each unit's influence on them."""

    coefficients: list[np.ndarray]
    influence: list[np.ndarray]
    correlations: np.ndarray
    correlation_influence: np.ndarray
    loglik: float
    converged: bool


def fit_system(
    equations: list[Equation], units: int, start: list[np.ndarray] | None = None
) -> SystemFit:
    """Maximise `log_likelihood`, from least squares or from the coefficients in `start`."""
    start = start or [_least_squares(equation) for equation in equations]
    scaled, bases = zip(*map(_scaled, equations, start), strict=True)
    pairs = len(equations) * (len(equations) - 1) // 2
    rows = len(equations[0].y)

    @lru_cache(maxsize=2)
    def evaluate(point: tuple[float, ...]) -> tuple[float, np.ndarray, np.ndarray]:
        return log_likelihood(list(scaled), np.array(point), units)

    best = minimize(
        lambda point: -evaluate(tuple(point))[0] / rows,
        np.concatenate([*map(np.linalg.solve, bases, start), np.zeros(pairs)]),
        jac=lambda point: -evaluate(tuple(point))[1].sum(axis=0) / rows,
        hess=lambda point: -evaluate(tuple(point))[2] / rows,
        method="trust-exact",
        options={"gtol": 1e-8, "maxiter": 60, "max_trust_radius": 4.0},
    ).x
    loglik, scores, hessian = evaluate(tuple(best))
    influence = -scores @ np.linalg.pinv(hessian, hermitian=True)
    ends = np.cumsum([len(basis) for basis in bases])
    *coefficients, angles = np.split(best, ends)
    *influences, angle_influence = np.split(influence, ends, axis=1)
    # A coefficient on its way to infinity has a vanishing gradient, but not a vanishing step.
    step = np.abs(influence.sum(axis=0)).max()
    return SystemFit(
        coefficients=[basis @ part for basis, part in zip(bases, coefficients, strict=True)],
        influence=[part @ basis.T for basis, part in zip(bases, influences, strict=True)],
        correlations=np.tanh(angles),
        correlation_influence=angle_influence * (1 - np.tanh(angles) ** 2),
        loglik=loglik,
        converged=bool(step < 1e-3 and np.linalg.eigvalsh(hessian).max() < 0),
    )


def log_likelihood(
    equations: list[Equation], point: np.ndarray, units: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, each unit's score, and the Hessian.

    `point` holds each equation's coefficients, then the atanh of each pair's correlation. The sum
    over pairs is divided by the number that an equation is in, so that every observation counts
    once.
    """
    ends = np.cumsum([equation.X.shape[1] + equation.Z.shape[1] for equation in equations])
    *places, angle_places = np.split(np.arange(len(point)), ends)
    z = [equation.standardised(point[at]) for equation, at in zip(equations, places, strict=True)]
    jacobians = [eq.jacobian(point[at]) for eq, at in zip(equations, places, strict=True)]
    scores, hessian = np.zeros((units, len(point))), np.zeros((len(point), len(point)))
    total = 0.0
    slopes, curvatures = np.zeros((2, len(z), len(z[0])))
    if len(equations) == 1:
        values, slopes[0], curvatures[0] = single_terms(z[0], equations[0].side)
        total = values.sum()

    weight = 1 / max(len(equations) - 1, 1)
    for at, (one, other) in zip(angle_places, combinations(range(len(z)), 2), strict=True):
        r = np.clip(np.tanh(point[at]), -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        pair = pair_terms(z[one], equations[one].side, z[other], equations[other].side, r)
        total += weight * pair.value.sum()
        r_slope = 1 - r**2
        scores[:, at] = weight * r_slope * by_unit(pair.r, units)
        hessian[at, at] = weight * r_slope * (r_slope * pair.rr.sum() - 2 * r * pair.r.sum())
        for k, terms in (one, pair), (other, pair.swapped()):
            slopes[k] += weight * terms.a
            curvatures[k] += weight * terms.aa
            hessian[places[k], at] = weight * r_slope * (terms.ar @ jacobians[k])
        between = (jacobians[one].T * pair.ab) @ jacobians[other]
        hessian[np.ix_(places[one], places[other])] = weight * between

    for k, (equation, at) in enumerate(zip(equations, places, strict=True)):
        seen, sd, means = equation.side == 0, equation.sd(point[at]), equation.X.shape[1]
        total -= np.log(sd[seen]).sum()
        row_scores = jacobians[k] * slopes[k][:, None]
        own = (jacobians[k].T * curvatures[k]) @ jacobians[k]
        own[:, means:] -= row_scores.T @ equation.Z
        row_scores[:, means:] -= equation.Z * seen[:, None]
        scores[:, at], hessian[np.ix_(at, at)] = by_unit(row_scores, units), own
    return float(total), scores, np.triu(hessian) + np.triu(hessian, 1).T


def by_unit(values: np.ndarray, units: int) -> np.ndarray:
    """Sum rows over the periods."""
    return values.reshape(-1, units, *values.shape[1:]).sum(axis=0)


def _least_squares(equation: Equation) -> np.ndarray:
    lengths = np.linalg.norm(equation.X, axis=0)
    beta = np.linalg.lstsq(equation.X / lengths, equation.y)[0] / lengths
    log_sd = np.full(len(equation.y), np.log(equation.y.std()))
    return np.concatenate([beta, np.linalg.lstsq(equation.Z, log_sd)[0]])


def _scaled(equation: Equation, start: np.ndarray) -> tuple[Equation, np.ndarray]:
    """The equation with orthogonal covariates, and the matrix that maps its coefficients back."""
    root = np.sqrt(len(equation.y))
    to_beta, to_alpha = (
        root * np.linalg.inv(np.linalg.qr(matrix, mode="r"))
        for matrix in (equation.X / equation.sd(start)[:, None], equation.Z)
    )
    scaled = replace(equation, X=equation.X @ to_beta, Z=equation.Z @ to_alpha)
    return scaled, block_diag(to_beta, to_alpha)
