"""A total that is not published is estimated in line with those that are, and is marked."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import geodisagg as gd
from tests.studies import assert_sound

X, Y = 4_300_000, 2_900_000


def write_map(path, values):
    bands = np.atleast_3d(values).transpose(2, 0, 1)
    grid = {"crs": "EPSG:3035", "transform": rasterio.Affine(100, 0, X, 0, -100, Y + 4000)}
    with rasterio.open(path, "w", "GTiff", 40, 40, len(bands), dtype=bands.dtype, **grid) as file:
        file.write(bands)
    return path


@pytest.fixture
def run(tmp_path):
    """Regions A and B have 800 ha of one cover each, and make up AB."""
    boxes = [shapely.box(X + a, Y, X + b, Y + 4000) for a, b in [(0, 2e3), (2e3, 4e3), (0, 4e3)]]
    zones = gpd.GeoDataFrame({"id": ["A", "B", "AB"]}, geometry=boxes, crs=3035)
    cover = write_map(tmp_path / "cover.tif", np.ones((40, 40), "uint8"))

    def run_study(rows, model="cover", method="auto", **keys):
        table = pd.DataFrame(rows, columns=["region", "crop", "ha"])
        keys |= {"class": "crop", "value": "ha", "zones": {"path": zones, "id": "id"}}
        study = gd.Study(
            regions={"path": zones[:2], "id": "id"},
            cover={"path": cover},
            totals={"path": table, **keys},
            prior={"model": model},
            reconcile={"method": method},
        )
        assert_sound(result := gd.run(study, workers=1, cache=False))
        return result

    return run_study


def estimates(result):
    rows = result.balance[result.balance["estimated"]]
    return rows.set_index(["zone", "class"])["allocated_ha"].to_dict()


@pytest.mark.parametrize("model", ["auto", "cover", "kempen"])
@pytest.mark.parametrize(("in_a", "in_b"), [(300, 100), (798, 100), (20, 700)])
def test_hops_stay_rare_whatever_the_wheat_leaves(run, model, in_a, in_b):
    result = run([("A", "hops", 2), ("A", "wheat", in_a), ("B", "wheat", in_b)], model)
    # The default model also learns from the wheat that B has more cropland than A, or less.
    factor = 2 if model == "auto" else 1.25
    assert 2 / factor < estimates(result)["B", "hops"] < 2 * factor


@pytest.mark.parametrize("method", ["shares", "entropy"])
def test_a_suppressed_total_is_marked_noted_and_saved(run, method, tmp_path):
    rows = [("A", "hops", 2), ("A", "wheat", 300), ("B", "wheat", 100), ("B", "hops", "x")]
    result = run(rows, method=method)
    hops = estimates(result)["B", "hops"]
    assert hops == pytest.approx(2, abs=0.5 if method == "entropy" else 2)  # shares move by sums
    assert f"{hops:.1f} ha are estimated rather than published" in str(list(result.notes))
    assert result.balance["target_ha"].isna().tolist() == [False, False, False, True]
    assert "3 totals, all met" in result.summary()
    result.to_geopackage(tmp_path / "result.gpkg")
    pd.testing.assert_frame_equal(gd.load(tmp_path / "result.gpkg").balance, result.balance)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("A", "hops", 2), ("B", "hops", 0)], {}),
        ([("AB", "hops", 2), ("A", "rye", 5), ("B", "rye", 5)], {}),
        ([("A", "hops", 2)], {("B", "hops"): 2}),
        ([("A", "hops", 2), ("AB", "hops", 300)], {("B", "hops"): 298}),
        ([("A", "hops", 0), ("A", "rye", 5), ("B", "rye", 5)], {("B", "hops"): 0}),
        ([("A", "hops", 600), ("A", "rye", 5), ("B", "rye", 750)], {("B", "hops"): 50}),
        ([("A", "hops", 2), ("B", "OTHER", 500)], {("B", "hops"): 300}),
    ],
)
def test_what_is_published_comes_first(run, rows, expected):
    assert estimates(run(rows)) == pytest.approx(expected, abs=0.5)


def test_a_group_is_divided_as_it_is_elsewhere(run):
    rows = [("A", "soft", 190), ("A", "durum", 10), ("B", "wheat", 400)]
    result = run(rows, groups={"wheat": ["soft", "durum"]})
    assert estimates(result) == pytest.approx({("B", "soft"): 380, ("B", "durum"): 20}, abs=2)
