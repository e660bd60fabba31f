"""Every country and year of Eurostat's crop statistics against the NUTS 2016 map, with no `relax`.

Run from the checkout:  python -m benchmarks.eurostat DATA_FOLDER [COUNTRY ... | parents]

Each study is read, matched to the map and fitted to the land as a run does it. To keep that cheap,
each NUTS 2 region is one unit that is open to all crops, and no prior is fitted.
"""

import sys
import time
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import ConflictError, InputError
from geodisagg.reconciliation import constrain
from geodisagg.totals.figures import read_figures
from geodisagg.totals.matching import Matched, match_zones, report_matches
from geodisagg.totals.placement import place_totals
from geodisagg.totals.statistics import Statistics
from geodisagg.units import ground
from geodisagg.units.settings import Regions

FILE = "as_published/estat_apro_cpshr.tsv.gz"
MAP = "europe/NUTS_RG_10M_2016_4326.geojson"
YEARS = range(2000, 2024)
PARENTS = {  # maize is in both cereals and green fodder
    "C0000 + G0000": "SWHE DWHE RYEM BARL OATS MAIZ PARI OCER OFAR",
    "I0000": "RAPE SUNF SOYA TEXT OIND TOBA",
    "R0000": "POTA SUGB ROOF",
    "UAA - K0000 - ARA99": "",  # all classes
}
OUTCOMES = ("runs", "runs, with a warning", "no figures", "levels disagree", "exceeds the land")


class WholeRegions(NamedTuple):
    """All that `place_totals` needs of the units."""

    table: pd.DataFrame
    regions: gpd.GeoSeries
    given: None = None


class Country:
    """One country's regions. `nuts` is the whole map, indexed by code."""

    def __init__(self, data: Path, nuts: gpd.GeoDataFrame, code: str) -> None:
        own = nuts[nuts["CNTR_CODE"] == code]
        self._matches: dict[frozenset[str], Matched] = {}
        self.path = data / FILE
        self.settings = Regions(path=own.reset_index(), id="NUTS_ID", where="LEVL_CODE = 2")
        self.regions = own.geometry[own["LEVL_CODE"] == 2].sort_index()
        table = {"region": self.regions.index, "area_ha": np.asarray(ground.hectares(self.regions))}
        self.units = WholeRegions(pd.DataFrame(table), self.regions)

    def settle(self, year: int, notes: Notes) -> pd.DataFrame:
        """The published and the adjusted hectares of each total."""
        regions = list(self.regions.index)
        settings = Statistics(path=self.path, preset="eurostat", year=year)
        figures = read_figures(settings, notes, regions)
        zones = frozenset(figures.table.dropna()["zone"])
        if zones not in self._matches:
            self._matches[zones] = match_zones(figures, None, self.settings, self.regions)
        matched = replace(self._matches[zones], figures=figures)
        report_matches(matched, regions, sorted(set(regions) - matched.regions), notes)
        totals, slack = place_totals([matched], self.units, notes)
        classes = [*figures.classes, OTHER]
        constraints = constrain(self.units.table["area_ha"], classes, totals, land_slack=slack)
        notes += constraints.notes
        keys = pd.MultiIndex.from_tuples([(total.zone, total.name) for total in totals])
        published = [total.area_ha for total in totals]
        return pd.DataFrame({"published": published, "adjusted": constraints.adjusted}, keys)

    def outcome(self, year: int) -> tuple[str, str]:
        notes = Notes()
        try:
            self.settle(year, notes)
        except ConflictError as error:
            on_land = "ha of land" in str(error)
            return "exceeds the land" if on_land else "levels disagree", str(error)
        except InputError as error:
            is_gap = "has no figure for" in str(error) or "no area for any class" in str(error)
            return "no figures" if is_gap else "other", str(error)
        warnings = [note.text for note in notes if note.level == "warning"]
        return "runs, with a warning" if warnings else "runs", "\n".join(warnings)


def read_map(data: Path) -> gpd.GeoDataFrame:
    nuts = gpd.read_file(data / MAP).set_index("NUTS_ID")
    return nuts[nuts["LEVL_CODE"] < 3].to_crs(3035)


def compare_with_parents(data: Path, countries: list[str]) -> pd.DataFrame:
    """The national sums of our classes, as a fraction of the parents that the file gives.

    A parent may have two measures, and the nearer counts.
    """
    file = pd.read_csv(data / FILE, sep="\t", index_col=0, dtype=str).rename(columns=str.strip)
    file = file[file.index.str.fullmatch(r"A,[^,]+,(AR|MA),[A-Z]{2}")]
    file.index = file.index.str.split(",", expand=True).droplevel(0)
    ratios = []
    for year in YEARS:
        only = {"geo": sorted(set(countries) & set(file.index.get_level_values(2)))}
        settings = Statistics(path=data / FILE, preset="eurostat", year=year, filter=only)
        figures = read_figures(settings, Notes())
        ours = figures.table.pivot(index="zone", columns="class", values="area_ha")
        theirs = 1000 * file[str(year)].str.extract(r"([\d.]+)")[0].astype(float).unstack(0)
        # The file has no tomatoes, so vegetables are known only as a group.
        every = [name for name in figures.classes if name not in ("TOMA", "OVEG")] + ["V0000_S0000"]
        for parent, classes in PARENTS.items():
            whole = theirs.eval(parent)
            own = ours.reindex(columns=classes.split() or every).sum(axis="columns", skipna=False)
            ratio = whole[whole > 5000].rdiv(own, level=1).dropna()
            nearest = ratio.iloc[np.argsort(abs(ratio - 1))].groupby(level=1).first()
            ratios += [(parent, country, year, one) for country, one in nearest.items()]
    return pd.DataFrame(ratios, columns=["parent", "country", "year", "ratio"])


def print_parents(data: Path) -> None:
    table = compare_with_parents(data, list(read_map(data)["CNTR_CODE"]))
    print("| parent | compared | median ratio | within 1% | within 5% |")
    for parent, ratio in table.groupby("parent", sort=False)["ratio"]:
        within = " | ".join(f"{(abs(ratio - 1) <= gap).mean():.0%}" for gap in (0.01, 0.05))
        print(f"| `{parent}` | {len(ratio)} | {ratio.median():.3f} | {within} |")


def sweep(data: Path, codes: list[str]) -> None:
    nuts, counts = read_map(data), Counter()
    print(f"| country | {' | '.join(OUTCOMES)} |")
    for code in codes or sorted(nuts["CNTR_CODE"].unique()):
        country, years = Country(data, nuts, code), defaultdict(list)
        for year in YEARS:
            outcome, reason = country.outcome(year)
            years[outcome].append(year)
            counts[outcome] += 1
            if reason:
                print(f"{code} {year} {outcome}: {reason}", file=sys.stderr)
        cells = [len(years[name]) for name in OUTCOMES[:3]]
        cells += [", ".join(map(str, years[name])) for name in OUTCOMES[3:]]
        print(f"| {code} | {' | '.join(map(str, cells))} |", flush=True)
    print(dict(counts), f"{time.process_time():.0f} s")


if __name__ == "__main__":
    if sys.argv[2:] == ["parents"]:
        print_parents(Path(sys.argv[1]))
    else:
        sweep(Path(sys.argv[1]), sys.argv[2:])
