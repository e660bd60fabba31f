import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod

import geodisagg as gd
from tests.units.landscapes import (
    CRS,
    at,
    block,
    cells,
    features,
    north_up,
    notes,
    patches,
    points,
    study,
    write_raster,
)

COVER = patches((20, 24), 3, seed=0, side=5)
HEIGHT = np.random.default_rng(0).uniform(0, 900, COVER.shape)
HALVES = {"A": block(0, 0, 11, 20), "B": block(11, 0, 24, 20)}
COLUMN, ROW = np.random.default_rng(1).uniform(0, [24, 20], (300, 2)).T


def join(folder, survey, regions=HALVES, **tables):
    return gd.join_points(study(folder, COVER, regions, points=survey, **tables))


def test_points_get_their_unit_cover_and_layers(tmp_path):
    rock = patches(COVER.shape, 2, seed=2)
    soils = features([block(0, 0, 24, 7), block(0, 7, 24, 20)], soil=["clay", "sand"])
    layers = {
        "height": {"path": write_raster(tmp_path / "h.tif", HEIGHT), "breaks": [450]},
        "rock": {"path": write_raster(tmp_path / "r.tif", rock), "categorical": True},
        "soil": {"path": soils.to_crs(4326), "field": "soil", "categorical": True},
    }
    survey = points(COLUMN, ROW)
    survey["path"] = survey["path"].to_crs(4326)
    joined = join(tmp_path, survey, layers=layers)
    units = gd.build_units(study(tmp_path, COVER, HALVES, layers=layers))

    cell = ROW.astype(int), COLUMN.astype(int)
    # A point within 0.002 cells of an edge counts as on it.
    clear = (np.maximum(ROW % 1, COLUMN % 1) < 0.998).nonzero()
    assert shapely.contains(units.geometry[joined["unit_id"]].array, joined.geometry.array)[
        clear
    ].all()
    assert joined["region"].tolist() == np.where(COLUMN < 11, "A", "B").tolist()
    assert joined["soil"].tolist() == np.where(ROW < 7, "clay", "sand").tolist()
    for name, values in {"cover": COVER, "height": HEIGHT, "rock": rock}.items():
        np.testing.assert_array_equal(joined[name].to_numpy()[clear], values[cell][clear])


def test_a_point_in_a_layers_gap_takes_its_units_value(tmp_path):
    height = HEIGHT.copy()
    height[2, 2] = np.nan
    layers = {"height": {"path": write_raster(tmp_path / "h.tif", height)}}
    joined = join(tmp_path, points([2.5], [2.5]), layers=layers)
    unit = COVER[:, :11] == COVER[2, 2]
    assert joined["height"].item() == pytest.approx(np.nanmean(height[:, :11][unit]))


@pytest.mark.parametrize("border", [0, 100])
def test_rounding_noise_does_not_move_points_on_corners(tmp_path, border):
    row, column = (place.ravel() for place in np.mgrid[1:20, 1:24])
    layers = {"height": {"path": write_raster(tmp_path / "h.tif", HEIGHT)}}
    noise = np.random.default_rng(2).uniform(-1e-3, 1e-3, (2, len(row)))
    exact = join(tmp_path, points(column, row, border=border), layers=layers)
    noisy = join(tmp_path, points(column + noise[0], row + noise[1], border=border), layers=layers)
    pd.testing.assert_frame_equal(exact.drop(columns="geometry"), noisy.drop(columns="geometry"))
    np.testing.assert_array_equal(exact["height"], HEIGHT[row, column])


@pytest.mark.parametrize("border", [30, 100, 170])
def test_the_border_rule_agrees_with_shapely(tmp_path, border):
    joined = join(tmp_path, points(COLUMN, ROW, border=border))
    covers = cells(cover=COVER).dissolve("cover").geometry
    distance = np.array(
        [covers.drop(point.cover).distance(point.geometry).min() for point in joined.itertuples()]
    )
    assert 0 < (distance < border).sum() < len(joined)
    np.testing.assert_array_equal(joined["dropped"].notna(), distance < border)


