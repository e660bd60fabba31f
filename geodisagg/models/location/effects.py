"""How the probabilities of all places respond to the utility of one."""

from typing import Literal

import numpy as np
from scipy import sparse

Form = Literal["exact", "paper"]


def log_response(
    probability: np.ndarray, spillover: sparse.csr_array, source: int | None, form: Form
) -> np.ndarray:
    """The derivative of each ``log P`` by the ``X β`` of `source`, or else by the place's own.

    `spillover` is ``δ W``. The paper's form leaves out what passes through other places' lags.
    """
    through_lags = probability @ spillover if form == "exact" else np.zeros(len(probability))
    if source is None:
        return 1 - probability - through_lags
    received = spillover[:, [source]].toarray().ravel()
    if form == "paper":
        received *= 1 - probability
    received[source] = 1
    return received - probability[source] - through_lags[source]
