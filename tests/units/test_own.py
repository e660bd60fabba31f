"""The user's own polygons as units, against overlays that GeoPandas and pyproj make."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from pyproj import Geod

import geodisagg as gd

WEST, SOUTH, CRS = 4_000_000, 3_000_000, "EPSG:3035"


def frame(shapes, **fields):
    """Polygons that are drawn in kilometres."""
    moved = shapely.transform(list(shapes), lambda xy: 1000 * xy + (WEST, SOUTH))
    return gpd.GeoDataFrame(fields, geometry=moved, crs=CRS)


REGIONS = frame([shapely.box(0, 0, 4, 4), shapely.box(4, 0, 8, 4)], id=["W", "E"])
TOTALS = pd.DataFrame({"region": ["W", "E"], "wheat": [400.0, 100.0]})
BOW_TIE = shapely.Polygon([(5, 0), (7, 2), (7, 0), (5, 2)])
PARCELS = frame(
    [
        shapely.Polygon([(0, 0), (3, 0), (0, 4)]),
        shapely.Polygon([(3, 0), (3, 4), (0, 4)]),
        shapely.box(3, 0, 4.5, 4),
        BOW_TIE,
        shapely.box(6, 3, 6.001, 3.001),
        shapely.MultiPolygon([shapely.box(7, 3, 8, 4), shapely.box(5, 3, 5.5, 4)]),
    ],
    code=["07", "03", "across", "bow", "tiny", "two"],
    soil=[1.0, 2.0, 3.0, 4.0, np.nan, 6.0],
)


def study(parcels=PARCELS, **tables):
    units = {"path": parcels, "id": "code", "resolution": 100}
    basis = {"regions": {"path": REGIONS, "id": "id"}, "totals": {"path": TOTALS}, "units": units}
    return gd.Study(**basis | tables)


def said(notes):
    return " ".join(note.text for note in notes)


def raster(path, values, cell=1000, crs=CRS, corner=(WEST, SOUTH + 4000)):
    transform = Affine(cell, 0, corner[0], 0, -cell, corner[1])
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, crs, transform, "float64") as to:
        to.write(values, 1)
    return path


def repaired(polygons):
    return polygons.set_geometry(polygons.make_valid())


@pytest.fixture(scope="module")
def result():
    return gd.run(study(layers={"soil": {"field": "soil"}}), workers=1)


@pytest.fixture(scope="module")
def loaded(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "result.gpkg"
    result.to_geopackage(path)
    return gd.load(path)


def test_geometry_and_ids_come_back_unchanged(result, loaded):
    for one in result, loaded:
        assert list(one.units["source_id"]) == list(PARCELS["code"])
        assert list(one.units.geometry.to_wkb()) == list(PARCELS.geometry.to_wkb())
        assert one.units.crs == PARCELS.crs
        np.testing.assert_allclose(one.units["area_ha"], [600, 600, 600, 200, 1e-4, 150])


def test_totals_are_met_on_whole_polygons(result):
    units = result.units
    assert list(units["region"]) == list("WWWEEE")
    wheat = (units["share_wheat"] * units["area_ha"]).groupby(units["region"]).sum()
    np.testing.assert_allclose(wheat[["W", "E"]], [400, 100], rtol=1e-6)


def test_notes_name_what_does_not_fit(result):
    text = said(result.notes)
    assert "more than one region, by 200.0 ha: 1 polygon (across)" in text
    assert "gaps: 1,050 ha" in text
    assert "kept as given: bow" in text
    assert "nearest polygon's: tiny" in text
    assert list(result.units["soil"]) == [1, 2, 3, 4, 6, 6]


def test_overlaps_repeats_and_strays_are_noted():
    boxes = [shapely.box(0, 0, 4, 4), shapely.box(3, 0, 4, 1), shapely.box(20, 0, 21, 1)]
    units = gd.build_units(study(frame(boxes, code=[5, 5, 9])))
    text = said(units.attrs["notes"])
    assert list(units["source_id"]) == [5, 5]
    assert "overlap on 100.0 ha" in text
    assert "unit of its own: 5." in text
    assert "outside the regions: 1 polygon of 100 ha (9)" in text
    assert "No polygon belongs to the regions E" in text


def test_a_region_without_a_polygon_is_reported():
    result = gd.run(study(PARCELS[:2]), workers=1)
    assert "E hold the largest part of no polygon" in said(result.notes)
    assert result.shares["wheat"] @ result.units["area_ha"] == pytest.approx(400)


def test_aggregation_is_exact(result, loaded):
    zones = frame([shapely.Point(3, 2).buffer(1.7), shapely.box(5.2, 0.3, 7.4, 3.6)], id=["a", "b"])
    pieces = gpd.overlay(zones, repaired(result.units))
    expected = (pieces.area / 1e4 * pieces["share_wheat"]).groupby(pieces["id"]).sum()
    for one in result, loaded:
        np.testing.assert_allclose(one.aggregate(zones, "id")["wheat"], expected, rtol=1e-7)
    own = loaded.aggregate(PARCELS, "code").loc[PARCELS["code"], "wheat"]
    np.testing.assert_allclose(own, result.shares["wheat"] * result.units["area_ha"], rtol=1e-12)


def test_intervals_and_draws_of_a_loaded_result(loaded):
    table = loaded.aggregate(PARCELS, "code", interval=0.9)
    assert (table["low_ha"] < table["high_ha"]).all()
    draw = next(loaded.draws(1))
    assert draw["wheat"] @ loaded.units["area_ha"] == pytest.approx(500, rel=1e-4)


def test_rasters_are_exact(loaded, tmp_path):
    loaded.rasterize(tmp_path / "wheat.tif", resolution=1000)
    with rasterio.open(tmp_path / "wheat.tif") as file:
        wheat = np.nan_to_num(file.read(1))
    units = repaired(loaded.units)
    for (row, column), hectares in np.ndenumerate(wheat):
        cell = frame([shapely.box(column, 3 - row, column + 1, 4 - row)]).geometry[0]
        expected = units.intersection(cell).area @ units["share_wheat"] / 1e4
        assert hectares == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_raster_layers_are_area_weighted_means(tmp_path):
    values = np.random.default_rng(0).random((4, 8))
    values[1, 1] = np.nan
    layers = {"wet": {"path": raster(tmp_path / "wet.tif", values)}}
    row, column = np.nonzero(~np.isnan(values))
    cells = frame(shapely.box(column, 3 - row, column + 1, 4 - row))
    areas = np.array([cells.intersection(shape).area for shape in PARCELS.make_valid()])
    expected = areas @ values[row, column] / areas.sum(axis=1)
    np.testing.assert_allclose(gd.build_units(study(layers=layers))["wet"], expected, rtol=1e-7)


def test_areas_in_degrees_are_true(tmp_path):
    def hectares(south, north):
        ring = shapely.segmentize(shapely.box(10, south, 12, north), 0.01)
        return Geod(ellps="WGS84").geometry_area_perimeter(ring)[0] / 1e4

    cell = gpd.GeoDataFrame({"code": ["W"]}, geometry=[shapely.box(10, 60, 12, 62)], crs=4326)
    north = raster(tmp_path / "north.tif", np.array([[1.0, 1], [0, 0]]), 1, "EPSG:4326", (10, 62))
    both = {"path": cell, "id": "code"}
    tables = {"totals": {"path": TOTALS[:1]}, "layers": {"north": {"path": north}}}
    result = gd.run(gd.Study(regions=both, units=both, **tables), workers=1)
    part = hectares(61, 62) / hectares(60, 62)
    assert result.units.loc[1, "area_ha"] == pytest.approx(hectares(60, 62), rel=1e-5)
    assert result.units.loc[1, "north"] == pytest.approx(part, rel=1e-4)
    half = cell.set_geometry([shapely.box(10, 61, 12, 62)], crs=4326)
    assert result.aggregate(half, "code").loc["W", "wheat"] == pytest.approx(400 * part, rel=1e-4)


def test_points_join_the_polygon_that_they_lie_in():
    places = shapely.points([(1.49, 2), (1.51, 2), (6.0005, 3.0005), (6.5, 2.5), (9, 9)])
    points = {"path": frame(places, crop=["wheat"] * 5), "class": "crop"}
    joined = gd.join_points(study(points=points))
    assert list(joined["unit_id"][:3]) == [1, 2, 5]
    assert list(joined["dropped"][3:]) == ["in no polygon", "outside the regions"]


def test_figures_of_the_polygons_themselves():
    figures = pd.DataFrame({"region": ["07", "03"], "wheat": [250.0, 20.0]})
    own = {"path": figures, "zones": {"path": PARCELS, "id": "code"}}
    result = gd.run(study(totals=[{"path": TOTALS}, own], validation=own), workers=1)
    np.testing.assert_allclose(result.shares["wheat"][:3] * 600, [250, 20, 130], rtol=1e-5)
    assert gd.Validation(result.validation).misplaced == pytest.approx(0, abs=1e-5)


def test_covers_masks_and_known_land_bound_their_part_of_a_polygon(tmp_path):
    halves = frame([shapely.box(0, 0, 4, 2), shapely.box(0, 2, 4, 4)], code=["south", "north"])
    cover = np.ones((4, 8))
    cover[2:, :3] = 2
    full = TOTALS[:1].assign(wheat=600.0)
    twice = frame([shapely.box(0, 2, 2, 4)] * 2)
    tables = {
        "cover": {"path": raster(tmp_path / "cover.tif", cover), "exclude": [2]},
        "restrictions": {"mask": {"path": twice}},
    }
    result = gd.run(study(halves, totals={"path": full}, **tables), workers=1)
    assert list(result.units["cover"]) == [2, 1]
    np.testing.assert_allclose(result.shares["wheat"], [0.25, 0.5], atol=1e-4)
    known = {"path": frame([shapely.box(0, 0, 1, 2)], crop=["wheat"]), "class": "crop"}
    result = gd.run(
        study(halves, totals={"path": full.assign(wheat=200.0)}, known=known), workers=1
    )
    np.testing.assert_allclose(result.shares["wheat"], [0.25, 0], atol=1e-4)


def test_a_survey_and_dated_covers_also_from_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GEODISAGG_CACHE", str(tmp_path / "cache"))
    later = np.ones((4, 8))
    later[:, :2] = 2
    covers = [
        {"path": raster(tmp_path / "a.tif", np.ones((4, 8))), "year": 2010, "exclude": [2]},
        {"path": raster(tmp_path / "b.tif", later), "year": 2011},
    ]
    places = shapely.points(np.random.default_rng(0).uniform(0, 4, (60, 2)))
    crops = np.where(shapely.get_x(places) < 1.5, "wheat", "OTHER")
    points = {"path": frame(places, crop=crops), "class": "crop", "border": 50}
    totals = {"path": pd.concat([TOTALS.assign(year=year) for year in (2010, 2011)])}
    own = study(years=[2010, 2011], cover=covers, points=points, totals=totals)
    first, second = (gd.run(own, workers=1) for _ in range(2))
    farmable = 1 / 9  # of the first triangle
    assert (
        first[2011].shares.loc[1, "wheat"] <= farmable + 1e-9 < first[2010].shares.loc[1, "wheat"]
    )
    assert "Reused from an earlier run: points, units" in said(second.notes)
    pd.testing.assert_frame_equal(first.units, second.units)


def test_maps_of_shares_as_priors(result, tmp_path):
    again = gd.run(study(PARCELS[::-1], prior={"model": "result", "path": result}), workers=1)
    np.testing.assert_allclose(again.prior["wheat"][::-1], result.shares["wheat"], atol=2e-3)
    shares = np.tile([0.1, 0.1, 0.1, 0.1, 0.4, 0.4, 0.3, 0.4], (4, 1))
    prior = {"model": "raster", "path": raster(tmp_path / "p.tif", shares), "bands": ["wheat"]}
    found = gd.run(study(prior=prior), workers=1).prior["wheat"]
    np.testing.assert_allclose(found, [0.1, 0.1, 0.2, 0.35, 0.3, 0.4], atol=2e-3)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"units": {"path": PARCELS}}, "`id` is missing"),
        ({"units": {"path": PARCELS, "id": "code", "tile": 500}}, "Leave out `tile`"),
        ({"units": {}}, "cover is missing"),
        ({"layers": {"soil": {"field": "soyl"}}}, "has no field 'soyl'"),
        ({"layers": {"soil": {"field": "code"}}}, "is not a number"),
        ({"parcels": PARCELS.assign(code=[None, *"abcde"])}, "empty in feature 1"),
        ({"parcels": PARCELS.set_geometry([None, *PARCELS.geometry[1:]], crs=CRS)}, "07 has no"),
        ({"parcels": PARCELS.set_geometry(PARCELS.translate(1e5))}, "No polygon of"),
    ],
)
def test_faults_are_named(tables, message):
    with pytest.raises(gd.InputError, match=message):
        gd.build_units(study(**tables))
