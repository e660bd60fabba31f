import copy

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geodisagg.errors import InputError
from tests.conftest import SAMPLE
from tests.export.islands import CELL, NORTH, WEST, island_result


def zones(crs=3035, **shapes):
    return gpd.GeoDataFrame({"name": list(shapes)}, geometry=list(shapes.values()), crs=crs)


def texts(table):
    return " ".join(note.text for note in table.attrs["notes"])


def overlaid(result, polygons):
    units = result.units[["unit_id", "geometry"]]
    pieces = gpd.overlay(units, polygons.to_crs(units.crs), keep_geom_type=True)
    hectares = result.shares.loc[pieces["unit_id"]].mul(pieces.area.to_numpy() / 1e4, axis=0)
    return hectares.groupby(pieces["name"].to_numpy()).sum()


@pytest.mark.parametrize("crs", [3035, 4326, 2263])
def test_agrees_with_an_overlay_of_the_polygons(sample_result, crs):
    inland = sample_result.regions.to_crs(3035).buffer(-3500)
    centres = inland[~inland.is_empty].representative_point()
    shapes = {f"wide {n}": point.buffer(3000) for n, point in enumerate(centres)}
    shapes |= {
        f"ring {n}": point.buffer(1500) - point.buffer(700) for n, point in enumerate(centres)
    }
    shapes |= {f"tiny {n}": point.buffer(20) for n, point in enumerate(centres)}
    polygons = zones(**shapes).to_crs(crs)
    found = sample_result.aggregate(polygons, "name")
    np.testing.assert_allclose(found, overlaid(sample_result, polygons), rtol=1e-5, atol=1e-7)
    assert "Zones overlap" in texts(found)
    assert "lie in no zone" in texts(found)


def test_zones_that_tile_the_study_add_up_to_its_totals(sample_result):
    west, south, east, north = sample_result.regions.total_bounds
    x, y = np.meshgrid(np.arange(west - 77, east, 7013), np.arange(south - 77, north, 7013))
    squares = shapely.box(x, y, x + 7013, y + 7013).ravel()
    found = sample_result.aggregate(zones(**{str(n): s for n, s in enumerate(squares)}), "name")
    totals = sample_result.balance.groupby("class")["allocated_ha"].sum()
    np.testing.assert_allclose(found.sum()[totals.index], totals, rtol=1e-9)
    assert "no zone" not in texts(found)


def test_the_regions_get_their_own_totals(sample_result):
    found = sample_result.aggregate(SAMPLE / "regions.geojson", "id").stack()
    totals = sample_result.balance.set_index(["zone", "class"])["allocated_ha"]
    np.testing.assert_allclose(found[totals.index], totals, rtol=1e-4, atol=0.01)


def test_a_zone_outside_is_missing_and_one_partly_outside_is_named(tmp_path):
    result = island_result(tmp_path)
    polygons = zones(
        half=shapely.box(WEST - 2 * CELL, NORTH - CELL, WEST + 2 * CELL, NORTH),
        touching=shapely.box(WEST - CELL, NORTH - CELL, WEST, NORTH),
    ).to_crs(4326)
    polygons = pd.concat([polygons, zones(4326, antipode=shapely.box(-170, -52, -169, -51))])
    found = result.aggregate(polygons, "name")
    assert found.loc["half"].sum() == pytest.approx(200, rel=1e-4)
    assert found.loc[["touching", "antipode"]].isna().all(axis=None)
    assert "missing: antipode, touching" in texts(found)
    assert "half (50%)" in texts(found)
    with pytest.raises(InputError, match=r"does not meet the result.*longitude -170"):
        result.aggregate(polygons.iloc[2:], "name")


def test_a_region_smaller_than_a_cell_is_shared_out_by_its_polygon(tmp_path):
    result = island_result(tmp_path)
    west, south, east, north = result.regions.set_index("region").geometry["islet"].bounds
    cut = west + (east - west) / 4
    polygons = zones(a=shapely.box(west, south, cut, north), b=shapely.box(cut, south, east, north))
    islet = result.units.loc[result.units["region"] == "islet", "area_ha"].item()
    np.testing.assert_allclose(
        result.aggregate(polygons, "name").sum(axis=1), [islet / 4, 3 * islet / 4]
    )


def test_units_may_be_selected_and_reordered(sample_result):
    part = copy.copy(sample_result)
    part.units = pd.DataFrame(part.units[part.units["region"] == "SYN2"].iloc[::-2])
    everything = zones(all=shapely.box(*sample_result.regions.total_bounds))
    expected = part.shares.T @ part.units["area_ha"]
    np.testing.assert_allclose(part.aggregate(everything, "name").loc["all"], expected)


def test_polygons_without_ids_are_refused(sample_result):
    with pytest.raises(InputError, match="not a GeoSeries"):
        sample_result.aggregate(sample_result.regions.geometry, "region")
