"""Maximum likelihood for one `Design`."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import minimize

from geodisagg.models.choice.design import Design
from geodisagg.models.clusters import clustered_covariance

_MOST_ITERATIONS = 100
_LEAST_CURVATURE = 1e-13
_NEAR, _ARRIVED = 1e-2, 1e-5  # lengths of a Newton step
_LARGEST_LOG_LAMBDA = 12
_LOOSEST_LAMBDA = 1e9  # the variance of log λ, were there one case


@dataclass(frozen=True)
class Fit:
    """`params` has zeros where `estimated` is false; `covariance` leaves those out."""

    params: np.ndarray
    estimated: np.ndarray
    covariance: np.ndarray
    loglik: float
    converged: bool


def estimate(
    design: Design, chosen: np.ndarray, identified: np.ndarray, clusters: np.ndarray | None
) -> Fit:
    """Fit the `identified` coefficients and every λ.

    `chosen` is the weight that each case puts on each alternative. With `clusters`, a number
    for each case, the covariance is the sandwich; without, the inverse of the information.
    """
    objective = _Objective(design, chosen, identified)
    point, slopes = np.zeros(objective.estimated.sum()), identified.sum()
    if design.nests:
        # The nested likelihood is not concave, so it starts from the multinomial logit.
        point = _descend(objective, point, slopes)
    point, converged = _finish(objective, _descend(objective, point, len(point)))

    params, stretch = objective.params(point), objective.stretch(point)
    logit = design.logit(params)
    curvature = objective.hessian(point) * chosen.sum()
    inverse = stretch @ np.linalg.pinv(curvature, rcond=0, hermitian=True)
    # A λ that other terms can stand in for leaves a ridge, on which the steps rest anywhere.
    looseness = inverse.diagonal()[slopes:] / params[design.coefficients :] * chosen.sum()
    converged = converged and bool((looseness < _LOOSEST_LAMBDA).all())
    if clusters is None:
        covariance = inverse @ stretch.T
    else:
        scores = design.scores(logit.gradient(chosen))[:, objective.estimated] @ stretch
        covariance = clustered_covariance(scores @ inverse.T, clusters)
    return Fit(params, objective.estimated, covariance, logit.loglik(chosen), converged)


class _Objective:
    """Minus the mean log-likelihood, of whitened coefficients and the logarithms of λ."""

    def __init__(self, design: Design, chosen: np.ndarray, identified: np.ndarray) -> None:
        self._design, self._chosen = design, chosen / chosen.sum()
        self.estimated = np.append(identified, np.ones(design.nests, bool))
        variation = design.variation(self._chosen.sum(axis=1))[np.ix_(identified, identified)]
        root = np.linalg.cholesky(variation, upper=True)
        self._whitening = solve_triangular(root, np.eye(len(root)))

    def params(self, point: np.ndarray) -> np.ndarray:
        slopes, logs = np.split(point, [len(self._whitening)])
        lambdas = np.exp(logs.clip(-_LARGEST_LOG_LAMBDA, _LARGEST_LOG_LAMBDA))
        params = np.zeros(len(self.estimated))
        params[self.estimated] = np.append(self._whitening @ slopes, lambdas)
        return params

    def stretch(self, point: np.ndarray) -> np.ndarray:
        """The derivative of the estimated parameters by the point."""
        return block_diag(self._whitening, np.diag(self.params(point)[self._design.coefficients :]))

    def value(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        logit = self._design.logit(self.params(point))
        gradient = self._design.gradient(logit.gradient(self._chosen))[self.estimated]
        return -logit.loglik(self._chosen), -gradient @ self.stretch(point)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        logit, stretch = self._design.logit(self.params(point)), self.stretch(point)
        raw = self._design.hessian(logit.hessian(self._chosen))
        hessian = -stretch.T @ raw[np.ix_(self.estimated, self.estimated)] @ stretch
        if self._design.nests:
            logs = np.arange(len(self._whitening), len(point))
            hessian[logs, logs] += self.value(point)[1][logs]
        return (hessian + hessian.T) / 2


def _descend(objective: _Objective, start: np.ndarray, free: int) -> np.ndarray:
    """Minimise over the first `free` coordinates."""

    def whole(head: np.ndarray) -> np.ndarray:
        return np.append(head, start[free:])

    def value(head: np.ndarray) -> tuple[float, np.ndarray]:
        level, gradient = objective.value(whole(head))
        return level, gradient[:free]

    if not free:
        return start
    found = minimize(
        value,
        start[:free],
        jac=True,
        hess=lambda head: objective.hessian(whole(head))[:free, :free],
        method="trust-exact",
        options={"gtol": 1e-10, "maxiter": _MOST_ITERATIONS, "initial_trust_radius": 2},
    )
    return whole(found.x)


def _finish(objective: _Objective, point: np.ndarray) -> tuple[np.ndarray, bool]:
    """Take the last Newton steps, and say whether they come to rest.

    A small gradient proves nothing: under perfect prediction it vanishes while steps stay long.
    """
    for _ in range(3):
        curvatures, directions = np.linalg.eigh(objective.hessian(point))
        if curvatures.min(initial=1) < _LEAST_CURVATURE:
            break
        step = directions @ (objective.value(point)[1] @ directions / curvatures)
        if np.linalg.norm(step) > _NEAR:
            break
        point = point - step
        if np.linalg.norm(step) < _ARRIVED:
            return point, True
    return point, False
