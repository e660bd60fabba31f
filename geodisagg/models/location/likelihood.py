"""The likelihood of counts over places whose utility is ``(X + δ WX) β``, on arrays.

The parameters are β and then δ, or β alone where there is no lag.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax

CovType = Literal["nonrobust", "HC0", "HC3"]

_DIRECTIONS = 9  # values of arctan δ that are tried before the best is refined
_LAST_STEP = 1e-6  # in standardised units: a maximum at infinity keeps Newton's steps long


@dataclass(frozen=True)
class Likelihood:
    """The terms of each place, their spatial lags, and how many chose the place."""

    terms: np.ndarray
    lags: np.ndarray | None
    counts: np.ndarray

    def utility(self, params: np.ndarray) -> np.ndarray:
        if self.lags is None:
            return self.terms @ params
        return (self.terms + params[-1] * self.lags) @ params[:-1]

    def value(self, params: np.ndarray) -> float:
        return float(self.counts @ log_softmax(self.utility(params)))

    def gradient(self, params: np.ndarray) -> np.ndarray:
        return (self.counts - self._expected(params)) @ self._jacobian(params)

    def information(self, params: np.ndarray) -> np.ndarray:
        """Minus the Hessian."""
        expected, (_, centred) = self._expected(params), self._centred_jacobian(params)
        information = (centred.T * expected) @ centred
        if self.lags is not None:
            curvature = (self.counts - expected) @ self.lags
            information[-1, :-1] -= curvature
            information[:-1, -1] -= curvature
        return information

    def intercept(self, params: np.ndarray) -> float:
        """That of the equivalent Poisson regression."""
        return float(np.log(self.counts.sum()) - logsumexp(self.utility(params)))

    def poisson_covariance(self, params: np.ndarray, cov_type: CovType) -> np.ndarray:
        """Of the Poisson intercept and then the parameters, whose part is also the logit's."""
        expected, (mean, centred) = self._expected(params), self._centred_jacobian(params)
        # Around the mean utility, the intercept is uncorrelated with the rest.
        covariance = np.zeros((len(params) + 1,) * 2)
        covariance[0, 0] = 1 / self.counts.sum()
        covariance[1:, 1:] = _inverse(self.information(params))
        if cov_type != "nonrobust":
            design = np.c_[np.ones(len(expected)), centred]
            influence, residual = design @ covariance, self.counts - expected
            if cov_type == "HC3":
                leverage = expected * (influence * design).sum(axis=1)
                residual /= np.maximum(1 - leverage, 1e-3)
            covariance = (influence.T * residual**2) @ influence
        uncentre = np.eye(len(covariance))
        uncentre[0, 1:] = -mean
        return uncentre @ covariance @ uncentre.T

    def _expected(self, params: np.ndarray) -> np.ndarray:
        return self.counts.sum() * softmax(self.utility(params))

    def _jacobian(self, params: np.ndarray) -> np.ndarray:
        if self.lags is None:
            return self.terms
        return np.c_[self.terms + params[-1] * self.lags, self.lags @ params[:-1]]

    def _centred_jacobian(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian = self._jacobian(params)
        mean = softmax(self.utility(params)) @ jacobian
        return mean, jacobian - mean


def maximise(likelihood: Likelihood) -> tuple[np.ndarray, bool]:
    """The best parameters, and whether they are a proper maximum."""
    terms, lags = likelihood.terms, likelihood.lags
    scale = terms.std(axis=0)
    # Centred after lagging: an island's lag is zero in the user's units.
    scaled = Likelihood(
        (terms - terms.mean(axis=0)) / scale,
        None if lags is None else (lags - lags.mean(axis=0)) / scale,
        likelihood.counts / likelihood.counts.sum(),
    )
    start = np.zeros(len(scale)) if lags is None else _profile_start(scaled)
    params, converged = _last_newton_steps(scaled, _trust_region(scaled, start))
    params[: len(scale)] /= scale
    return params, converged


def _profile_start(likelihood: Likelihood) -> np.ndarray:
    """Search all of δ, since the likelihood is concave in β but can peak twice in δ."""
    terms, lags = likelihood.terms, likelihood.lags
    slopes = np.zeros(terms.shape[1])

    def loss(angle: float) -> float:
        plain = Likelihood(np.cos(angle) * terms + np.sin(angle) * lags, None, likelihood.counts)
        slopes[:] = _trust_region(plain, slopes)
        return -plain.value(slopes)

    width = np.pi / _DIRECTIONS
    best = min(width * (np.arange(_DIRECTIONS) - _DIRECTIONS // 2), key=loss)
    bounds = (best - width, best + width)
    angle = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3}).x
    return np.r_[slopes * np.cos(angle), np.tan(angle)]


def _trust_region(likelihood: Likelihood, start: np.ndarray) -> np.ndarray:
    return minimize(
        lambda params: -likelihood.value(params),
        start,
        jac=lambda params: -likelihood.gradient(params),
        hess=likelihood.information,
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 100},
    ).x


def _last_newton_steps(likelihood: Likelihood, params: np.ndarray) -> tuple[np.ndarray, bool]:
    """Plain Newton steps, which vanish at a proper maximum and nowhere else."""
    moved = params
    for _ in range(4):
        step = _inverse(likelihood.information(moved)) @ likelihood.gradient(moved)
        if not np.isfinite(step).all():
            break
        moved = moved + step
        if np.abs(step).max() < _LAST_STEP:
            return moved, True
    return params, False


def _inverse(information: np.ndarray) -> np.ndarray:
    """All NaN unless the matrix is positive definite, whatever the units of the parameters."""
    diagonal = information.diagonal()
    if (diagonal > 0).all():
        scale = np.outer(diagonal, diagonal) ** 0.5
        if np.linalg.eigvalsh(information / scale)[0] > 1e-13:
            return np.linalg.inv(information / scale) / scale
    return np.full_like(information, np.nan)
