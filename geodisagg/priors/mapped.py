"""Complete the shares that a map gives for some of the land and some of the classes."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
import pandas as pd

from geodisagg.core.batches import in_slices
from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing
from geodisagg.io import scratch
from geodisagg.io.cells import key
from geodisagg.priors.cover import ASSUMED_ERROR, cover_prior, variance_of
from geodisagg.priors.interface import Evidence, Prior

_BY_COVER = 1e-8
"""Too little to move a share, but enough to place a class in a region where the map has none."""


def match_classes(names: Iterable[str], classes: list[str], source: str, notes: Notes) -> list[str]:
    """The study's class for each of a map's: the one of the same name, or else ``OTHER``."""
    spelling = {key(name): name for name in classes} | {name: name for name in classes}
    matched = {name: spelling.get(name) or spelling.get(key(name)) for name in names}
    if set(matched.values()) <= {None, OTHER}:
        raise InputError(
            f"{source} holds {listing(matched)}, but the study's classes are {listing(classes)}. "
            "Give them the same names."
        )
    if extra := [name for name, match in matched.items() if match is None]:
        notes.info("prior", f"Classes of {source} that join {OTHER}: {listing(extra)}.")
    return [match or OTHER for match in matched.values()]


def fill_land(
    values: pd.DataFrame, covered: pd.DataFrame, units: pd.DataFrame, source: str, notes: Notes
) -> pd.DataFrame:
    """Give land without data the map's mean on the same cover, or else its overall mean.

    ``values`` are means over the fraction ``covered`` of each unit, column by column, and zero
    where that is none.
    """
    area, cover = units["area_ha"], pd.factorize(units["cover"])[0]
    each = scratch.each_column
    if empty := [name for name, part in zip(values, each(covered), strict=True) if not part.any()]:
        raise InputError(
            f"{source} has no data for {listing(empty)} inside the regions. "
            "Check that it covers the same land, and its CRS."
        )
    gap = (area * (1 - reduce(np.minimum, each(covered)))).groupby(units["region"]).sum()
    if (share := gap.sum() / area.sum()) > 1e-9:
        (notes.warn if share > 0.02 else notes.info)(
            "prior",
            f"{source} does not cover {gap.sum():,.0f} ha ({share:.2%}), most of it in "
            f"{listing(gap[gap > 1e-6].nlargest(3).index)}. That land takes the mean of its cover.",
        )

    def filled(own: np.ndarray, part: np.ndarray) -> np.ndarray:
        sums, known = (np.bincount(cover, each * area.to_numpy()) for each in (own * part, part))
        overall = np.full(len(sums), sums.sum() / known.sum())
        typical = np.divide(sums, known, out=overall, where=known > 0)
        return own * part + typical[cover] * (1 - part)

    columns = map(filled, each(values), each(covered))
    return scratch.from_columns(columns, *values.axes)


def mapped_prior(
    shares: pd.DataFrame, classes: list[str], evidence: Evidence, source: str, notes: Notes
) -> Prior:
    """A prior from shares that add up to one, with the study's class for each column.

    Classes that they lack are taken out of ``OTHER``.
    """
    by_cover = cover_prior(evidence, evidence.preset, Notes()).shares
    held = {
        name for name, own in zip(classes, scratch.each_column(shares), strict=True) if own.any()
    }
    if lacking := [name for name in evidence.crops if name not in held]:
        notes.warn("prior", f"{source} has no {listing(lacking)}: they are placed by cover.")
    if len(evidence.points):
        notes.info("prior", f"The prior comes from {source}. The points only fill what it lacks.")
    joining = pd.DataFrame(
        {name: np.isin(classes, name) for name in by_cover}, shares.columns, dtype=float
    )

    def completed(rows: slice) -> pd.DataFrame:
        own, usual = scratch.rows_at(shares, rows) @ joining, scratch.rows_at(by_cover, rows)
        if lacking:
            rest = usual[[*lacking, OTHER]]
            own[rest.columns] = rest.mul(own[OTHER] / rest.sum(axis="columns"), axis="index")
        return (1 - _BY_COVER) * own + _BY_COVER * usual

    pieces = ((rows, completed(rows)) for rows in in_slices(*by_cover.shape))
    whole = scratch.from_rows(pieces, *by_cover.axes)
    return Prior(whole, variance_of(whole, ASSUMED_ERROR))
