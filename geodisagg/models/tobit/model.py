"""The model as the user states it."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing
from geodisagg.models.arguments import require_option
from geodisagg.models.covariates import split_formula
from geodisagg.models.tobit.estimators import fit_pairwise, fit_wongsart
from geodisagg.models.tobit.panel import Terms, panel_order, response, with_levels
from geodisagg.models.tobit.result import PanelTobitResult, Specification
from geodisagg.models.tobit.system import Equation
from geodisagg.models.weights import Weights, weight_matrix

_ESTIMATORS = {"pairwise": fit_pairwise, "wongsart": fit_wongsart}


class PanelTobit:
    """Land-use shares as two-limit Tobit equations with random effects and spatial errors.

    After Wongsart, Kim and Bateman (2021). Each share is a latent value cut off at the limits::

        y*(t) = X(t) β + exp(Z(t) α) u(t),    u(t) = ρ W u(t) + μ + v(t)

    Each equation has its own parameters, and the errors are correlated across equations.

    Parameters
    ----------
    formula
        Such as ``"arable + grass ~ rain"``. Leave one class out: it is the residual category.
    data
        One row for each unit in each period, in any order.
    unit, time
        Columns, or levels of the index.
    weights
        A libpysal Graph or W, or a .gal or .gwt file, whose ids are the values of `unit`. Rows
        are scaled to add up to one.
    scale
        The terms Z of the log standard deviation, such as ``"slope + rain"``.
    knots
        Where a variable's slope may change. ``{"rain": [400]}`` adds the term ``rain>400``,
        which is ``max(rain - 400, 0)``.
    limits
        Where the responses are censored. Either may be infinite.
    residual
        The name in predictions of the land that is left, when the limits run from zero to a finite
        total. With None, predictions are not made to add up.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        unit: str,
        time: str,
        weights: Weights,
        scale: str = "1",
        knots: Mapping[str, Sequence[float]] | None = None,
        limits: tuple[float, float] = (0.0, 1.0),
        residual: str | None = OTHER,
    ) -> None:
        names, right = split_formula(formula)
        if np.shape(limits) != (2,) or None in limits or not limits[0] < limits[1]:
            raise InputError(
                f"limits is {limits}. Give a lower and a higher number, such as (0, 1) or "
                "(0, numpy.inf)."
            )
        if limits[0] != 0 or np.isinf(limits[1]):
            residual = None
        table = with_levels(data)
        order, units = panel_order(table, unit, time)
        ordered = table.iloc[order]
        terms = Terms(right, scale, knots or {}, ordered)
        if taken := sorted({"rho", "permanence", "log_sigma"}.intersection(terms.mean_names)):
            raise InputError(f"{listing(taken)} is the name of a parameter. Rename the column.")
        X, Z = terms.matrices(ordered)
        self._equations = [
            Equation(*response(ordered, name, limits, len(X.T) + len(Z.T)), X, Z, np.zeros(len(X)))
            for name in names
        ]
        if residual in names:
            raise InputError(
                f"'{residual}' is the residual category, which has no equation. Leave it out of "
                "the formula, or give `residual` another name."
            )
        if np.allclose(sum(equation.y for equation in self._equations), limits[1], rtol=1e-4):
            raise InputError(
                f"{listing(names)} add up to {limits[1]:g} in every row, so their errors determine "
                f"each other. Leave one out of the formula, as in residual='{names[-1]}'."
            )
        matrix = weight_matrix(weights, units)
        if not matrix.nnz:
            raise InputError(
                "No unit has a neighbour, so ρ cannot be estimated. Widen the weights."
            )
        self._specification = Specification(
            names, terms, table, unit, units, matrix, limits, residual
        )

    def fit(self, method: Literal["pairwise", "wongsart"] = "pairwise") -> PanelTobitResult:
        """Estimate the system.

        Parameters
        ----------
        method
            ``"pairwise"`` takes ρ from the censored likelihood of pairs of neighbours.
            ``"wongsart"`` is the paper's four steps, in which censoring pulls ρ toward zero and
            biases the coefficients.
        """
        require_option("method", method, _ESTIMATORS)
        fits, system = _ESTIMATORS[method](self._equations, self._specification.weights)
        return PanelTobitResult(self._specification, method, fits, system)
