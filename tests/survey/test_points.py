import geopandas as gpd
import pandas as pd
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.survey.points import Points, read_points

COLUMNS = {"x": "lon", "y": "lat", "crs": "EPSG:4326"}


def read(path, **settings):
    return read_points(Points(path=path, class_="crop", **settings), "EPSG:3035", Notes())


@pytest.fixture
def survey():
    return pd.DataFrame(
        {"ID": ["a", "b", "c"], "Lon": [10.0, 11.5, 9.5], "Lat": [52, 45.5, 44], "Crop": [1, 2, 1]}
    )


def as_features(survey):
    points = gpd.points_from_xy(survey["Lon"], survey["Lat"])
    return gpd.GeoDataFrame(survey, geometry=points, crs=4326)


def test_points_are_projected_and_recoded(survey):
    points = read(survey, recode={1: "wheat"}, **COLUMNS)
    assert points.geometry[0].equals_exact(shapely.Point(4_321_000, 3_210_000), 0.001)  # the origin
    assert points.drop(columns="geometry").to_dict("list") == {
        "point_id": ["a", "b", "c"],
        "code": ["1", "2", "1"],
        "class": ["wheat", "2", "wheat"],
        "weight": [1.0, 1.0, 1.0],
        "dropped": [None, None, None],
    }


def test_a_dash_is_no_position_but_zero_is_one(survey):
    points = read(survey.assign(Lon=["-", "0", "9.5"]), **COLUMNS)
    assert list(points["dropped"]) == ["no position", None, None]


def test_a_row_of_sums_is_named(survey):
    survey.loc[3] = ["Total", 31, 141.5, None]
    with pytest.raises(InputError, match="see line 4"):
        read(survey, **COLUMNS)


def test_weights_are_joined_by_id_and_gaps_are_reported(survey):
    weights = pd.DataFrame({"id": ["c", "z", "a", "a"], "w": [3, 9, 1.5, 1.5]})
    settings = Points(path=survey, class_="crop", weight="w", weight_path=weights, **COLUMNS)
    points = read_points(settings, "EPSG:3035", notes := Notes())
    assert points["weight"].dropna().to_dict() == {0: 1.5, 2: 3}
    assert list(points["dropped"]) == [None, "no weight", None]
    assert "no weight for 1 of 3 points, which are dropped: b" in notes[0].text


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"id": ["a", "a"], "w": [1, 2]}, "line 2: point a has a second weight"),
        ({"id": ["y", "z"], "w": [1, 2]}, "for none of the points a, b, c"),
        ({"id": ["a"], "w": [-1]}, "zero or more"),
        ({"key": ["a"], "w": [1]}, "no column 'point_id'"),
    ],
)
def test_weights_that_cannot_be_joined_are_refused(survey, weights, message):
    with pytest.raises(InputError, match=message):
        read(survey, weight="w", weight_path=pd.DataFrame(weights), **COLUMNS)


def test_weights_are_never_joined_by_line(survey):
    weights = pd.DataFrame({"id": [1, 2, 3], "w": 1})
    with pytest.raises(InputError, match="to join the weights by"):
        read(survey.drop(columns="ID"), weight="w", weight_path=weights, **COLUMNS)


def test_tables_vector_files_and_pooled_parts_give_the_same_points(survey, tmp_path):
    survey.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    survey.to_excel(tmp_path / "a.xlsx", index=False)
    survey.to_parquet(tmp_path / "a.parquet")
    expected = read(survey, **COLUMNS)
    for source in [*tmp_path.iterdir(), [survey[:1], survey[1:]], as_features(survey)]:
        assert_geodataframe_equal(read(source, **COLUMNS), expected)
    as_features(survey).to_file(tmp_path / "b.gpkg")
    as_features(survey).to_file(tmp_path / "b.shp.zip")
    as_features(survey).to_parquet(tmp_path / "b.parquet")
    for source in [*tmp_path.glob("b.*"), as_features(survey)]:
        assert_geodataframe_equal(read(source), expected)


def test_every_record_is_kept_with_its_reason(tmp_path):
    path = tmp_path / "points.csv"
    path.write_text("lon,lat,crop,w\n10,50,a,2.5\n,50,a,1\n10,50,,1\n10,50,a,0\n10,50,a,\n")
    points = read(path, weight="w", **COLUMNS)
    reasons = [None, "no position", "no class", "weight of zero", "no weight"]
    assert list(points["dropped"]) == reasons
    assert list(points["point_id"]) == ["2", "3", "4", "5", "6"]
    assert list(points.geometry.isna()) == [False, True, False, False, False]
    assert points["weight"][0] == 2.5


def test_features_without_geometry_have_no_position():
    shapes = [shapely.MultiPoint([(1, 2)]), None, shapely.Point()]
    points = read(gpd.GeoDataFrame({"crop": ["a", None, "c"]}, geometry=shapes, crs=3035))
    assert list(points["dropped"]) == [None, "no position", "no position"]
    assert points.geometry[0] == shapely.Point(1, 2)


def test_unusable_input_is_explained(survey):
    with pytest.raises(InputError, match="line 2: the weight in 'w' is -1"):
        read(survey.assign(w=[1, -1, 1]), weight="w", **COLUMNS)
    with pytest.raises(InputError, match="give `x`, `y` and `crs`"):
        read(survey)
    with pytest.raises(InputError, match="said to be in degrees"):
        read(survey.assign(Lon=4_321_000), **COLUMNS)
    with pytest.raises(InputError, match="feature 1 is a Polygon"):
        read(gpd.GeoDataFrame({"crop": ["a"]}, geometry=[shapely.box(0, 0, 1, 1)], crs=3035))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "give `class`"),
        ({"class": "c", "x": "x"}, "both `x` and `y`"),
        ({"class": "c", "x": "x", "y": "y"}, "give the `crs`"),
        ({"class": "c", "border": -1}, "border"),
        ({"clas": "c"}, "Did you mean 'class'"),
    ],
)
def test_incomplete_settings_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        Points.model_validate({"path": "points.csv", **table})


@pytest.mark.parametrize("blank", [None, float("nan"), " "])
def test_a_class_column_that_is_wholly_blank_is_refused(blank):
    table = pd.DataFrame({"x": [9.1, 9.2], "y": [48.0, 48.1], "crop": blank})
    settings = Points(path=table, x="x", y="y", crs="EPSG:4326", class_="crop")
    with pytest.raises(InputError, match="'crop' is blank for every point"):
        read_points(settings, "EPSG:3035", Notes())
