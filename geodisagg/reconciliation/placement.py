"""Place published figures on the units of their zones."""

import pandas as pd

from geodisagg.errors import InputError, listing
from geodisagg.notes import Notes
from geodisagg.reconciliation.constraints import Total


def place_totals(
    figures: pd.DataFrame, region: pd.Series, source: str, notes: Notes
) -> list[Total]:
    """A `Total` for each known figure (zone, class, area_ha) of a region that has units."""
    units = region.groupby(region).indices
    unmatched = sorted(set(figures["zone"]) - set(units))
    bare = sorted(set(units) - set(figures["zone"]))
    if unmatched and bare:
        raise InputError(
            f"{source} has totals for {listing(unmatched)}, which are not among the regions, and "
            f"none for the regions {listing(bare)}. Check that both use the same codes."
        )
    if unmatched:
        notes.warn("totals", f"{source}: not among the regions, so unused: {listing(unmatched)}.")
    if bare:
        notes.warn("totals", f"{source} has no totals for the regions {listing(bare)}.")
    known = figures[figures["zone"].isin(units) & figures["area_ha"].notna()]
    return [
        Total(zone, name, (name,), units[zone], hectares, source=source)
        for zone, name, hectares in known[["zone", "class", "area_ha"]].to_numpy()
    ]
