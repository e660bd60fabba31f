"""The transition model, from a formula and a table of plots."""

from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing
from geodisagg.models.choice.nested_logit import error_notes
from geodisagg.models.choice.utilities import Nests, checked_nests, known_labels, labels
from geodisagg.models.estimates import STAGE
from geodisagg.models.formulas import (
    Covariates,
    one_response,
    refuse_collinear,
    require_columns,
    row_clusters,
    row_weights,
)
from geodisagg.models.transitions.equations import Equation, Sample, Specification
from geodisagg.models.transitions.result import TransitionResult
from geodisagg.models.transitions.shrinkage import Shrinkage


class TransitionModel:
    """The probability of each end use, given the starting use (Lubowski et al. 2006).

    A plot that starts in use s gets the utility ``V_se = x β_se + z_e γ_s`` from ending in e.
    Staying is the base: ``β_ss = 0``. A transition that no plot made has probability zero.

    Parameters
    ----------
    formula
        Such as ``"end ~ slope + rent"``, or one for each starting use in a dict.
    data
        One row for each plot. For area shares, one row for each cell, start and end, with the
        area in `sample_weights` and the cell in `cluster`.
    start
        The column of starting uses.
    irreversible
        Uses that are never left. They get no logit.
    by
        A column of strata, each of which is fitted apart.
    attributes
        The variables z that differ by end use, such as
        ``{"returns": {"crop": "crop_returns", "urban": "urban_returns"}}``. Each has one
        coefficient, and does not enter the uses that it does not list.
    nests
        End uses that are close substitutes, such as ``{"farm": ["crop", "pasture"]}``.
    sample_weights
        A column of weights. The standard errors are then robust.
    cluster
        A column within whose values the plots may be dependent.
    shrinkage
        The strength of a ridge that draws the effects of standardised terms towards zero, against
        the log-likelihood per plot that makes a transition. ``"cv"`` chooses it for each by
        holding out clusters, which should be spatial blocks. Shrunk estimates predict better, but
        are biased, which their standard errors do not show.
    extrapolate
        If false, predictions hold each term within the range that its logit was fitted to.

    Examples
    --------
    >>> import pandas as pd
    >>> from geodisagg.models import TransitionModel
    >>> plots = pd.DataFrame({"start": "forest", "end": ["forest"] * 3 + ["urban"]})
    >>> result = TransitionModel("end ~ 1", plots, irreversible=["urban"]).fit()
    >>> result.predict().iloc[0].round(2).to_dict()
    {'forest': 0.75, 'urban': 0.25}
    """

    def __init__(
        self,
        formula: str | Mapping[Hashable, str],
        data: pd.DataFrame,
        *,
        start: str = "start",
        irreversible: Iterable[Hashable] = (),
        by: str | None = None,
        attributes: Mapping[str, Mapping[Hashable, str]] | None = None,
        nests: Nests | None = None,
        sample_weights: str | None = None,
        cluster: str | None = None,
        shrinkage: Shrinkage = 0.0,
        extrapolate: bool = True,
    ) -> None:
        end = _end_column(formula)
        _check_shrinkage(shrinkage, cluster, nests)
        if not len(data):
            raise InputError("There are no plots. Give a table with a row for each.")
        if isinstance(by, list | tuple):
            raise InputError(f"by is {by!r}. Name one column, made by joining these if need be.")
        require_columns(data, [start, end, *([by] if by else [])], "plots")
        data = pd.DataFrame(data).copy()
        uses = labels(pd.concat([data[start].astype(object), data[end].astype(object)]), end)
        fixed = known_labels(() if irreversible is None else irreversible, uses, "irreversible")
        self._sample = Sample(data, start, end, by, sample_weights, uses, fixed)
        self._weights = row_weights(data, sample_weights, "plots")
        self._clusters = row_clusters(data, cluster, "plots")
        if cluster is None and sample_weights is not None:
            self._clusters = np.arange(len(data))
        self._notes = error_notes(sample_weights, cluster)

        free = ~data[start].isin(fixed).to_numpy() & (self._weights > 0)
        if not free.any():
            raise InputError(
                f"Every plot starts in an irreversible use ({listing(fixed)}), so there is "
                "nothing to fit. Check `start` and `irreversible`."
            )
        formulas = _formulas(formula, labels(data[start][free], start), uses)
        checked = _attributes(attributes or {}, data, uses), checked_nests(nests, uses)
        covariates = {}
        for right in dict.fromkeys(formulas.values()):
            starts = [use for use in formulas if formulas[use] == right]
            rows = data[free & data[start].isin(starts).to_numpy()]
            covariates[right] = terms = Covariates(right, rows, "plots")
            if not terms.names and not attributes:
                raise InputError(f"'{right.strip()}' has no terms to estimate. Add one.")
            if not shrinkage:
                refuse_collinear(terms.matrix(rows, "plots"), terms.names)
        self._specifications = {
            use: Specification(use, covariates[right], *checked, shrinkage, extrapolate)
            for use, right in formulas.items()
        }

    def fit(self) -> TransitionResult:
        """Estimate the logit of each starting use in each stratum, by maximum likelihood.

        Returns
        -------
        TransitionResult

        Examples
        --------
        >>> import pandas as pd
        >>> from geodisagg.models import TransitionModel
        >>> plots = pd.DataFrame({"start": "crop", "rent": [1] * 5 + [2] * 5})
        >>> plots["end"] = ["crop"] * 4 + ["urban"] * 4 + ["crop"] * 2
        >>> result = TransitionModel("end ~ rent", plots).fit()
        >>> result.params["crop", "urban"].round(2).to_dict()
        {'Intercept': -3.18, 'rent': 1.79}
        """
        sample, notes = self._sample, Notes(self._notes)
        reached = pd.Index(sample.plots[sample.end].tolist())
        equations: dict[tuple[Hashable, ...], Equation] = {}
        certain: dict[tuple[Hashable, ...], Hashable] = {}
        nobs = 0
        for key, group in sample.groups(sample.plots).items():
            rows, use = group[self._weights[group] > 0], key[-1]
            ends = reached[rows]
            if use in sample.irreversible:
                if left := np.count_nonzero(ends != use):
                    notes.warn(
                        STAGE,
                        f"{sample.name(key)}: irreversible, so the {left:,} of {len(rows):,} "
                        "plots that leave it are ignored.",
                    )
                continue
            nobs += len(rows)
            if ends.nunique() == 1:
                certain[key] = ends[0]
                notes.info(STAGE, f"{sample.name(key)}: every plot ends as {ends[0]}.")
            elif len(rows):
                equations[key] = Equation(
                    self._specifications[use],
                    sample.plots.iloc[rows],
                    ends,
                    self._weights[rows],
                    None if self._clusters is None else self._clusters[rows],
                )
                notes += [
                    note._replace(text=f"{sample.name(key)}: {note.text}")
                    for note in equations[key].notes
                ]
        if not equations:
            raise InputError(
                f"'{sample.start}' alone determines '{sample.end}', so there is nothing to fit. "
                "Check that the two columns hold different dates."
            )
        return TransitionResult(sample, equations, certain, nobs, notes)


