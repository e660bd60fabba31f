"""How often 90% intervals hold the truth, in units and in zones, and the error that a run expects.

Run from the checkout:  python -m benchmarks.coverage [STUDY ...] [--draws N]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import geodisagg as gd
from benchmarks.accuracy_studies import STUDIES
from geodisagg.core.settings import OTHER
from geodisagg.units.apportion import apportion
from geodisagg.units.footprints import NO_UNIT

LEAST_SHARE = 0.01
SIZES = {"< 10 ha": 10, "10-100 ha": 100, "100-1,000 ha": 1000, ">= 1,000 ha": np.inf}
LEAST_HA = 10
TRUE_MAPS = {
    "truth.tif": "truth_legend.csv",
    "true_land_use_2020.tif": "true_land_use_legend.csv",
}


def true_shares(result, raster, legend):
    """Each class's fraction of the true map's cells in each unit that has any."""
    names = pd.read_csv(legend, index_col=0).iloc[:, 0]
    names = names.where(names.isin(result.classes.index), OTHER)
    with rasterio.open(raster) as source:
        if source.crs != rasterio.CRS.from_wkt(result.footprints.grid.crs):
            raise ValueError(f"{raster} is not in the CRS of the units.")
        codes = source.read(1)
        row, column = np.nonzero(np.isin(codes, names.index))
        unit = result.footprints.unit_at(*(source.transform @ (column + 0.5, row + 0.5)))
    cells = pd.DataFrame({"unit": unit, "code": codes[row, column]})[unit != NO_UNIT]
    counts = cells.value_counts().unstack(fill_value=0).T.groupby(names).sum().T
    counts = counts.reindex(columns=result.classes.index, fill_value=0)
    return counts.div(counts.sum(axis=1), axis=0)


def coverage(result, truth):
    """By unit size: where the truth lies, the intervals' width, and the error over the sd."""
    shares, sd, lower, upper = (
        table.loc[truth.index].to_numpy()
        for table in (result.shares, result.sd, *result.intervals(0.9))
    )
    counted, true = shares >= LEAST_SHARE, truth.to_numpy()
    below, above = true < lower - 1e-9, true > upper + 1e-9
    measures = {
        "covered": ~below & ~above,
        "below": below,
        "above": above,
        "width": upper - lower,
        "squared_error": (true - shares) ** 2,
        "variance": sd**2,
    }
    cases = pd.DataFrame({name: values[counted] for name, values in measures.items()})
    area = result.units.loc[truth.index, "area_ha"].to_numpy()[counted.nonzero()[0]]
    size = pd.cut(area, [0, *SIZES.values()], labels=list(SIZES), right=False)
    groups = {**dict(list(cases.groupby(size, observed=True))), "all": cases}
    table = pd.DataFrame({name: group.mean() for name, group in groups.items()}).T
    table["error / sd"] = np.sqrt(table.pop("squared_error") / table.pop("variance"))
    return table.assign(shares=[len(group) for group in groups.values()])


def agreement(result, count):
    """The draws' mean and spread against shares and sd, their totals, and their zones' coverage."""
    shares, sd = result.shares.to_numpy(), result.sd.to_numpy()
    area, region = result.units["area_ha"], result.units["region"]
    zones = result.tables["validation_zones"].set_index("zone").geometry
    regions = result.regions.set_index("region").geometry.to_crs(result.footprints.grid.crs)
    within, sums = apportion(result.footprints, region, regions, zones), []
    first, second, miss, start = 0.0, 0.0, 0.0, time.process_time()
    for draw in result.draws(count):
        change = draw - shares
        sums.append(within @ draw.mul(area, axis=0).to_numpy())
        first, second = first + change.to_numpy() / count, second + change.to_numpy() ** 2 / count
        miss = max(miss, change.mul(area, axis=0).groupby(region).sum().abs().max(axis=None))
    counted = (shares >= LEAST_SHARE) & (sd > 0)
    offset = np.sqrt(np.mean((first[counted] / sd[counted]) ** 2))
    ratio = np.sqrt(np.mean(second[counted] / sd[counted] ** 2))
    rows = result.validation.query("`class` != @OTHER and allocated_ha >= @LEAST_HA")
    cells = zones.index.get_indexer(rows["zone"]), result.classes.index.get_indexer(rows["class"])
    low, high = (end[cells] for end in np.quantile(sums, [0.05, 0.95], axis=0))
    covered = rows["observed_ha"].between(low - 0.5, high + 0.5).mean()
    return (
        f"{count} draws in {time.process_time() - start:.1f} s of CPU: their mean is {offset:.3f} "
        f"sd off (by chance alone: {count**-0.5:.3f}), their spread is {ratio:.3f} sd, and "
        f"regional areas change by at most {miss:.1g} ha. Their middle 90% "
        f"holds {covered:.1%} of the zones' figures."
    )


def zone_coverage(result):
    """The validation figures of crops estimated at 10 ha or more, against their intervals."""
    table = result.aggregate(result.tables["validation_zones"], "zone", interval=0.9)
    table = table.merge(result.validation)
    table = table[(table["class"] != OTHER) & (table["area_ha"] >= LEAST_HA)]
    # Published figures are rounded to whole hectares.
    below = table["observed_ha"] < table["low_ha"] - 0.5
    above = table["observed_ha"] > table["high_ha"] + 0.5
    width = table["high_ha"] - table["low_ha"]
    return {
        "figures": len(table),
        "covered": (~below & ~above).mean(),
        "below": below.mean(),
        "above": above.mean(),
        "width": width.sum() / table["area_ha"].sum(),
        "median width": (width / table["area_ha"]).median(),
        "expected": result.tables["expected_error"].set_index("zones")["misplaced"]["validation"],
        "real": gd.Validation(result.validation).misplaced,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), metavar="STUDY")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--draws", type=int, default=0, help="compare so many draws with the sd")
    arguments, zones = parser.parse_args(), {}
    for name in arguments.studies:
        result = gd.run(STUDIES[name].studies(arguments.data.resolve(), {})[0], workers=1)
        result = result[result.year] if result.years else result
        zones[name] = zone_coverage(result)
        print(name, pd.Series(zones[name]).round(3).to_dict(), flush=True)
        folder = (arguments.data / STUDIES[name].file).parent
        for raster, legend in TRUE_MAPS.items():
            if (folder / raster).exists():
                truth = true_shares(result, folder / raster, folder / legend)
                print(coverage(result, truth).round(3))
        if arguments.draws:
            print(agreement(result, arguments.draws))
    print(pd.DataFrame(zones).T.round(3).to_string())


if __name__ == "__main__":
    main()
