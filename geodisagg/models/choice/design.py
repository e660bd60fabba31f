"""Utilities that are linear in their coefficients, and the chain rule through them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from geodisagg.models.choice.logit import NestedLogit

_LEAST_OWN_VARIATION = 1e-12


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
