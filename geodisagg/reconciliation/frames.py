"""Reconcile to a plain table of regional totals."""

import numpy as np
import pandas as pd

from geodisagg.core.batches import positions_by_code
from geodisagg.errors import InputError, counted, listing, suggestion
from geodisagg.reconciliation import checks
from geodisagg.reconciliation.feasibility import constrain
from geodisagg.reconciliation.solver import Method, Reconciled, solve
from geodisagg.totals.conflicts import Conflicts
from geodisagg.totals.placement import Total

_MET_HA = 0.005  # less than the sentence shows


def reconcile(
    prior: pd.DataFrame,
    area: pd.Series,
    totals: pd.DataFrame | pd.Series | None = None,
    *,
    region: pd.Series | None = None,
    variance: pd.DataFrame | None = None,
    method: Method = "shares",
    upper: pd.DataFrame | None = None,
    conflicts: Conflicts = "refuse",
) -> Reconciled:
    """Find the shares nearest to the prior that add up to one and meet the regions' totals.

    Every input is aligned by label, and left unchanged.

    Parameters
    ----------
    prior : pandas.DataFrame
        Units x classes, as fractions. Rows need not add up to one.
    area : pandas.Series
        Hectares, by unit.
    totals : pandas.DataFrame or pandas.Series, optional
        Hectares, regions x classes, NaN where unknown; or by class, for one region. A class with
        no total is free. With no totals at all, only adding up is imposed.
    region : pandas.Series, optional
        The region of each unit. Needed when there are totals for several.
    variance : pandas.DataFrame, optional
        The variance of each prior, ``prior (1 - prior) / area`` by default. A share with no
        variance moves only when nothing else can. Entropy does not use it.
    method : {"shares", "entropy", "auto"}
        ``"shares"`` minimises ``Σ (y - prior)² / (2 variance)``, and ``"entropy"`` minimises
        ``Σ area y log(y / prior)``. ``"auto"`` is the first when there are variances.
    upper : pandas.DataFrame, optional
        The largest share of each class in each unit.
    conflicts : {"refuse", "relax"}
        Whether totals that miss the land by more than about 1% raise `ConflictError`, or give
        way to the nearest that fit.

    Returns
    -------
    Reconciled
        The shares, and each total beside the hectares allocated.

    Examples
    --------
    >>> import pandas as pd
    >>> import geodisagg as gd
    >>> prior = pd.DataFrame({"wheat": [0.2, 0.8], "grass": [0.8, 0.2]})
    >>> area = pd.Series([100.0, 100.0])
    >>> gd.reconcile(prior, area, pd.Series({"wheat": 120.0})).shares.round(2)
       wheat  grass
    0    0.3    0.7
    1    0.9    0.1
    """
    checks.check_prior(prior)
    if method == "shares" or (method == "auto" and variance is not None):
        checks.check_fractions("prior", prior)  # to entropy, the scale is all one
    listed = [] if totals is None else _listed(totals, region, prior)
    area = checks.aligned_series("area", area, prior.index).set_axis(prior.index)
    constraints = constrain(area, prior.columns, listed, upper=upper, conflicts=conflicts)
    return solve(prior, constraints, variance=variance, method=method)


def _listed(
    totals: pd.DataFrame | pd.Series, region: pd.Series | None, prior: pd.DataFrame
) -> list[Total]:
    """One `Total` for each known cell of the table."""
    regions = None if region is None else _units_by_region(region, prior.index)
    if isinstance(totals, pd.Series):
        totals = pd.DataFrame(
            totals.to_numpy()[None], [_only_region(totals, regions)], totals.index
        )
    checks.check_type("totals", totals, pd.DataFrame)
    checks.check_unique("totals", totals.index, "regions")
    checks.check_unique("totals", totals.columns, "classes")
    if regions is None:
        if len(totals) > 1:
            raise InputError(
                f"totals has {len(totals)} regions. Pass region=, the region of each unit."
            )
        regions = dict.fromkeys(totals.index, np.arange(len(prior)))

    names, listed = list(totals.columns), []
    if unknown := [label for label in totals.index if label not in regions]:
        same_text = str(unknown[0]) in map(str, regions)
        hint = "Give both the same type." if same_text else suggestion(unknown[0], regions)
        raise InputError(f"totals has the regions {listing(unknown)}, which no unit is in. {hint}")
    if absent := [label for label in regions if label not in totals.index]:
        raise InputError(
            f"totals has no row for the regions {listing(absent)}. "
            "Add a row of NaN for a region whose totals are unknown."
        )
    for label, row in zip(totals.index, checks.numbers("totals", totals), strict=True):
        listed += [
            Total(label, name, (name,), regions[label], hectares)
            for name, hectares in zip(names, row.tolist(), strict=True)
            if not np.isnan(hectares)
        ]
    return listed


def _units_by_region(region: pd.Series, units: pd.Index) -> dict[str, np.ndarray]:
    codes, labels = pd.factorize(checks.aligned_series("region", region, units))
    if (codes < 0).any():
        raise InputError(
            f"region is missing for the units {listing(units[codes < 0])}. Give each unit one."
        )
    return dict(zip(labels, positions_by_code(codes), strict=False))


def _only_region(totals: pd.Series, regions: dict[str, np.ndarray] | None) -> object:
    if regions is None:
        return "all units" if totals.name is None else totals.name
    if len(regions) != 1:
        raise InputError(
            f"totals is a Series, which is for one region, but the units are in {len(regions)}. "
            "Give a DataFrame of regions x classes."
        )
    return next(iter(regions))


def describe_balance(balance: pd.DataFrame) -> str:
    """A total that was relaxed, or moved within its standard error, does not count as met."""
    gap = (balance["allocated_ha"] - balance["target_ha"]).abs().dropna()
    totals, moved = counted(len(gap), "total"), (gap > _MET_HA).sum()
    text = f"{totals}, all met within {gap.max():,.2f} ha."
    if moved:
        text = f"{totals}: {len(gap) - moved:,} met, {moved:,} moved by up to {gap.max():,.2f} ha."
    if unknown := len(balance) - len(gap):
        text += f" {counted(unknown, 'unknown total')} estimated."
    return text
