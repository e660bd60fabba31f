import pickle

import numpy as np
import pytest
import shapely

from geodisagg.io import wkb

SQUARE = "((0 0, 1 0, 1 1, 0 0))"


@pytest.mark.parametrize("other", ["POINT (1e300 -0)", "POINT Z (1 2 3)", "POINT EMPTY", None])
def test_points_are_encoded_as_by_shapely(other):
    shapes = shapely.from_wkt(["POINT (0.1 -2)", other])
    expected = shapely.to_wkb(shapes, byte_order=1, flavor="iso").tolist()
    assert wkb.encode(shapes).wkb.tolist() == expected


def test_polygons_are_promoted_as_by_shapely():
    raised = "POLYGON Z ((0 0 1, 1 0 1, 1 1 1, 0 0 1))"
    texts = [f"POLYGON {SQUARE}", None, f"MULTIPOLYGON ({SQUARE})", raised, "POLYGON EMPTY"]
    shapes = shapely.from_wkt(texts)
    promoted, single = wkb.promote(wkb.encode(shapes).wkb)
    assert np.flatnonzero(single).tolist() == [0, 3, 4]
    shapes[single] = shapely.multipolygons(shapes[single, None])
    assert promoted == wkb.encode(shapes).wkb


def test_a_batch_that_travels_gives_the_same_geometries():
    shapes = np.array([shapely.box(0, 0, 1, 2), None, shapely.Point(3, 4)])
    ((_, call),) = wkb.in_batches(shapes, 3)
    arrived = pickle.loads(pickle.dumps(call))()
    assert list(shapely.from_wkb(arrived.wkb.to_pylist())) == list(shapes)
    np.testing.assert_array_equal(arrived.bounds, shapely.bounds(shapes))


def test_a_batch_is_shorter_where_the_shapes_are_larger(monkeypatch):
    monkeypatch.setattr(wkb, "BATCH_BYTES", 1000)
    shapes = np.array([shapely.Point(0, 0).buffer(1, n) for n in (1, 1, 1, 1, 99, 99, 1)])
    batches = [(rows.start, rows.stop) for rows, _ in wkb.in_batches(shapes, 3)]
    assert batches == [(0, 3), (3, 4), (4, 5), (5, 7)]
