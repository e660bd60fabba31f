"""What must hold for the whole run of any valid study. Each seed draws a synthetic one."""

from copy import deepcopy

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from rasterio.windows import Window

import geodisagg as gd
from tests.studies import assert_sound
from tests.units.landscapes import at, block, centres, features, patches, write_raster

CROPS = ["wheat", "Barley", "maize", "Olives"]
NAMES = ["north", "Öst", "Vale", "alta"]
COLUMNS = {"class": "crop", "value": "ha"}


def parts(polygon, count, random):
    """Irregular pieces of a polygon, none of them tiny."""
    west, south, east, north = polygon.bounds
    places = random.uniform((west, south), (east, north), (2000, 2))
    places = places[shapely.contains_xy(polygon, *places.T)]
    along = places[np.argsort(places @ random.normal(size=2))]
    seeds = shapely.multipoints([group.mean(axis=0) for group in np.array_split(along, count)])
    around = shapely.voronoi_polygons(seeds, extend_to=polygon)
    return list(shapely.intersection(shapely.get_parts(around), polygon))


def figures(truth, zones):
    """The hectares of each crop in each zone, where a cell is a hectare."""
    rows = []
    for name, zone in zip(zones["id"], zones.geometry, strict=True):
        inside = truth[shapely.contains_xy(zone, *centres(truth.shape))]
        rows += [(name, crop, float((inside == crop).sum())) for crop in np.unique(truth)]
    return pd.DataFrame(rows, columns=["region", "crop", "ha"]).query("crop != 'OTHER'")


def random_tables(folder, seed):
    """Every four seeds in a row have points, earlier figures, both and neither."""
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(24, 40, 2))
    cover = patches(shape, random.integers(1, 5), seed, side=random.integers(2, 7))
    height = np.indices(shape).sum(axis=0) + random.normal(0, 3, shape)
    classes = np.array([*CROPS[: random.integers(1, 5)], "OTHER"])
    liking = random.normal(size=(5, len(classes)))
    utility = liking[cover] + liking[0] * (height[..., None] - height.mean()) / 20
    truth, past = (
        classes[(utility + random.gumbel(size=utility.shape)).argmax(axis=2)] for _ in range(2)
    )
    outlines = parts(block(0, 0, *shape[::-1]), random.integers(2, 5), random)
    regions = features(outlines, id=NAMES[: len(outlines)])
    pieces = [piece for outline in outlines for piece in parts(outline, 3, random)]
    districts = features(pieces, id=[f"{'dD'[n % 2]}{n}" for n in range(len(pieces))])
    totals = figures(truth, regions)
    if random.random() < 0.4:
        totals = totals.drop(random.choice(totals.index))
    layer = {"path": write_raster(folder / "height.tif", height), "breaks": [30]}
    tables = {
        "regions": {"path": regions, "id": "id"},
        "cover": {"path": write_raster(folder / "cover.tif", cover)},
        "layers": {"height": layer} if random.random() < 0.7 else {},
        "units": {"tile": int(random.choice([0, 1000, 1500]))},
        "totals": {"path": totals, "year": 2020, **COLUMNS},
        "prior": {"model": str(random.choice(["auto", "auto", "cover", "kempen"]))},
    }
    if seed % 2:
        row, column = random.uniform(0, shape, (random.integers(30, 400), 2)).T
        seen = truth[row.astype(int), column.astype(int)]
        places = shapely.points(*at(column, row))
        tables["points"] = {"path": features(places, crop=seen), "class": "crop"}
    if seed % 4 > 1:
        zones = {"path": districts, "id": "id"}
        earlier = figures(past, districts)
        tables["earlier"] = {"path": earlier, "zones": zones, "year": 2015, **COLUMNS}
    return tables


def edited(tables, edit):
    """The study with an edit made to each of its frames."""
    if isinstance(tables, dict):
        return {key: edited(value, edit) for key, value in tables.items()}
    return edit(tables) if isinstance(tables, pd.DataFrame) else deepcopy(tables)


def run(tables):
    return gd.run(gd.Study(**tables), workers=1)


def by_cell(result):
    """Each cell's shares and their sd, so that neither the ids nor the order of classes count."""
    rows, columns = result.footprints.grid.shape
    ids = result.footprints.paint(Window(0, 0, columns, rows)).ravel()
    both = pd.concat([result.shares, result.sd.add_suffix(" sd")], axis=1)
    return both.rename(columns=str.lower).sort_index(axis=1).loc[ids[ids > 0]]


@pytest.fixture(scope="module", params=range(8))
def drawn(request, tmp_path_factory):
    tables = random_tables(tmp_path_factory.mktemp("study"), request.param)
    return tables, run(tables)


def test_a_run_keeps_its_hectares_and_meets_its_totals(drawn):
    tables, result = drawn
    assert_sound(result)
    region, area = result.units["region"], result.units["area_ha"]
    x, y = centres(result.footprints.grid.shape, result.footprints.grid.transform)
    for name, outline in tables["regions"]["path"][["id", "geometry"]].to_numpy():
        assert area[region == name].sum() == pytest.approx(shapely.contains_xy(outline, x, y).sum())
    assert area.sum() == pytest.approx(tables["regions"]["path"].area.sum() / 1e4)
    allocated = result.shares.mul(area, axis=0).groupby(region).sum().stack()
    published = tables["totals"]["path"].set_index(["region", "crop"])["ha"]
    assert_allclose(allocated[published.index], published, atol=0.01)


def shuffled(frame):
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def in_other_case(frame):
    """Names then sort differently, and the points spell their classes unlike the tables."""
    crop = str.upper if "geometry" in frame else str.swapcase
    cases = {"id": str.swapcase, "region": str.swapcase, "crop": crop}
    return frame.assign(**{key: frame[key].map(cases[key]) for key in cases if key in frame})


def in_degrees(frame):
    return frame.to_crs(4326) if isinstance(frame, gpd.GeoDataFrame) else frame


@pytest.mark.parametrize("edit", [shuffled, in_other_case, in_degrees])
def test_the_form_of_the_inputs_changes_nothing(drawn, edit):
    tables, result = drawn
    expected, found = by_cell(result), by_cell(run(edited(tables, edit)))
    assert list(found) == list(expected)
    assert_allclose(found, expected, atol=1e-4)