def _check_shrinkage(shrinkage: object, cluster: str | None, nests: Nests | None) -> None:
    if shrinkage == "cv":
        if cluster is None:
            raise InputError(
                "shrinkage='cv' holds out clusters. Name a column of blocks in `cluster`."
            )
    elif not (isinstance(shrinkage, Real) and 0 <= float(shrinkage) < np.inf):
        raise InputError(f"shrinkage is {shrinkage!r}. Give a number from zero up, or 'cv'.")
    if shrinkage and nests:
        raise InputError("A nested logit cannot be shrunk. Leave out `nests` or `shrinkage`.")


def _end_column(formula: str | Mapping[Hashable, str]) -> str:
    formulas = [formula] if isinstance(formula, str) else formula.values()
    columns = sorted({one_response(each)[0] for each in formulas})
    if len(columns) != 1:
        raise InputError(
            f"The formulas explain {listing(columns) or 'nothing'}. "
            "Put the same column of end uses left of every '~'."
        )
    return columns[0]


def _formulas(
    formula: str | Mapping[Hashable, str], starts: pd.Index, uses: pd.Index
) -> dict[Hashable, str]:
    """The right side for each starting use."""
    if isinstance(formula, str):
        return dict.fromkeys(starts, one_response(formula)[1])
    known_labels(list(formula), uses, "The dict of formulas")
    if lacking := [use for use in starts if use not in formula]:
        raise InputError(
            f"There is no formula for plots that start as {listing(lacking)}. "
            "Add one, or list the use as irreversible."
        )
    return {use: one_response(formula[use])[1] for use in starts}


def _attributes(
    attributes: Mapping[str, Mapping[Hashable, str]], plots: pd.DataFrame, uses: pd.Index
) -> dict[str, dict[Hashable, str]]:
    for name, columns in attributes.items():
        if not isinstance(columns, Mapping):
            raise InputError(
                f"Attribute '{name}' is {columns!r}. Give a column for each end use, "
                f"as in {{{uses.tolist()[0]!r}: 'column'}}."
            )
        known_labels(list(columns), uses, f"Attribute '{name}'")
        require_columns(plots.iloc[:0], columns.values(), "plots")
    return {name: dict(columns) for name, columns in attributes.items()}
