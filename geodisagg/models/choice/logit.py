"""The nested logit and its derivatives, case by case, as functions of utilities and λ."""

import numpy as np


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
