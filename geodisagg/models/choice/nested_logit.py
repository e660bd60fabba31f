"""The nested logit on arrays: probabilities, exact derivatives and maximum likelihood."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy
from scipy.linalg import block_diag, solve_triangular

from geodisagg.core.notes import Notes
from geodisagg.errors import listing
from geodisagg.models.estimates import STAGE, clustered_covariance

_LEAST_OWN_VARIATION = 1e-12
_MOST_ITERATIONS = 100
_LEAST_CURVATURE = 1e-13
_LONGEST_LAST_STEP, _TOLERANCE = 1e-2, 1e-5  # lengths of a Newton step
_LARGEST_LOG_LAMBDA = 12
_LARGEST_LAMBDA_VARIANCE = 1e9  # of log λ, scaled to one case


class NestedLogit:
    """``P_j = q_j P_m``, with ``q_j = exp(V_j / λ_m - I_m)`` and ``P_m ∝ exp(λ_m I_m)``.

    ``I_m`` is the log-sum of ``V / λ_m`` in nest m. With no λ this is the multinomial logit.

    Parameters
    ----------
    utility, available : cases x alternatives
    nest : by alternative
        The position of its λ. Alternatives that stand alone have ``len(lambdas)``: they
        share one last nest whose λ is one, which comes to the same.
    """

    def __init__(
        self, utility: np.ndarray, available: np.ndarray, nest: np.ndarray, lambdas: np.ndarray
    ) -> None:
        self._nest, self._lambdas = nest, np.append(lambdas, 1.0)
        self._member = nest[:, None] == np.arange(len(self._lambdas))
        self._scale = self._lambdas[nest]
        scaled = np.where(available, utility / self._scale, -np.inf)
        inclusive = np.column_stack([_logsum(scaled[:, inside]) for inside in self._member.T])
        self.logsum = _logsum(inclusive * self._lambdas)
        log_nest = inclusive * self._lambdas - self.logsum[:, None]
        with np.errstate(invalid="ignore"):  # a case may lack a whole nest
            self._log_within = np.where(available, scaled - inclusive[:, nest], 0)
        self._log_probability = np.where(available, self._log_within + log_nest[:, nest], 0)
        self._within = np.exp(self._log_within) * available
        self._of_nest = np.exp(log_nest)
        self.probability = self._within * self._of_nest[:, nest]

    def loglik(self, chosen: np.ndarray) -> float:
        """`chosen` is the weight that each case puts on each alternative."""
        return float(np.vdot(chosen, self._log_probability))

    def response(self, change: np.ndarray) -> np.ndarray:
        """The derivative of the log probabilities when the utilities move by `change`."""
        in_nest = ((self._within * change) @ self._member)[:, self._nest]
        overall = (self.probability * change).sum(axis=1, keepdims=True)
        return (change - in_nest) / self._scale + in_nest - overall

    def gradient(self, chosen: np.ndarray) -> np.ndarray:
        """Of each case's log-likelihood, by its utilities and then by each λ."""
        total, in_nest = chosen.sum(axis=1, keepdims=True), chosen @ self._member
        by_utility = (
            chosen / self._scale
            + in_nest[:, self._nest] * (1 - 1 / self._scale) * self._within
            - total * self.probability
        )
        if len(self._lambdas) == 1:
            return by_utility
        entropy, deviation = self._spread()
        by_lambda = (in_nest - total * self._of_nest) * entropy
        by_lambda -= (chosen * deviation) @ self._member / self._lambdas
        return np.hstack([by_utility, by_lambda[:, :-1]])

    def hessian(self, chosen: np.ndarray) -> np.ndarray:
        """The derivative of `gradient`: a square matrix for each case."""
        p, q, scale = self.probability, self._within, self._scale
        total, in_nest = chosen.sum(axis=1, keepdims=True), chosen @ self._member
        count = len(scale)
        each = np.arange(count)
        utilities = _outer(total * p, p)
        utilities[:, each, each] -= total * p / scale
        if len(self._lambdas) == 1:
            return utilities

        nest_weight = in_nest[:, self._nest] * q / scale**2
        pull = nest_weight * (scale - 1)
        together = self._nest[:, None] == self._nest
        utilities -= together * _outer(pull + total * p * (1 - 1 / scale), q)
        utilities[:, each, each] += pull

        entropy, deviation = self._spread()
        growth = self._of_nest * entropy
        own = nest_weight - chosen / scale**2 - pull * deviation
        own += total * p * (deviation / scale - entropy[:, self._nest])
        mixed = own[:, :, None] * self._member + _outer(total * p, growth)

        variance = (q * deviation**2) @ self._member
        diagonal = (2 * (chosen * deviation) @ self._member - in_nest * variance) / self._lambdas**2
        diagonal += (in_nest - total * self._of_nest) * variance / self._lambdas
        diagonal -= total * growth * entropy
        lambdas = _outer(total * growth, growth) + diagonal[:, :, None] * np.eye(len(self._lambdas))
        return np.block([[utilities, mixed], [mixed.mT, lambdas]])[:, :-1, :-1]

    def _spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The entropy within each nest, and each ``log q`` less its mean in the nest."""
        entropy = -(self._within * self._log_within) @ self._member
        return entropy, self._log_within + entropy[:, self._nest]


def _logsum(values: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(values, axis=1, initial=-np.inf)


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[:, :, None] * right[:, None, :]


@dataclass(frozen=True)
class Design:
    """``V_nj = attributes_nj · γ + traits_n · β_j``, with ``β_base = 0``.

    Parameters are ordered γ, the β of each alternative but the base, then λ.

    Attributes
    ----------
    attributes : cases x alternatives x terms
    traits : cases x terms
    available : cases x alternatives
    nest : by alternative
        As for `NestedLogit`.
    nests
        The number of λ.
    """

    attributes: np.ndarray
    traits: np.ndarray
    available: np.ndarray
    base: int
    nest: np.ndarray
    nests: int

    @property
    def coefficients(self) -> int:
        """The number of parameters without λ."""
        return self.attributes.shape[2] + self.traits.shape[1] * (len(self.nest) - 1)

    def utility(self, params: np.ndarray) -> np.ndarray:
        shared = self.attributes.shape[2]
        betas = params[shared : self.coefficients].reshape(len(self.nest) - 1, self.traits.shape[1])
        betas = np.insert(betas, self.base, 0, axis=0)
        return self.attributes @ params[:shared] + self.traits @ betas.T

    def logit(self, params: np.ndarray) -> NestedLogit:
        lambdas = params[self.coefficients :]
        return NestedLogit(self.utility(params), self.available, self.nest, lambdas)

    def gradient(self, by_input: np.ndarray) -> np.ndarray:
        """From `NestedLogit.gradient` to the gradient by the parameters."""
        total = np.zeros(self.coefficients + self.nests)
        for (terms, places), slope in zip(self._inputs, by_input.T, strict=True):
            total[places] += slope @ terms
        return total

    def scores(self, by_input: np.ndarray) -> np.ndarray:
        """Each case's part of the `gradient`."""
        scores = np.zeros((len(by_input), self.coefficients + self.nests))
        for (terms, places), slope in zip(self._inputs, by_input.T, strict=True):
            scores[:, places] += slope[:, None] * terms
        return scores

    def hessian(self, by_inputs: np.ndarray) -> np.ndarray:
        """From `NestedLogit.hessian` to the Hessian by the parameters."""
        total = np.zeros((self.coefficients + self.nests,) * 2)
        for first, second in combinations_with_replacement(range(len(self._inputs)), 2):
            (left, rows), (right, columns) = self._inputs[first], self._inputs[second]
            part = (left.T * by_inputs[:, first, second]) @ right
            total[np.ix_(rows, columns)] += part if first != second else part / 2
        return total + total.T

    def variation(self, weights: np.ndarray) -> np.ndarray:
        """The information about the coefficients when all alternatives are equally likely."""
        size = self.coefficients
        even = self.logit(np.append(np.zeros(size), np.ones(self.nests)))
        return -self.hessian(even.hessian(even.probability * weights[:, None]))[:size, :size]

    def identified(self, weights: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Whether each coefficient adds to those before it in `order`."""
        remaining = self.variation(weights)
        size = np.zeros(self.coefficients + self.nests)
        for terms, places in self._inputs:
            size[places] += weights @ terms**2 / len(self.nest)
        identified = np.zeros(self.coefficients, bool)
        for place in order:
            own = remaining[place, place]
            if own > _LEAST_OWN_VARIATION * size[place]:
                identified[place] = True
                remaining -= np.outer(remaining[place], remaining[place]) / own
        return identified

    @cached_property
    def _inputs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each utility and each λ, its terms and the places of their parameters."""
        shared, own = self.attributes.shape[2], self.traits.shape[1]
        inputs = []
        for alternative in range(len(self.nest)):
            terms, places = self.attributes[:, alternative], np.arange(shared)
            if alternative != self.base:
                first = shared + own * (alternative - (alternative > self.base))
                terms = np.hstack([terms, self.traits]) if shared else self.traits
                places = np.append(places, np.arange(first, first + own))
            inputs.append((terms, places))
        ones = np.ones((len(self.traits), 1))
        return inputs + [(ones, np.array([self.coefficients + n])) for n in range(self.nests)]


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
        point = _minimise(objective, point, slopes)
    point, converged = _last_newton_steps(objective, _minimise(objective, point, len(point)))

    params, jacobian = objective.params(point), objective.jacobian(point)
    logit = design.logit(params)
    curvature = objective.hessian(point) * chosen.sum()
    inverse = jacobian @ np.linalg.pinv(curvature, rcond=0, hermitian=True)
    # A λ that other terms can stand in for leaves a ridge, and the steps stop anywhere on it.
    lambda_variance = inverse.diagonal()[slopes:] / params[design.coefficients :] * chosen.sum()
    # Rounding gives the curvature along the ridge either sign.
    converged = converged and bool((np.abs(lambda_variance) < _LARGEST_LAMBDA_VARIANCE).all())
    if clusters is None:
        covariance = inverse @ jacobian.T
    else:
        scores = design.scores(logit.gradient(chosen))[:, objective.estimated] @ jacobian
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

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The derivative of the estimated parameters by the point."""
        return block_diag(self._whitening, np.diag(self.params(point)[self._design.coefficients :]))

    def value(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        logit = self._design.logit(self.params(point))
        gradient = self._design.gradient(logit.gradient(self._chosen))[self.estimated]
        return -logit.loglik(self._chosen), -gradient @ self.jacobian(point)

    def hessian(self, point: np.ndarray) -> np.ndarray:
        logit, jacobian = self._design.logit(self.params(point)), self.jacobian(point)
        raw = self._design.hessian(logit.hessian(self._chosen))
        hessian = -jacobian.T @ raw[np.ix_(self.estimated, self.estimated)] @ jacobian
        if self._design.nests:
            logs = np.arange(len(self._whitening), len(point))
            hessian[logs, logs] += self.value(point)[1][logs]
        return (hessian + hessian.T) / 2


def _minimise(objective: _Objective, start: np.ndarray, free: int) -> np.ndarray:
    """Minimise over the first `free` coordinates."""

    def whole(head: np.ndarray) -> np.ndarray:
        return np.append(head, start[free:])

    def value(head: np.ndarray) -> tuple[float, np.ndarray]:
        level, gradient = objective.value(whole(head))
        return level, gradient[:free]

    if not free:
        return start
    found = scipy.optimize.minimize(
        value,
        start[:free],
        jac=True,
        hess=lambda head: objective.hessian(whole(head))[:free, :free],
        method="trust-exact",
        options={"gtol": 1e-10, "maxiter": _MOST_ITERATIONS, "initial_trust_radius": 2},
    )
    return whole(found.x)


def _last_newton_steps(objective: _Objective, point: np.ndarray) -> tuple[np.ndarray, bool]:
    """Take the last Newton steps, and say whether they converge.

    A small gradient proves nothing: under perfect prediction it vanishes while steps stay long.
    """
    for _ in range(3):
        curvatures, directions = np.linalg.eigh(objective.hessian(point))
        if curvatures.min(initial=1) < _LEAST_CURVATURE:
            break
        step = directions @ (objective.value(point)[1] @ directions / curvatures)
        if np.linalg.norm(step) > _LONGEST_LAST_STEP:
            break
        point = point - step
        if np.linalg.norm(step) < _TOLERANCE:
            return point, True
    return point, False


def error_notes(sample_weights: str | None, cluster: str | None) -> Notes:
    """How the standard errors were made, if they are robust or clustered."""
    notes = Notes()
    if sample_weights:
        notes.info(STAGE, f"Weighted by '{sample_weights}', with robust errors.")
    if cluster:
        notes.info(STAGE, f"Errors are clustered by '{cluster}'.")
    return notes


def lambda_notes(names: list[str], params: np.ndarray) -> Notes:
    """A note if one of the λ at the end of `params` is above one."""
    lambdas = params[len(params) - len(names) :]
    notes = Notes()
    if high := [name for name, value in zip(names, lambdas, strict=True) if value > 1]:
        notes.warn(STAGE, f"{listing(high)} is above one: the data does not support the nest.")
    return notes
