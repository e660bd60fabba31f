"""Complete the shares that a map gives for some of the land and some of the classes."""

from collections.abc import Iterable

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import InputError, listing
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

    ``values`` are means over the fraction ``covered`` of each unit, column by column.
    """
    area, cover = units["area_ha"], units["cover"]
    known = covered.mul(area, axis="index")
    if empty := list(known.columns[known.sum() == 0]):
        raise InputError(
            f"{source} has no data for {listing(empty)} inside the regions. "
            "Check that it covers the same land, and its CRS."
        )
    sums = values.fillna(0) * known
    typical = sums.groupby(cover).transform("sum") / known.groupby(cover).transform("sum")
    gap = (area * (1 - covered.min(axis="columns"))).groupby(units["region"]).sum()
    if (share := gap.sum() / area.sum()) > 1e-9:
        (notes.warn if share > 0.02 else notes.info)(
            "prior",
            f"{source} does not cover {gap.sum():,.0f} ha ({share:.2%}), most of it in "
            f"{listing(gap[gap > 1e-6].nlargest(3).index)}. That land takes the mean of its cover.",
        )
    return values.fillna(0) * covered + typical.fillna(sums.sum() / known.sum()) * (1 - covered)


def mapped_prior(shares: pd.DataFrame, evidence: Evidence, source: str, notes: Notes) -> Prior:
    """A prior from shares that add up to one. Classes that they lack are taken out of ``OTHER``."""
    by_cover = cover_prior(evidence, evidence.preset, Notes()).shares
    shares = shares.T.groupby(level=0).sum().T.reindex(columns=evidence.classes, fill_value=0.0)
    if lacking := [name for name in evidence.classes[:-1] if not shares[name].any()]:
        notes.warn("prior", f"{source} has no {listing(lacking)}: they are placed by cover.")
        rest = by_cover[[*lacking, OTHER]]
        shares[rest.columns] = rest.mul(shares[OTHER] / rest.sum(axis="columns"), axis="index")
    if len(evidence.points):
        notes.info("prior", f"The prior comes from {source}. The points only fill what it lacks.")
    shares = (1 - _BY_COVER) * shares + _BY_COVER * by_cover
    return Prior(shares, variance_of(shares, ASSUMED_ERROR))
