"""Italy's provinces year by year, in hectares and in tonnes, and what the years cost.

Run from the checkout:  python -m benchmarks.series DATA_FOLDER [--years YEAR ...]
"""

import argparse
import resource
import tempfile
import time
import tomllib
from contextlib import chdir
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

import geodisagg as gd
from geodisagg.errors import counted

EARLIER = 2010


def misplaced(estimate, observed):
    return (estimate - observed).abs().sum() / 2 / observed.sum()


def simple_rule(year):
    """Each province keeps its part of its region's hectares, and takes the region's yield."""
    table = pd.read_csv("series_nuts3.csv", index_col=["year", "region", "crop"]).sort_index()
    then, now = table.loc[EARLIER, "area_ha"], table.loc[year]
    then = then.reindex(now.index, fill_value=0) + 1e-9  # a new crop is shared equally
    region = [now.index.get_level_values("region").str[:4], now.index.get_level_values("crop")]
    part, totals = (
        then / then.groupby(region).transform("sum"),
        now.groupby(region).transform("sum"),
    )
    return [misplaced(part * totals[name], now[name]) for name in ("area_ha", "production_t")]


def timed_run(tables):
    """The result, and the processor seconds to run and save it."""
    start = time.process_time()
    result = gd.run(gd.Study(**tables), workers=1, cache=False)
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder)
    return result, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--years", type=int, nargs="+", help="in place of the study's seven")
    options = parser.parse_args()
    with chdir(options.data / "italy"), threadpool_limits(1):
        tables = tomllib.loads(Path("series.toml").read_text(encoding="utf-8"))
        tonnes = tables["validation"] | {"value": "production_t"}
        tables["quantities"]["production"]["validation"] = tonnes
        tables["years"] = options.years or tables["years"]
        result, seconds = timed_run(tables)
        print("| year | hectares | simple rule | tonnes | one yield a region | simple rule |")
        print("|---" * 6 + "|")
        for year in result.years:
            rows, simple = result[year].tables["quantity_validation"], simple_rule(year)
            scores = [gd.Validation(result[year].validation).misplaced, simple[0]]
            scores += [misplaced(rows[name], rows["observed"]) for name in ("allocated", "by_land")]
            print(f"| {year} | " + " | ".join(f"{one:.4f}" for one in [*scores, simple[1]]) + " |")
        years = counted(len(result.years), "year")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(f"\n{years} on {len(result.units):,} units: {seconds:.0f} s, {peak:,.0f} MB")


if __name__ == "__main__":
    main()
