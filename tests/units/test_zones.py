import geopandas as gpd
import pandas as pd
import pytest
import shapely
from shapely import box

from geodisagg.errors import InputError
from geodisagg.io.tables import read_table
from geodisagg.units.zones import read_zones, refuse_overlaps
from tests.io.polygons import layer, two_levels


def test_features_that_share_a_numeric_id_are_merged():
    shapes = [box(x, 0, x + 1, 1) for x in (5, 7, 0, 1)]
    zones = read_zones(layer(shapes, code=[5302.0, 5302.0, 5301.0, 5301.0]), "code")
    assert zones.geom_type.to_dict() == {"5301": "Polygon", "5302": "MultiPolygon"}
    assert list(zones.area) == [2, 2]


@pytest.mark.parametrize(
    ("code", "shape", "message"),
    [
        (" ", box(1, 0, 2, 1), "empty in feature 2"),
        (None, box(1, 0, 2, 1), "empty in feature 2"),
        ("B", None, "B has no polygon"),
        ("B", shapely.Point(0, 0), "feature 2 is a Point"),
    ],
)
def test_a_zone_needs_an_id_and_a_polygon(code, shape, message):
    with pytest.raises(InputError, match=message):
        read_zones(layer([box(0, 0, 1, 1), shape], code=["A", code]), "code")


def test_ids_are_read_as_a_table_reads_them():
    ids = ["Forli\u0300", "La\u00a0Spezia", "\ufeffPisa ", 7.0]
    zones = read_zones(layer([box(x, 0, x + 1, 1) for x in range(4)], name=ids), "name")
    assert list(zones.index) == ["7", "Forl\u00ec", "La Spezia", "Pisa"]
    assert set(read_table(pd.DataFrame({"name": ids})).text("name")) == set(zones.index)


def test_only_keeps_the_wanted_ids():
    assert list(read_zones(two_levels(), "NUTS_ID", only={"A2", "B1"}).index) == ["A2"]
    with pytest.raises(InputError, match="none of B1"):
        read_zones(two_levels(), "NUTS_ID", only={"B1"})


def test_parents_with_children_are_refused_but_slivers_pass():
    refuse_overlaps(gpd.GeoSeries([box(0, 0, 100.5, 100), box(100, 0, 200, 100)]), "nuts")
    with pytest.raises(InputError, match=r"'A' and 'A[12]' overlap.*`where`"):
        refuse_overlaps(read_zones(two_levels(), "NUTS_ID"), "nuts")


def test_one_level_of_a_gisco_file_passes_and_two_do_not(shared_data):
    path = shared_data / "europe" / "NUTS_RG_10M_2016_4326.geojson"
    regions = read_zones(path, "NUTS_ID", where="CNTR_CODE = 'IT' AND LEVL_CODE = 2")
    assert len(regions) == 21
    refuse_overlaps(regions, path.name)
    with pytest.raises(InputError, match="overlap"):
        refuse_overlaps(read_zones(path, "NUTS_ID", only={"ITC1", "ITC11"}), path.name)


@pytest.mark.parametrize(
    "second", [box(0, 0, 4, 4), box(1, 1, 2, 2), box(3, 1, 6, 2), box(4, 1, 5, 2)]
)
def test_merging_counts_shared_land_once(second):
    shapes = [box(0, 0, 4, 4), second]
    zone = read_zones(layer(shapes, code=["A", "A"]), "code")["A"]
    assert zone.is_valid
    assert zone.equals(shapely.union_all(shapes))
