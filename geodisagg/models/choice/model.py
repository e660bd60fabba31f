"""The discrete choice model, from a formula and a long table."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.models.choice.nested_logit import error_notes, estimate
from geodisagg.models.choice.result import ChoiceResult
from geodisagg.models.choice.utilities import Cases, Nests, Utilities, known_labels, labels
from geodisagg.models.estimates import STAGE
from geodisagg.models.formulas import (
    numbers,
    one_response,
    require_columns,
    row_clusters,
    row_weights,
)


class DiscreteChoice:
    """The choice of one alternative by each case, as a multinomial or nested logit (Train 2009).

    Case n gets the utility ``V_nj = z_nj γ + x_n β_j`` from alternative j. The fit maximises
    ``Σ_n w_n log P_n,chosen``, where ``P_nj = exp(V_nj / λ_m - I_m) exp(λ_m I_m) / Σ_k
    exp(λ_k I_k)`` and ``I_m`` is the log-sum of ``V / λ_m`` in j's nest. Without nests λ is one.

    Parameters
    ----------
    formula
        ``"choice ~ z | x"``. The response is one in the chosen row and zero in the others. Terms
        z have one coefficient; terms x, which describe the case, have one for each alternative.
        The intercept of the last part gives each alternative a constant; ``0 +`` removes it.
    data
        One row for each case and each alternative that is open to it.
    case, alternative
        The columns that identify them.
    base
        The alternative whose β is zero. By default the first in sorted order.
    nests
        Alternatives that are close substitutes, by the nest's name. A nest of one has no λ.
    sample_weights
        A column with each case's weight. The standard errors are then robust.
    cluster
        A column within whose values the cases may be dependent.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import DiscreteChoice
    >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["rye", "oats"] * 3})
    >>> data["sown"] = [1, 0, 1, 0, 0, 1]
    >>> model = DiscreteChoice("sown ~ 1", data, case="farm", alternative="crop")
    >>> model.fit().params.round(3).to_dict()
    {'Intercept[rye]': 0.693}
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        case: str,
        alternative: str,
        base: Hashable | None = None,
        nests: Nests | None = None,
        sample_weights: str | None = None,
        cluster: str | None = None,
    ) -> None:
        response, right = one_response(formula)
        require_columns(data, [case, alternative], "data")
        data = pd.DataFrame(data).copy()
        self._alternatives = known = labels(data[alternative], alternative)
        self._cases = cases = Cases(data, case, known)
        if not (cases.available.sum(axis=1) > 1).any():
            raise InputError(
                f"No '{case}' has more than one '{alternative}'. Give a row for each alternative "
                "of each case, chosen or not."
            )
        weights = cases.constant(row_weights(data, sample_weights, "data"), f"'{sample_weights}'")
        self._chosen = _choices(cases, response) * weights[:, None]
        self._clusters = None if sample_weights is None else np.arange(len(weights))
        if (clusters := row_clusters(data, cluster, "data")) is not None:
            self._clusters = cases.constant(clusters, f"'{cluster}'")
        self._sample_weights, self._notes = sample_weights, error_notes(sample_weights, cluster)

        place = 0 if base is None else known.get_loc(known_labels([base], known, "base")[0])
        self._utilities = utilities = Utilities(right, data, known, place, nests)
        self._design = utilities.design(cases)
        # Constants come last, so that they are dropped if the user has dummies for them.
        order = np.argsort(utilities.constants, kind="stable")
        self._identified = self._design.identified(weights, order)
        names = np.array(utilities.names)
        if (unidentified := ~self._identified & ~utilities.constants).any():
            raise InputError(
                f"{listing(names[unidentified])}: the same for all alternatives of a case, or a "
                "combination of earlier terms, so no coefficient can be estimated. Remove it, or "
                "put a variable that describes the case right of a '|', as in 'cost | income'."
            )
        if not self._identified.all():
            self._notes.info(STAGE, f"Implied by other terms: {listing(names[~self._identified])}.")

    def fit(self) -> ChoiceResult:
        """Estimate the model by maximum likelihood.

        Returns
        -------
        ChoiceResult

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import DiscreteChoice
        >>> data = pd.DataFrame({"farm": [1, 1, 2, 2, 3, 3], "crop": ["oats", "rye"] * 3})
        >>> data["cost"], data["sown"] = [1, 2, 2, 1, 1, 2], [1, 0, 0, 1, 0, 1]
        >>> result = DiscreteChoice("sown ~ 0 + cost", data, case="farm", alternative="crop").fit()
        >>> result.params.round(3).to_dict()
        {'cost': -0.693}
        """
        return ChoiceResult(
            estimate(self._design, self._chosen, self._identified, self._clusters),
            self._utilities,
            self._cases,
            self._alternatives,
            sample_weights=self._sample_weights,
            nobs=int(self._chosen.any(axis=1).sum()),
            notes=self._notes,
        )


def _choices(cases: Cases, response: str) -> np.ndarray:
    values = numbers(cases.table, response, "data")
    if (odd := ~np.isin(values, (0, 1))).any():
        raise InputError(
            f"'{response}' holds {listing(np.unique(values[odd]), 3)}. "
            "Write 1 in the chosen row of each case and 0 in the others."
        )
    chosen = cases.spread(values)
    if (bad := chosen.sum(axis=1) != 1).any():
        raise InputError(
            f"Cases {listing(cases.ids[bad])} choose no alternative, or several. "
            f"'{response}' must be 1 in exactly one row of each case."
        )
    return chosen
