"""Forecasts against the totals before they are imposed: Table 3 of Kempen et al. (2005)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError
from geodisagg.priors.interface import Evidence
from geodisagg.totals.placement import Total


def survey_shares(evidence: Evidence, unit_ids: pd.Index) -> pd.DataFrame:
    """For every unit, each class's weighted fraction of its region's points.

    Missing in a region with no point. The units that the evidence leaves out hold only ``OTHER``.
    """
    points = evidence.points
    weights = points.groupby(["region", "class"])["weight"].sum().unstack(fill_value=0.0)
    weights = weights.reindex(columns=evidence.classes, fill_value=0.0)
    fractions = weights.div(weights.sum(axis=1), axis=0).reindex(evidence.units["region"])
    shares = fractions.set_axis(evidence.units.index).reindex(unit_ids, fill_value=0.0)
    shares.loc[~unit_ids.isin(evidence.units.index), OTHER] = 1.0
    return shares


def regional_r2(
    forecasts: Mapping[str, pd.DataFrame], units: pd.DataFrame, totals: Sequence[Total]
) -> pd.DataFrame:
    """For each class or group, ``1 - Σ (forecast - total)² / Σ (total - mean)²`` across regions.

    Parameters
    ----------
    forecasts
        Shares, units x classes, by name. A region that any of them lacks is left out of all.
    units
        ``region`` and ``area_ha``, in the order that the totals' positions refer to.
    totals
        Only those whose zone is exactly one region are used.
    """
    region = units["region"].to_numpy()
    sizes = units["region"].value_counts().to_dict()
    regional = [
        total
        for total in totals
        if len(total.units)
        and len(total.units) == sizes[region[total.units[0]]]
        and (region[total.units] == region[total.units[0]]).all()
    ]
    # A region can be published again under the code of a coarser level.
    regional = list({(region[total.units[0]], total.name): total for total in regional}.values())
    if not regional:
        raise InputError("The study has no totals for its regions. Add them under [totals].")

    observed = pd.Series([total.area_ha for total in regional])
    errors = pd.DataFrame(index=observed.index)
    for name, shares in forecasts.items():
        hectares = shares.loc[units.index].to_numpy() * units["area_ha"].to_numpy()[:, None]
        cells = (np.ix_(total.units, shares.columns.isin(total.classes)) for total in regional)
        errors[name] = [hectares[own].sum() for own in cells] - observed
    known = errors.notna().all(axis=1)
    names = pd.Series([total.name for total in regional], name="class")
    by_class = observed.where(known).groupby(names, sort=False)
    spread = by_class.var(ddof=0)
    squared = (errors.where(known, axis=0) ** 2).groupby(names, sort=False).mean()
    table = 1 - squared.div(spread.where(spread > 0), axis=0)
    return pd.concat([by_class.count().rename("regions"), table], axis=1)
