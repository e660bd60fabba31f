"""The panel Tobit, from a formula and a table of units by periods."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing, require_option
from geodisagg.models.formulas import split_formula
from geodisagg.models.tobit.estimators import fit_pairwise, fit_wongsart
from geodisagg.models.tobit.panel import (
    Specification,
    Terms,
    panel_cells,
    with_covariates,
    with_levels,
)
from geodisagg.models.tobit.result import PanelTobitResult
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
        At most one row for each unit in each period, in any order. Rows may be absent and shares
        missing. A row with a missing covariate is left out, with a note.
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

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from geodisagg.models import PanelTobit, spatial_weights
    >>> rng = np.random.default_rng(0)
    >>> cells = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).rename_axis("cell")
    >>> panel = pd.concat([cells.assign(year=year) for year in range(3)])
    >>> panel["rain"], noise = rng.random(240), rng.normal(0, 0.1, 240)
    >>> panel["grass"] = (0.6 * panel["rain"] - 0.2 + 0.2 * panel["x"] + noise).clip(0, 1)
    >>> graph = spatial_weights(cells, "nearest", k=4)
    >>> model = PanelTobit("grass ~ rain", panel, unit="cell", time="year", weights=graph)
    >>> model.fit().params["grass"][["Intercept", "rain"]].round(1).to_dict()
    {'Intercept': -0.1, 'rain': 0.6}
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
        notes, scale = Notes(), scale.strip().removeprefix("~")
        table = with_covariates(with_levels(data), [right, scale], knots or {}, notes)
        cells, periods, units = panel_cells(table, unit, time)
        terms = Terms(right, scale, knots or {}, table.iloc[np.argsort(cells)])
        if taken := sorted({"rho", "permanence", "log_sigma"}.intersection(terms.mean_names)):
            raise InputError(f"{listing(taken)} is the name of a parameter. Rename the column.")
        if residual in names:
            raise InputError(
                f"'{residual}' is the residual category, which has no equation. Leave it out of "
                "the formula, or give `residual` another name."
            )
        matrix = weight_matrix(weights, units)
        if not matrix.nnz:
            raise InputError(
                "No unit has a neighbour, so ρ cannot be estimated. Widen the weights."
            )
        self._specification = Specification(
            names, terms, table, cells, unit, units, time, periods, matrix, limits, residual, notes
        )
        self._equations = self._specification.equations()
        sums = np.sum([equation.y for equation in self._equations], axis=0)
        sums = sums[~np.isnan(sums)]
        if len(sums) and np.allclose(sums, limits[1], rtol=1e-4):
            raise InputError(
                f"{listing(names)} add up to {limits[1]:g} in every row, so their errors determine "
                f"each other. Leave one out of the formula, as in residual='{names[-1]}'."
            )

    def fit(self, method: Literal["pairwise", "wongsart"] = "pairwise") -> PanelTobitResult:
        """Estimate the system.

        Parameters
        ----------
        method
            ``"pairwise"`` takes ρ from the censored likelihood of pairs of neighbours.
            ``"wongsart"`` is the paper's four steps, in which censoring pulls ρ toward zero and
            biases the coefficients. It needs a balanced panel.

        Returns
        -------
        PanelTobitResult

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> from geodisagg.models import PanelTobit, spatial_weights
        >>> rng = np.random.default_rng(0)
        >>> cells = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).rename_axis("cell")
        >>> panel = pd.concat([cells.assign(year=year) for year in range(3)])
        >>> panel["rain"], noise = rng.random(240), rng.normal(0, 0.1, 240)
        >>> panel["grass"] = (0.6 * panel["rain"] - 0.2 + 0.2 * panel["x"] + noise).clip(0, 1)
        >>> graph = spatial_weights(cells, "nearest", k=4)
        >>> model = PanelTobit("grass ~ rain", panel, unit="cell", time="year", weights=graph)
        >>> model.fit("wongsart")
        <Spatial panel Tobit (wongsart): 5 parameters, 240 observations>
        """
        require_option("method", method, _ESTIMATORS)
        fits, system = _ESTIMATORS[method](self._equations, self._specification.weights)
        return PanelTobitResult(self._specification, method, fits, system)