def test_the_border_is_metres_at_each_latitude(tmp_path):
    halves = np.tile(np.array([1, 2], "uint8"), (30, 1))
    cover = {"path": write_raster(tmp_path / "c.tif", halves, north_up(10, 70, 1), "EPSG:4326")}
    x, y, _ = Geod(ellps="WGS84").fwd(
        [11] * 4, [41.5, 41.5, 68.5, 68.5], [90] * 4, [9500, 10500] * 2
    )
    survey = {"path": features(shapely.points(x, y), 4326, crop=["rye"] * 4), "class": "crop"}
    region = {"A": shapely.box(10, 40, 12, 70)}
    joined = gd.join_points(study(tmp_path, cover, region, 4326, points=survey | {"border": 1e4}))
    assert joined["dropped"].notna().tolist() == [True, False, True, False]


def test_a_coastal_point_joins_the_nearest_cell_of_its_own_region(tmp_path):
    cover = np.array([[1, 0, 2, 2]] * 2, "uint8")
    path = write_raster(tmp_path / "c.tif", cover, nodata=0)
    regions = {"A": block(0, 0, 1.4, 2), "B": block(1.6, 0, 4, 2)}
    survey = points([1.3, 1.7, 1.5], [0.5] * 3, border=40)
    joined = gd.join_points(study(tmp_path, {"path": path}, regions, points=survey))
    assert joined["region"][:2].tolist() == ["A", "B"]
    assert joined["dropped"].fillna("").tolist() == ["", "", "outside the regions"]


def test_points_in_and_beside_regions_smaller_than_a_cell(tmp_path):
    enclave, islet = block(3.1, 3.1, 3.3, 3.3), block(20.1, 3.1, 20.3, 3.3)
    regions = {"A": block(0, 0, 11, 20) - enclave, "enclave": enclave, "islet": islet}
    joined = join(tmp_path, points([3.2, 3.8, 20.2, 20.8], [3.2] * 4), regions)
    assert joined["region"].fillna("sea").tolist() == ["enclave", "A", "islet", "sea"]


def test_every_dropped_point_is_counted_by_its_first_reason(tmp_path):
    cover = {"path": write_raster(tmp_path / "c.tif", np.array([[1] * 6 + [2] * 6] * 3, "uint8"))}
    region = {"A": shapely.MultiPolygon([block(0, 0, 9, 3), block(11.1, 1.1, 11.3, 1.3)])}
    column = np.array([1.5, 2.5, 5.8, 6.1, 8.5, 11.2, 30, 1e30, np.nan, 30])
    x, y = at(column, np.full(len(column), 1.2))
    table = pd.DataFrame({"x": x, "y": y, "crop": ["rye"] * 9 + [None]})
    survey = {"path": table, "x": "x", "y": "y", "crs": CRS, "class": "crop", "border": 50}
    joined = gd.join_points(study(tmp_path, cover | {"exclude": [2]}, region, points=survey))
    counts = {
        "within 50 m of another cover": 1,
        "on an excluded cover": 2,
        "on land too narrow for the grid": 1,
        "outside the regions": 2,
        "no position": 1,
        "no class": 1,
    }
    assert joined["dropped"].value_counts().to_dict() == counts
    assert "2 of 10 points are used" in notes(joined)
    for reason, count in counts.items():
        assert f"{count} {reason}" in notes(joined)


def test_points_that_all_miss_are_refused(tmp_path):
    x, y = at(COLUMN, ROW)
    table = pd.DataFrame({"x": x, "y": y, "blank": np.nan, "crop": "rye"})
    survey = {"path": table, "crs": CRS, "class": "crop"}
    with pytest.raises(gd.InputError, match=r"No survey point lies in a region.*swapped"):
        join(tmp_path, survey | {"x": "y", "y": "x"})
    with pytest.raises(gd.InputError, match="No survey point has a position"):
        join(tmp_path, survey | {"x": "blank", "y": "y"})


def test_a_border_of_thousands_of_cells_is_refused(tmp_path):
    with pytest.raises(gd.InputError, match=r"border = 500000 m spans 5,000 cells"):
        join(tmp_path, points(COLUMN, ROW, border=500_000))
