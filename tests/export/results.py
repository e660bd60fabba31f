"""Small synthetic results, and a strict comparison of two."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geodisagg.core.notes import Note, Notes
from geodisagg.export.years import YearStore, YearTables, stacked
from geodisagg.result import Result
from geodisagg.units.footprints import Footprints
from geodisagg.units.grid import Grid

WEST, NORTH, CELL = 4_300_000.0, 2_400_000.0, 1000.0
AWKWARD_CLASSES = ["blé dur", 'say "hay"', "l'orge", "Rye", "RYE", "<a>&b;--", "OTHER"]
CATTLE = "l'élevage | <b>"
AWKWARD_LAYERS = ["fid", "geom", "sand", "SAND", "sand_2", "Region"]


def make_result(classes=("SWHE", "OLIV", "OTHER"), layers=("slope",), side=4):
    """A square of one-cell units, in which the classes take turns to dominate."""
    count, classes = side * side, list(classes)
    row, column = np.divmod(np.arange(count), side)
    ids = np.arange(1, count + 1)
    x, y = WEST + column * CELL, NORTH - row * CELL
    cells = shapely.box(x, y - CELL, x + CELL, y)
    dominant = np.arange(count) % len(classes)
    shares = (1 + np.eye(len(classes))[dominant]) / (1 + len(classes))

    table = {"unit_id": ids, "region": np.where(row, "01", "NA"), "cover": 211, "area_ha": 100.0}
    table |= {layer: (ids + number) / 7 for number, layer in enumerate(layers)}
    table["dominant"] = np.array(classes)[dominant]
    for name, share in zip(classes, shares.T, strict=True):
        table |= {f"share_{name}": share, f"prior_{name}": share / 2, f"sd_{name}": share / 9}
    units = gpd.GeoDataFrame(table, ids, geometry=shapely.multipolygons(cells[:, None]), crs=3035)

    grid = Grid(CRS(3035).to_wkt(), WEST, NORTH, CELL, CELL, side, side)
    totals = pd.DataFrame({"zone": "01", "class": classes, "allocated_ha": 100 / 3})
    return Result(
        name="Synthetic",
        units=units,
        footprints=Footprints(grid, np.column_stack([row, column, column + 1, ids]).astype("i4")),
        classes=pd.DataFrame(
            {"label": [f"Land of {name}" for name in classes], "group": "crops"},
            pd.Index(classes, name="class"),
        ).assign(colour=["#e6b800"] + [None] * (len(classes) - 1)),
        layers=list(layers),
        balance=totals.assign(target_ha=33.0),
        regions=gpd.GeoDataFrame(
            {"region": ["NA", "01"]}, geometry=[cells[0], units.geometry.iloc[-1]], crs=3035
        ),
        points=gpd.GeoDataFrame(
            {"class": [classes[0], None], "unit_id": pd.array([1, None], "Int64")},
            geometry=[cells[0].centroid, None],
            crs=3035,
        ),
        coefficients=pd.DataFrame({"class": classes, "term": "slope", "estimate": -0.25}),
        validation=totals.assign(observed_ha=30.0, by_area_ha=np.nan),
        tables={"scores": pd.DataFrame({"r2": 0.5}, pd.Index(classes, name="class"))},
        notes=Notes([Note("warning", "points", "1 point has no position, près d'ici.")]),
        settings={"units": {"tile": 1000.0, "crs": None}, "exclude": [111, 112]},
        checksums={"cover.tif": "sha256:00ff"},
    )


def with_amounts(one, year=None):
    """The first class yields 2 t/ha in the west to 5 in the east. Cattle graze the first row."""
    units, name = one.units, one.classes.index[0]
    per_ha, land = 2.0 + np.arange(len(units)) % 4, units["area_ha"] * one.shares[name]
    production = {
        "quantity": "production",
        "class": name,
        "amount": per_ha * land,
        "per_ha": per_ha,
    }
    cattle = {"quantity": CATTLE, "class": CATTLE, "amount": 50.0, "per_ha": 0.5}
    rows = [pd.DataFrame(production), pd.DataFrame(cattle, units.index[:4])]
    amounts = pd.concat(rows).rename_axis("unit_id").reset_index()
    amounts.insert(1, "year", pd.array([year] * len(amounts), "Int64"))
    quantities = pd.DataFrame({"name": ["production", CATTLE], "unit": ["t", "head"]})
    tables, points = one.tables | {"quantities": quantities}, one.points.assign(dropped=None)
    return replace(one, year_amounts=amounts, tables=tables, points=points)


def make_series(classes=("SWHE", "OLIV", "OTHER"), years=(2015, 2016, 2017)):
    """Each year, every unit takes the shares of the one before it. Production grows by a tenth."""
    base, store = make_result(classes), YearStore()
    changing = base.units.filter(regex="^(dominant|share_|prior_|sd_)")
    for step, year in enumerate(years):
        columns = changing.iloc[np.roll(np.arange(16), step)].set_axis(changing.index)
        units = base.units.copy()
        units[list(columns)] = columns
        last = with_amounts(replace(base, units=units), year)
        last.year_amounts[["amount", "per_ha"]] *= 1 + step / 10
        store[year] = YearTables(columns, None, last.year_amounts)
    balance = base.balance.assign(estimated=False)
    validation = {
        year: base.validation.assign(allocated_ha=30.0 + 24 * step, by_area_ha=15.0)
        for step, year in enumerate(years[:2])
    }
    return replace(
        last,
        year=year,
        series=store,
        balance=stacked(dict.fromkeys(years, balance)),
        validation=stacked(validation),
    )


def assert_same_table(found, expected):
    assert type(found) is type(expected)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    if isinstance(expected, gpd.GeoDataFrame):
        assert found.crs == expected.crs
        assert found.geometry.name == expected.geometry.name


def assert_same_result(found, expected):
    for name in vars(expected):
        value = getattr(expected, name)
        if isinstance(value, pd.DataFrame):
            assert_same_table(getattr(found, name), value)
        elif name not in ("tables", "footprints"):
            assert getattr(found, name) == value
            assert type(getattr(found, name)) is type(value)
    assert list(found.tables) == list(expected.tables)
    for name, table in expected.tables.items():
        assert_same_table(found.tables[name], table)
    assert found.footprints.grid == expected.footprints.grid
    np.testing.assert_array_equal(found.footprints.runs, expected.footprints.runs, strict=True)


def without_polygons(result):
    return replace(result, units=pd.DataFrame(result.units.drop(columns="geometry")))
