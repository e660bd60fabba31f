import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from pyproj import Geod
from scipy.spatial.distance import cdist

from geodisagg import InputError
from geodisagg.models import spatial_weights
from geodisagg.models.weights import weight_matrix

XY = np.random.default_rng(0).uniform(0, 100, (40, 2))
PLACES = pd.DataFrame(XY, [f"{40 - k:03d}" for k in range(40)], ["x", "y"])


def dense(weights, ids=PLACES.index):
    return weight_matrix(weights, ids, standardise=False).toarray()


def test_distance_weights_agree_with_their_definitions():
    distance = cdist(XY, XY) + np.diag(np.full(40, np.inf))
    nearest = distance.min(axis=1)
    for settings, expected in [
        ({"kind": "nearest", "k": 3}, distance <= np.sort(distance)[:, [2]]),
        ({"kind": "inverse_distance", "radius": 12}, (distance <= 12) / distance),
        ({"kind": "sphere_of_influence"}, distance < nearest + nearest[:, None]),
    ]:
        np.testing.assert_allclose(dense(spatial_weights(PLACES, **settings)), expected)


def test_contiguity_with_an_island():
    corners = np.array([[0, 0], [1, 0], [1, 1], [5, 5]])
    squares = gpd.GeoSeries(shapely.box(*corners.T, *(corners + 1).T), list("dcba"))
    assert dense(spatial_weights(squares, "rook"), squares.index).sum(axis=1).tolist() == [
        1,
        2,
        1,
        0,
    ]
    queen = weight_matrix(spatial_weights(squares), squares.index).toarray()
    np.testing.assert_allclose(queen[[0, 3]], [[0, 0.5, 0.5, 0], [0, 0, 0, 0]])


def test_distances_in_degrees_become_metres():
    towns = gpd.GeoSeries.from_xy([10, 11], [60, 60.2], crs=4326)
    weight = dense(spatial_weights(towns, "inverse_distance", radius=1e5), towns.index)[0, 1]
    assert 1 / weight == pytest.approx(Geod(ellps="WGS84").inv(10, 60, 11, 60.2)[2], rel=1e-4)


def test_repeated_positions_are_not_their_own_neighbours():
    same = PLACES.assign(x=1.0, y=1.0)
    assert (dense(spatial_weights(same, "nearest", k=2)).sum(axis=1) == 2).all()
    with pytest.raises(InputError, match="share a position"):
        spatial_weights(same, "inverse_distance", radius=1)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_every_form_is_aligned_by_id(tmp_path):
    graph = spatial_weights(PLACES, "inverse_distance", radius=12)
    expected, order = dense(graph), np.random.default_rng(1).permutation(40)
    assert len(graph.isolates)
    graph.to_gal(tmp_path / "w.gal")
    links = graph.adjacency[graph.adjacency > 0].to_csv(sep=" ", header=False)
    (tmp_path / "w.gwt").write_text("0 40 places id\n" + links)
    expected, ids = expected[np.ix_(order, order)], PLACES.index[order]
    for form in (graph, graph.to_W(), tmp_path / "w.gwt"):
        np.testing.assert_allclose(dense(form, ids), expected)
    np.testing.assert_allclose(dense(str(tmp_path / "w.gal"), ids), expected > 0)


def test_rows_are_standardised_among_the_places_in_the_data():
    graph = Graph.from_dicts({"a": ["b", "c"], "b": ["a"], "c": ["a"]})
    assert weight_matrix(graph, pd.Index(["b", "a"])).toarray().tolist() == [[0, 1], [1, 0]]
    with pytest.raises(InputError, match="lack the ids z"):
        weight_matrix(graph, pd.Index(["a", "z"]))
    with pytest.raises(InputError, match="no ids to align by"):
        weight_matrix(np.eye(2), pd.Index(["a", "b"]))


@pytest.mark.parametrize("kind", ["queen", "rook"])
@pytest.mark.parametrize("gap", [0, 1e-9, 0.05, -0.05])
def test_hairline_gaps_and_overlaps_leave_the_neighbours_of_a_lattice(kind, gap):
    row, column = np.divmod(np.arange(12), 4)
    x, y = 1000.0 * column, 1000.0 * row
    squares = gpd.GeoSeries(shapely.box(x, y, x + 1000 - gap, y + 1000 - gap), crs=3035)
    steps = np.abs([row - row[:, None], column - column[:, None]])
    expected = (steps.sum(axis=0) if kind == "rook" else steps.max(axis=0)) == 1
    assert (spatial_weights(squares, kind).sparse.toarray() == expected).all()


def test_a_strait_is_no_hairline_and_the_date_line_is_no_strait():
    west = np.array([179, -180, -178.99])
    squares = gpd.GeoSeries(shapely.box(west, 0, west + 1, 1), crs=4326)
    assert spatial_weights(squares, "rook").cardinalities.tolist() == [1, 1, 0]
