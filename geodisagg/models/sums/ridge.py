"""Ridge regressions with a variance for each block of features, chosen by leaving rows out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import linalg

FEWEST_ROWS = 4
"""With fewer, leaving one out says nothing, and the variances stay where they start."""
_MOST_TUNING_ROWS = 150
_CONSTANT_VARIANCE = 100.0
# The precisions of a log variance's departure from its start: for all classes together, and each.
_SHARED_PULL, _OWN_PULL = 4.0, 1.0
_WIDEST_DEPARTURE = 6.0


@dataclass(frozen=True)
class Regression:
    """``response = design @ coefficients + error``, with a constant in the first column.

    The error's variance falls with the root of ``size``, as in Smith's (1938) law. The methods take
    the variances of the ``spans``' coefficients, followed by that of the error at size one.
    """

    design: np.ndarray
    response: np.ndarray
    size: np.ndarray
    spans: list[slice]

    def solve(self, variances: np.ndarray) -> np.ndarray:
        """The coefficients' posterior mean."""
        scale, noise, whitened = self._whitened(variances)
        response = self.response / noise
        if len(whitened) <= whitened.shape[1]:
            return scale * (whitened.T @ _solve_plus_one(whitened @ whitened.T, response))
        return scale * _solve_plus_one(whitened.T @ whitened, whitened.T @ response)

    def left_out(self, variances: np.ndarray) -> np.ndarray:
        """Each response less what the other rows predict for it."""
        _, noise, whitened = self._whitened(variances)
        inverse = _solve_plus_one(whitened @ whitened.T, np.eye(len(whitened)))
        return noise * (inverse @ (self.response / noise)) / inverse.diagonal()

    def _whitened(self, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scale = np.zeros(self.design.shape[1])
        scale[0] = _CONSTANT_VARIANCE**0.5
        for span, variance in zip(self.spans, variances, strict=False):
            scale[span] = variance**0.5
        noise = (variances[-1] / self.size**0.5) ** 0.5
        return scale, noise, self.design * scale / noise[:, None]

    def thinned(self, most: int) -> "Regression":
        """At most so many rows, of all sizes. Which they are does not depend on their order."""
        if len(self.size) <= most:
            return self
        order = np.lexsort([self.response, self.size])
        rows = order[np.linspace(0, len(order) - 1, most).round().astype(int)]
        return replace(
            self, design=self.design[rows], response=self.response[rows], size=self.size[rows]
        )


def _solve_plus_one(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    gram[np.diag_indices_from(gram)] += 1
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), right, check_finite=False)


class LeftOutLoss:
    """Minus the log density of each row under the others. Larger rows weigh more."""

    def __init__(self, regression: Regression) -> None:
        design, size = regression.design, regression.size
        grams = [design[:, span] @ design[:, span].T for span in regression.spans]
        self._parts = np.array([*grams, np.diag(size**-0.5)]).reshape(-1, len(size) ** 2)
        self._constant = _CONSTANT_VARIANCE * np.outer(design[:, 0], design[:, 0])
        self._response, self._weight = regression.response, size**0.5 / np.mean(size**0.5)

    def __call__(self, log_variances: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        variances = np.exp(log_variances)
        covariance = self._constant + (variances @ self._parts).reshape(self._constant.shape)
        inverse = np.linalg.inv(covariance)
        precision, weight = inverse.diagonal(), self._weight
        solved = inverse @ self._response
        error = solved / precision
        loss = weight @ (precision * error**2 - np.log(precision)) / 2
        by_covariance = (inverse * (weight * (1 / precision + error**2) / 2)) @ inverse
        by_covariance -= np.outer(inverse @ (weight * error), solved)
        return loss, variances * (self._parts @ by_covariance.ravel())


def choose_variances(
    regressions: Sequence[Regression], start: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Each regression's log variances. They are drawn toward each other, and all toward `start`."""
    losses = {
        k: LeftOutLoss(one.thinned(_MOST_TUNING_ROWS))
        for k, one in enumerate(regressions)
        if len(one.size) >= FEWEST_ROWS
    }
    # Given the regressions' departures, this much of their sum is best counted as shared.
    sharing = _OWN_PULL / (_SHARED_PULL + _OWN_PULL * len(regressions))

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        departures = flat.reshape(last.shape)
        gradient = _OWN_PULL * (departures - sharing * departures.sum(axis=0))
        total = np.vdot(gradient, departures) / 2
        for k, loss in losses.items():
            value, slope = loss(start + departures[k])
            total, gradient[k] = total + value, gradient[k] + slope
        return total, gradient.ravel()

    found = scipy.optimize.minimize(
        objective,
        (last - start).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_WIDEST_DEPARTURE, _WIDEST_DEPARTURE)] * last.size,
        options={"maxiter": 15},
    )
    return start + found.x.reshape(last.shape)
