"""Say which of a quantity's figures were not met, were estimated, or look wrong."""

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import counted, listing
from geodisagg.quantities.reading import STAGE, Published

PUBLISHED, OTHER_YEARS, OTHER_ZONES = "published", "other years", "other zones"
WIDER_FIGURE = "wider figure"

_MET = 1e-6
_SUSPECT = 10  # times the usual yield
_MUCH_LAND_HA = 500  # on less, an amount may well be rounded to nothing


def report_balance(
    quantity: Published, year: int | None, balance: pd.DataFrame, parts: np.ndarray, notes: Notes
) -> None:
    """`parts` is the number of rounded figures that each published one is made of."""

    def warn(rows: pd.DataFrame, amounts: pd.Series, text: str) -> None:
        if len(rows):
            names = listing(rows["class"] + " in " + rows["zone"], most=4)
            said = text.format(counted(len(rows), "figure"), quantity.worded(amounts.sum()))
            notes.warn(STAGE, f"{quantity.name}: {said}: {names}.")

    published = balance[balance["basis"] == PUBLISHED]
    mapped = np.array([bool(figure.classes) for figure in quantity.of(year)], dtype=bool)
    landless = published[mapped & (published["land_ha"] == 0) & (published["target"] > 0)]
    warn(landless, landless["target"], "{1} have no land, and stand only in `quantity_balance`")
    off = (published["allocated"] - published["target"]).abs()
    rounding = np.where(parts > 1, quantity.step * (parts + 1) / 2, 0)
    missed = (off > _MET * published["target"] + rounding) & (published["land_ha"] > 0)
    warn(published[missed], off[missed], "finer figures, or a lack of land, leave {} off by {}")

    unknown = balance["allocated"].isna()
    warn(balance[unknown], off[:0], "no figure tells a yield, so the amounts are missing for {}")
    for basis in OTHER_YEARS, OTHER_ZONES:
        rows = balance[(balance["basis"] == basis) & ~unknown]
        warn(rows, rows["allocated"], f"the yields of {basis} stand in for {{}}, of {{}}")

    if not quantity.settings.over:
        grown = balance[balance["land_ha"] > 0]
        per_ha = grown["allocated"] / grown["land_ha"]
        usual = per_ha.where(per_ha > 0).groupby(grown["class"]).transform("median")
        meagre = (per_ha < usual / _SUSPECT) & (grown["land_ha"] > _MUCH_LAND_HA)
        odd = grown[(per_ha > _SUSPECT * usual) | meagre]
        warn(odd, odd["allocated"], f"yields are {_SUSPECT} times above or below the usual in {{}}")
