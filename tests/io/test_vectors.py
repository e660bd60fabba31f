import shutil
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from shapely import box

from geodisagg.errors import InputError
from geodisagg.io.vectors import read_polygons, read_vectors
from geodisagg.units.zones import read_zones
from tests.io.polygons import layer, two_levels

FORMS = ["gpkg", "shp", "zip", "geojson", "parquet", "memory"]


@pytest.fixture
def nuts():
    return two_levels()


def saved(features, form, folder):
    path = folder / f"nuts.{form}"
    if form == "memory":
        return features.rename_geometry("shape").set_index("NUTS_ID")
    if form == "parquet":
        features.to_parquet(path)
    elif form == "zip":
        features.to_file(folder / "inner.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in folder.glob("inner.*"):
                archive.write(part, f"a folder/{part.name}")
    else:
        features.to_file(path)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_zones(nuts, form, tmp_path):
    source = saved(nuts, form, tmp_path)
    zones = read_zones(source, "nuts_id", where="levl_code = 2")
    assert list(zones.index) == ["A1", "A2"]
    assert zones["A2"].equals(box(100, 0, 200, 100))
    assert zones.crs.to_epsg() == 3035
    assert list(read_zones(source, "NUTS_ID", where="NAME = 'Forlì'").index) == ["A2"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "LEVL_CODE = 9"}, "selects nothing"),
        ({"where": "LEVEL = 2"}, "not valid OGR SQL.*LEVL_CODE"),
        ({"fields": ["NUTSID"]}, "Did you mean 'NUTS_ID'"),
        ({"crs": "EPSG:0"}, "not a coordinate system"),
        ({"crs": "EPSG:4326"}, "said to be in degrees"),
    ],
)
def test_faulty_options_are_explained(nuts, form, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_vectors(saved(nuts, form, tmp_path), **options)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("form", ["gpkg", "shp", "parquet", "memory"])
def test_a_missing_crs_must_be_given(nuts, form, tmp_path):
    source = saved(nuts.set_crs(None, allow_override=True), form, tmp_path)
    with pytest.raises(InputError, match="no coordinate system"):
        read_vectors(source)
    assert read_vectors(source, crs="EPSG:32632").crs.to_epsg() == 32632


def test_a_layer_must_be_chosen_only_among_several_with_geometry(nuts, tmp_path):
    path = tmp_path / "map.gpkg"
    nuts.to_file(path, layer="all")
    pyogrio.write_dataframe(pd.DataFrame({"style": ["red"]}), path, layer="styles")
    assert list(read_zones(path, "fid").index) == ["1", "2", "3"]
    nuts[1:].to_file(path, layer="children")
    assert len(read_vectors(path, layer="Children")) == 2
    with pytest.raises(InputError, match="several layers: all, children"):
        read_vectors(path)
    with pytest.raises(InputError, match="Did you mean 'children'"):
        read_vectors(path, layer="child")


@pytest.mark.parametrize("suffix", ["gpkg", "zip", "parquet", "geojson"])
def test_absent_and_damaged_files_are_named(suffix, tmp_path):
    path = tmp_path / f"map.{suffix}"
    with pytest.raises(InputError, match="does not exist"):
        read_vectors(path)
    path.write_text("not a map")
    with pytest.raises(InputError, match=path.name):
        read_vectors(path)


def test_repair_loses_no_land_and_leaves_the_input_unchanged():
    shapes = [
        shapely.Polygon([(0, 0, 5), (2, 2, 5), (2, 0, 5), (0, 2, 5)]),
        shapely.MultiPolygon([box(0, 0, 2, 1), box(1, 0, 3, 1)]),
        shapely.GeometryCollection([box(0, 0, 1, 1), shapely.LineString([(5, 5), (6, 6)])]),
        None,
    ]
    given = layer(shapes, SOIL=list("abcd"), other=range(4))
    before = given.copy()
    polygons = read_polygons(given, "soil")
    assert list(polygons.columns) == ["soil", "geometry"]
    assert list(polygons.area) == [2, 3, 1]
    assert polygons.is_valid.all() and not polygons.has_z.any()
    assert set(polygons.geom_type) == {"Polygon", "MultiPolygon"}
    assert_geodataframe_equal(given, before)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("name", "written", "given"),
    [
        ("Łódź", "UTF-8", None),
        ("Évora", "ISO-8859-1", None),
        ("Łódź", "CP1250", "windows-1250"),
        ("Évora", "ISO-8859-1", "latin_1"),
    ],
)
def test_a_shapefile_without_a_cpg_file_keeps_its_names(tmp_path, name, written, given, zipped):
    path = tmp_path / "maps" / "a.shp"
    path.parent.mkdir()
    features = gpd.GeoDataFrame({"región": [name]}, geometry=[shapely.box(0, 0, 1, 1)], crs=3035)
    features.to_file(path, encoding=written)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    if zipped:
        path = Path(shutil.make_archive(tmp_path / "a", "zip", path.parent))
    read = read_vectors(path, encoding=given, where=f"\"región\" = '{name}'")
    assert read["región"].tolist() == [name]
    with pytest.raises(InputError, match="no encoding 'klingon'"):
        read_vectors(path, encoding="klingon")
