"""What is packed comes back the same, and reading builds nothing but data."""

import io
import mmap
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal, assert_geoseries_equal

from geodisagg.core.notes import Note
from geodisagg.io import packing, scratch
from geodisagg.io.packing import UnpackableError, pack, unpack
from geodisagg.units.grid import Grid


def round_trip(value):
    file = io.BytesIO()
    pack(value, file)
    file.seek(0)
    return unpack(file)


def test_plain_values_and_records_keep_their_types():
    grid = Grid("wkt", np.float64(0.1), -0.0, 1e-320, float("inf"), 2**70, np.int32(3))
    value = {(1, "a"): [None, True, float("nan"), pd.NA, b"\0"], 2: (grid, Note("info", "ü", ""))}
    assert repr(round_trip(value)) == repr(value)


NUMBERS = np.random.default_rng(0).normal(size=(50_000, 3))
ARRAYS = [
    *(NUMBERS, np.asfortranarray(NUMBERS), NUMBERS[::-2, 1], NUMBERS[:0], NUMBERS > 0),
    *(NUMBERS.astype(">f4"), np.array(1), np.array(["a", "bé"]), np.array(["2020"], "M8[D]")),
    np.array([["a", None], [1, 1.5]], object),
]


@pytest.mark.parametrize("array", ARRAYS)
def test_arrays_keep_their_values_and_their_order_in_memory(array):
    back = round_trip(array)
    np.testing.assert_array_equal(back, array, strict=True)
    assert back.flags.writeable and np.isfortran(back) == np.isfortran(array)


MIXED = pd.DataFrame(
    {
        "text": ["a", None, "ß"],
        "objects": pd.Series(["a", None, np.nan], dtype=object),
        "string": pd.array(["a", None, ""], "string[python]"),
        "arrow": pd.array(["a", None, ""], "string[pyarrow]"),
        "count": pd.array([2**60 + 1, None, 3], "Int64"),
        "flag": pd.array([True, None, False], "boolean"),
        "kind": pd.Categorical([3, None, 1], [3, 2, 1], ordered=True),
        "day": pd.to_datetime(["2020-01-01", None, "2021-01-01"], utc=True),
        7: np.float32([0.1, np.nan, 3]),
        8: np.float32([4, 5, 6]),
        9: [0.1, 0.2, 0.3],
    }
)
TABLES = [
    *(MIXED, MIXED[:0], MIXED[1:], MIXED[[]], MIXED[["objects"]], MIXED[["text", "text"]]),
    *(MIXED.set_index(["text", "kind"]), MIXED.set_index("kind"), MIXED.iloc[[0, 0, 2]]),
    pd.DataFrame(NUMBERS, columns=pd.Index(list("abc"), name="class"), copy=False),
]


@pytest.mark.parametrize("table", TABLES)
def test_tables_keep_their_types_and_labels(table):
    back = round_trip(table)
    strict = {"check_exact": True, "check_index_type": True, "check_column_type": True}
    pd.testing.assert_frame_equal(back, table, **strict)
    assert np.isfortran(back.to_numpy()) == np.isfortran(table.to_numpy())


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 copies the tables that it joins")
def test_the_numbers_of_a_large_table_are_read_into_a_file(monkeypatch):
    table = pd.DataFrame(np.random.default_rng(0).random((50, 6))).assign(name="a")
    monkeypatch.setattr(scratch, "SMALL_BYTES", 1000)  # more than a column
    back = round_trip(table)
    assert back.equals(table)
    values = back[3].to_numpy()
    while isinstance(values, np.ndarray):
        values = values.base
    assert isinstance(values, mmap.mmap)


@pytest.mark.parametrize("crs", [None, 3035, "+proj=laea +lat_0=10.123456789012"])
def test_maps_keep_their_shapes_and_crs(crs):
    shapes = [shapely.Point(0.1, 2, 3), None, shapely.MultiPolygon([shapely.box(0, 0, 1, 1 / 3)])]
    table = gpd.GeoDataFrame(MIXED.assign(outline=shapes), geometry="outline", crs=crs)
    table.attrs["notes"] = [Note("info", "", "")]
    for part in (table, table[:0], table[:1], table[2:], table.set_geometry(table.centroid)[::2]):
        back = round_trip(part)
        assert_geodataframe_equal(back, part)
        assert back.geometry.to_wkb().equals(part.geometry.to_wkb())
        assert back.attrs == table.attrs
    assert_geoseries_equal(round_trip(table.geometry), table.geometry, check_series_type=True)


@pytest.mark.parametrize("odd", [None, shapely.Point(), shapely.Point(1, 2, 3)])
def test_points_keep_their_gaps_and_heights(odd):
    points = gpd.GeoSeries([shapely.Point(0.1, 2), odd, shapely.Point(3, 1 / 3)], crs=3035)
    assert round_trip(points).to_wkb().equals(points.to_wkb())


@dataclass
class Foreign:
    number: int


@pytest.mark.parametrize("value", [Foreign(1), len, pd.Series([{1}]), pd.arrays.SparseArray([1])])
def test_what_is_not_ours_is_not_packed(value):
    with pytest.raises(UnpackableError, match="cannot be stored"):
        round_trip(value)


@pytest.mark.parametrize(
    "outline",
    [
        ["record", "builtins", "print", "called"],
        ["record", "geodisagg.units.grid", "Affine"],
        ["record", "geodisagg.io.packing", "pack"],
        ["array", "O", "C", 1],
        ["columns", "O", 1, 2],
    ],
)
def test_a_file_cannot_ask_for_anything_but_data(outline, monkeypatch):
    monkeypatch.setattr(packing._Packer, "outline", lambda *_: outline)
    with pytest.raises(UnpackableError):
        round_trip(None)
