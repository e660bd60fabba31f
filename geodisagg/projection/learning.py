"""A transition model made for prediction: from observed flows, drivers and the map itself."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, counted, listing
from geodisagg.models.formulas import Covariates, require_columns
from geodisagg.models.transitions.model import TransitionModel
from geodisagg.models.transitions.result import TransitionResult
from geodisagg.models.transitions.shrinkage import Shrinkage
from geodisagg.models.weights import Weights, coordinates
from geodisagg.projection.flows import checked_flows, staying
from geodisagg.projection.land import in_order
from geodisagg.projection.surroundings import blocks, composition, neighbours
from geodisagg.reconciliation import checks

_OWN_COLUMNS = ["start", "end", "hectares", "block"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ChangeModel:
    """What `fit_transitions` returns, to be passed to `project`.

    Attributes
    ----------
    result : TransitionResult
        The logits, with their coefficients, shrinkage and summary.
    scatter : DataFrame
        Starting uses x end uses: the variance of the share that makes a transition, as a fraction
        of ``p (1 - p)``. It is one throughout if land was only seen to change whole.
    notes : Notes
        Those of the fit.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> cells = pd.DataFrame({"x": range(40), "y": 0, "before": "crop"})
    >>> after = cells["before"].mask(cells["x"] % 4 == 0, "urban")
    >>> gd.fit_transitions(gd.observed_flows(cells["before"], after, 1), cells)
    <ChangeModel: 2 uses, 1 parameter>
    """

    result: TransitionResult
    scatter: pd.DataFrame
    notes: Notes
    _weights: "Weights | None"
    _places: pd.DataFrame
    _links: sparse.csr_array

    def _neighbours(self, units: pd.DataFrame) -> sparse.csr_array:
        if self._weights is None and self._places.equals(_positions(units)):
            return self._links
        return neighbours(units, self._weights)

    def _drawn(self, rng: np.random.Generator) -> TransitionResult:
        """The logits with coefficients drawn from their sampling distribution."""
        # A use that lies in a single block has no standard errors, only its scatter.
        errors = self.result.std_errors.fillna(0).to_numpy()
        scale = np.where(errors > 0, errors, 1)
        correlation = self.result.cov_params().fillna(0).to_numpy() / np.outer(scale, scale)
        noise = rng.multivariate_normal(0 * scale, correlation, check_valid="ignore", method="eigh")
        return self.result._at(self.result.params.to_numpy() + errors * noise)

    def __repr__(self) -> str:
        sizes = counted(len(self.scatter), "use"), counted(len(self.result.params), "parameter")
        return f"<ChangeModel: {', '.join(sizes)}>"


def fit_transitions(
    flows: pd.DataFrame,
    units: pd.DataFrame,
    drivers: str | Sequence[str] = (),
    *,
    irreversible: Iterable[Hashable] = (),
    weights: "Weights | None" = None,
    shrinkage: Shrinkage = "cv",
    extrapolate: bool = False,
) -> ChangeModel:
    """Learn where land changes, for `project`.

    This is a `TransitionModel` of the drivers and of the share of each use in the unit, among its
    neighbours and further around. `project` works those shares out anew in each period.

    Parameters
    ----------
    flows : DataFrame
        Hectares by unit and starting use, with a column for each end use, as from
        `observed_flows`. Several periods of like length take a first level for the period.
    units : DataFrame or GeoDataFrame
        The drivers by unit, and a geometry or the columns ``x`` and ``y``.
    drivers : str or list of str
        The right side of a formula, such as ``"slope + log(1 + distance)"``, or columns.
    irreversible : list, optional
        Uses that are never left.
    weights : Graph, W, str or Path, optional
        Which units are neighbours. By default, the eight nearest.
    shrinkage : float or "cv"
        As in `TransitionModel`, but above zero. ``"cv"`` holds out compact blocks of units.
    extrapolate : bool
        Whether a term may act beyond the range that the fit saw.

    Returns
    -------
    ChangeModel

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> cells = pd.DataFrame({"x": range(200), "y": 0, "before": "crop"})
    >>> cells.loc[cells["x"] % 10 == 0, "before"] = "urban"
    >>> after = cells["before"].mask(cells["x"] % 10 == 1, "urban")
    >>> flows = gd.observed_flows(cells["before"], after, 1)
    >>> model = gd.fit_transitions(flows, cells, irreversible=["urban"])
    >>> gd.project(after, model, units=cells, area=pd.Series(1, cells.index), periods=[2030])
    <Projection: 200 units, 2 uses, 1 period>
    """
    flows = checked_flows("flows", flows, periods=True)
    flows = flows.loc[:, flows.columns.isin(flows.index.get_level_values(-1)) | flows.any()]
    checks.check_type("units", units, pd.DataFrame)
    in_order("units", units, flows.index.get_level_values(-2).unique())
    if shrinkage == 0:
        raise InputError("shrinkage is 0, but the shares add up to one. Give more, or 'cv'.")
    places, links = _positions(units), neighbours(units, weights)
    unit = units.index.to_flat_index().get_indexer(flows.index.get_level_values(-2))
    start = flows.index.get_level_values(-1)
    shares = _compositions(flows, unit, units.index, links)

    right = _formula(drivers, units)
    irreversible = [irreversible] if isinstance(irreversible, str) else list(irreversible or ())
    moving = ~start.isin(irreversible)
    used = Covariates(right, units.iloc[np.unique(unit[moving])], "units").variables
    if taken := [name for name in used if name in (*_OWN_COLUMNS, *shares)]:
        raise InputError(f"The model needs the names {listing(taken)}. Rename those drivers.")
    parcels = pd.DataFrame(units[used]).iloc[unit]
    parcels = parcels.assign(**{name: values.to_numpy() for name, values in shares.items()})
    parcels = parcels.assign(start=start, block=blocks(places.to_numpy())[unit])

    varies = shares.groupby(start).max() - shares.groupby(start).min() > 1e-6
    formulas = {
        use: " + ".join([f"end ~ {right}", *(f"`{name}`" for name in shares.columns[terms])])
        for use, terms in varies.iterrows()
    }
    rows, ends = np.nonzero(flows.to_numpy())
    plots = parcels.iloc[rows].assign(end=flows.columns[ends], hectares=flows.values[rows, ends])
    result = TransitionModel(
        formulas,
        plots,
        irreversible=irreversible,
        sample_weights="hectares",
        cluster="block",
        shrinkage=shrinkage,
        extrapolate=extrapolate,
    ).fit()
    return ChangeModel(
        result=result,
        scatter=_scatter(flows[moving], result.predict(parcels[moving])),
        notes=result.notes,
        _weights=weights,
        _places=places,
        _links=links,
    )


def _positions(units: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(coordinates(units), units.index)


def _formula(drivers: str | Sequence[str], units: pd.DataFrame) -> str:
    if isinstance(drivers, str):
        if "~" in drivers:
            raise InputError(f"drivers is '{drivers}'. Give only what stands right of the '~'.")
        return drivers.strip() or "1"
    require_columns(units.iloc[:0], drivers, "units")
    if awkward := [name for name in drivers if not isinstance(name, str) or "`" in name]:
        raise InputError(f"Rename the drivers {listing(awkward)}: names are text without a `.")
    return " + ".join(["1", *(f"`{name}`" for name in drivers)])


def _compositions(
    flows: pd.DataFrame, unit: np.ndarray, units: pd.Index, links: sparse.csr_array
) -> pd.DataFrame:
    """For each row of the flows, from the map that its period starts with."""
    use, land = staying(flows).argmax(axis=1), flows.to_numpy().sum(axis=1)
    period = flows.index.codes[0] if flows.index.nlevels == 3 else np.zeros(len(flows))
    parts = []
    for rows in pd.Series(period).groupby(period).indices.values():
        areas = np.zeros((len(units), flows.shape[1]))
        areas[unit[rows], use[rows]] = land[rows]
        terms = composition(pd.DataFrame(areas, columns=flows.columns), flows.columns, links)
        parts.append(terms.iloc[unit[rows]].set_axis(rows))
    return pd.concat(parts).sort_index()


def _scatter(flows: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
    uses, start = flows.columns, flows.index.get_level_values(-1)
    if (np.count_nonzero(flows, axis=1) == 1).all():
        return pd.DataFrame(1.0, uses, uses)
    land, expected = flows.to_numpy().sum(axis=1, keepdims=True), predicted[uses].to_numpy()
    found = ((flows - land * expected) ** 2 / land).groupby(start).sum()
    most = pd.DataFrame(land * expected * (1 - expected), columns=uses).groupby(start).sum()
    # A transition that was never seen scatters like all of them together.
    pooled = found.to_numpy().sum() / most.to_numpy().sum()
    return (found / most).reindex(uses).fillna(pooled).clip(1e-9, 0.99)
