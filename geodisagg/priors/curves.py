"""How a prior's shares respond to each layer, as in Figures 5 to 7 of Kempen et al. (2005)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, suggestion
from geodisagg.io import scratch
from geodisagg.priors.interface import Evidence, Prior

_STEPS = 9
_AVERAGE_STEPS = 33
_MOST_COVERS = 4
_ROW_BUDGET = 50_000
_KEYS = ["region", "cover", "area_ha", "layer", "value"]
_PREFIX = "share_"


def response_curves(evidence: Evidence, prior: Prior) -> pd.DataFrame:
    """The prior of a typical unit of each region's main crop covers, as one layer varies.

    Returns
    -------
    DataFrame
        ``region``, ``cover``, ``area_ha`` (of that cover in that region), ``layer``, ``value`` and
        each class's ``share_X``, scaled to add up to one. Empty if the prior cannot predict or
        no layer is numeric.
    """
    numeric = list(evidence.unit_layers.select_dtypes("number"))
    if prior.predict is None or not numeric:
        columns = [*_KEYS, *(_PREFIX + name for name in evidence.classes)]
        return pd.DataFrame(columns=columns, dtype=float).astype({"region": str, "layer": str})

    units, layers = evidence.units, evidence.unit_layers.astype(dict.fromkeys(numeric, float))
    strata = _main_covers(units, prior.shares, len(numeric))
    area, values = units["area_ha"].to_numpy(), layers[numeric].to_numpy()
    places = units[["x", "y"]].to_numpy()
    central = [rows[_central(places[rows], area[rows])] for rows in strata]
    typical = pd.DataFrame({name: _typical(layers[name], area, strata) for name in layers})

    ranges = [np.linspace(values[rows].min(0), values[rows].max(0), _STEPS).T for rows in strata]
    grid = pd.MultiIndex.from_product([range(len(strata)), numeric, range(_STEPS)])
    steps = grid.droplevel(2).to_frame(index=False, name=["stratum", "layer"])
    steps = steps.assign(value=np.ravel(ranges)).drop_duplicates(ignore_index=True)
    imagined = units.iloc[central].iloc[steps["stratum"]].reset_index(drop=True)
    varied = typical.iloc[steps["stratum"]].reset_index(drop=True)
    for name in numeric:
        varied[name] = varied[name].mask(steps["layer"] == name, steps["value"])

    shares = prior.predict(imagined, varied)[evidence.classes]
    hectares = np.array([area[rows].sum() for rows in strata])[steps["stratum"]]
    keys = imagined[["region", "cover"]].assign(area_ha=hectares).join(steps[["layer", "value"]])
    return keys.join(shares.div(shares.sum(axis=1), axis=0).add_prefix(_PREFIX))


def select_curve(
    table: pd.DataFrame, layer: str, region: str | None = None, cover: Hashable | None = None
) -> pd.DataFrame:
    """One curve from the table of `response_curves`: the layer's values x classes.

    With no region or no cover, the curves of all of them are averaged by area. Each then keeps
    its last shares beyond its own range, so the same land stands behind every value.
    """
    if table.empty:
        raise InputError("There are no response curves: the prior depends on no numeric layer.")
    where = ""
    for column, wanted in ("layer", layer), ("region", region), ("cover", cover):
        if wanted is None and column != "layer":
            continue
        names = table[column].astype(str)
        if not (names == str(wanted)).any():
            raise InputError(
                f"The {column} '{wanted}' has no response curve{where}. Curves are kept for "
                "numeric layers on each region's main crop covers. "
                + suggestion(wanted, names.unique())
            )
        table = table[names == str(wanted)]
        where = f" in {wanted}" if column == "region" else where

    columns = [name for name in table.columns if name.startswith(_PREFIX)]
    table = table.sort_values("value")
    known, area, shares = (
        table[key].to_numpy(dtype=float) for key in ("value", "area_ha", columns)
    )
    values = np.unique(known)
    if len(values) > _AVERAGE_STEPS:
        values = np.linspace(values[0], values[-1], _AVERAGE_STEPS)
    curves = list(table.groupby(["region", "cover"]).indices.values())
    sizes, rows = np.array([len(own) for own in curves]), np.concatenate(curves)
    part, step = np.modf([np.interp(values, known[own], np.arange(len(own))) for own in curves])
    first = sizes.cumsum() - sizes
    below, land = step.astype(int) + first[:, None], area[rows[first], None]
    ends = rows[np.vstack([below, below + (part > 0)])]
    weights = np.vstack([land * (1 - part), land * part]) / land.sum()
    places = np.tile(np.arange(len(values)), len(ends)), ends.ravel()
    means = sparse.coo_array((weights.ravel(), places), (len(values), len(table))) @ shares
    classes = [name.removeprefix(_PREFIX) for name in columns]
    return pd.DataFrame(means, pd.Index(values, name=layer), classes)


def _main_covers(units: pd.DataFrame, shares: pd.DataFrame, layer_count: int) -> list[np.ndarray]:
    """The rows of each region's covers with the most cropland, as many as the budget allows."""
    rest = pd.concat([part[OTHER] / part.sum(axis=1) for _, part in scratch.by_rows(shares)])
    cropland = units["area_ha"] * (1 - rest.loc[units.index])
    strata = cropland.groupby([units["region"], units["cover"]], observed=True)
    affordable = _ROW_BUDGET // (units["region"].nunique() * layer_count * _STEPS)
    ranks = strata.sum().groupby(level=0).rank(method="first", ascending=False)
    kept = ranks.index[ranks <= np.clip(affordable, 1, _MOST_COVERS)]
    return [strata.indices[pair] for pair in kept]


def _central(places: np.ndarray, area: np.ndarray) -> int:
    """The place nearest the centre of gravity, which may itself lie outside the region."""
    return int(np.linalg.norm(places - np.average(places, axis=0, weights=area), axis=1).argmin())


def _typical(layer: pd.Series, area: np.ndarray, strata: list[np.ndarray]) -> pd.Series:
    """For each stratum, the mean by area, or the category with the most land."""
    if isinstance(layer.dtype, pd.CategoricalDtype):
        codes = layer.cat.codes.to_numpy()
        most = [np.bincount(codes[rows], area[rows]).argmax() for rows in strata]
        return pd.Series(layer.cat.categories[most], dtype=layer.dtype)
    values = layer.to_numpy()
    return pd.Series([np.average(values[rows], weights=area[rows]) for rows in strata])
