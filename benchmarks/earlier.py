"""Earlier figures against simply carrying each zone's part forward, on two published series.

Run from the checkout:  python -m benchmarks.earlier DATA_FOLDER

The model is each zone's land alone, so this scores `priors.ageing` and nothing else. Its constants
were chosen on the rows marked "design", which leave out Italy, and Brazil's 2006 and 2015.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.priors.ageing import Places, carry

ANNUAL = "C1110 C1120 C1200 C1300 C1410 C1500 C1600 C2000 P0000 R1000 R2000"
ANNUAL += " I1110 I1120 I1130 G2000 G3000"
PERMANENT = "O1000 W1000 F0000 T0000"
DESIGN = [(2003, 2010), (2003, 2012), (2004, 2013), (2004, 2014), (2005, 2011), (2007, 2010)]
DESIGN += [(2007, 2014), (2008, 2014), (2012, 2013), (2013, 2005)]


class Panel(NamedTuple):
    hectares: dict[int, np.ndarray]
    places: Places
    permanent: np.ndarray


def places_of(zones: gpd.GeoSeries, regions: pd.Series | pd.Index) -> Places:
    centres = zones.centroid.get_coordinates().to_numpy()
    return Places(zones.area.to_numpy() / 1e4, centres, pd.factorize(regions)[0])


def brazil(data: Path) -> Panel:
    """Municipalities within states."""
    zones = gpd.read_file(data / "brazil/municipalities.gpkg").to_crs("ESRI:102033")
    table = pd.read_csv(data / "brazil/planted_area_ha.csv", index_col=["year", "municipality"])
    table, ids = table.drop(columns="area_ha"), zones["municipality"].astype(int)
    hectares = {year: table.loc[year].loc[ids].to_numpy(float) for year in range(2003, 2016)}
    return Panel(hectares, places_of(zones.make_valid(), zones["state"]), np.zeros(9, dtype=bool))


def europe(data: Path) -> Panel:
    """NUTS 2 regions within the countries that have four or more, without Italy."""
    zones = gpd.read_file(data / "europe/NUTS_RG_10M_2016_4326.geojson", where="LEVL_CODE = 2")
    zones = zones.set_index("NUTS_ID").to_crs(3035).geometry
    cells = pd.read_csv(data / "as_published/estat_apro_cpshr.tsv.gz", sep="\t", dtype=str)
    crop, measure, geo = (cells.iloc[:, 0].str.split(",").str[k] for k in (1, 2, 3))
    crops = f"{ANNUAL} {PERMANENT}".split()
    kept = crop.isin(crops) & measure.isin(["AR", "MA"]) & geo.isin(zones.index)
    kept &= ~geo.str.startswith(("IT", "FRY"))
    table = (
        cells[kept].iloc[:, 1:].apply(lambda year: year.str.extract(r"([\d.]+)")[0].astype(float))
    )
    table = 1000 * table.rename(columns=int).groupby([geo[kept], crop[kept]]).first()
    ids = table.index.unique(0)
    ids = ids[ids.str[:2].map(ids.str[:2].value_counts()) >= 4]
    hectares = {
        year: table[year].unstack().reindex(index=ids, columns=crops).to_numpy() for year in table
    }
    return Panel(hectares, places_of(zones[ids], ids.str[:2]), np.isin(crops, PERMANENT.split()))


def sums(panel: Panel, years: list[int], target: int) -> np.ndarray:
    """What the scores are made of, over the cells known in the target and the last of `years`."""
    places, truth = panel.places, panel.hectares[target]
    figures = np.array([panel.hectares[year] for year in years])
    known = ~np.isnan(figures[-1] + truth)
    known &= places.of_region(1.0 * known) >= 3
    figures, truth = np.where(known, figures, np.nan), np.where(known, truth, 0)
    land, totals = known * places.land[:, None], places.by_region(truth)
    found = carry(figures, np.array(years), target, land, places, totals, panel.permanent)
    by_area, forward, ours = (
        abs(places.parts(np.where(known, one, 0) + 1e-9 * land) * places.of_region(truth) - truth)
        for one in (land, figures[-1], found.hectares)
    )
    judged = known & (found.hectares >= 10)
    covered = (ours <= 1.645 * found.sd)[judged]
    return np.array(
        [
            *(one.sum() / 2 for one in (by_area, forward, ours)),
            truth.sum(),
            covered.sum(),
            judged.sum(),
        ]
    )


def main(data: Path) -> None:
    states, countries = brazil(data), europe(data)
    pairs = [([year], year + age) for age in (1, 3, 6, 10) for year in range(2001, 2023 - age, 3)]
    rows = {
        "Europe, 1 to 10 years (design)": (countries, pairs),
        "Brazil, 1 to 10 years (design)": (states, [([a], b) for a, b in DESIGN]),
        "Brazil, 2006 to 2015": (states, [([2006], 2015)]),
        "Brazil, 2003-2006 to 2015": (states, [([2003, 2004, 2005, 2006], 2015)]),
        "Brazil, 2006 to 2010": (states, [([2006], 2010)]),
        "Brazil, 2006 and 2015 to 2010": (states, [([2015, 2006], 2010)]),
    }
    print("| series | by area | carried forward | geodisagg | within 1.645 sd |")
    print("|---|---|---|---|---|")
    for name, (panel, cases) in rows.items():
        *missed, hectares, covered, judged = sum(sums(panel, *case) for case in cases)
        scores = " | ".join(f"{one / hectares:.3f}" for one in missed)
        print(f"| {name} | {scores} | {covered / judged:.0%} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
