import json
import re
import subprocess
import sys
from base64 import b64decode
from dataclasses import replace
from html import unescape
from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from PIL import Image
from pyproj import Transformer

from geodisagg import InputError
from geodisagg.errors import GeodisaggError
from geodisagg.export.colours import complete_colours
from geodisagg.export.plotting.canvas import Canvas
from geodisagg.export.plotting.themes import AMOUNT, NO_VALUE, find_theme
from geodisagg.units.grid import Grid
from tests.export.results import make_result, make_series, without_polygons
from tests.needs import CHROMIUM_FLAGS, find_chromium

MARKUP = ["<b>{{ 7 * 7 }}</script>", r"_$\vines$ `${x}`", "OTHER"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def colours_drawn(ax, units):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    places = ax.transData.transform(units.centroid.get_coordinates()).astype(int)
    return [to_hex(pixels[y, x]) for x, y in places]


def dominant_colours(result):
    return list(complete_colours(result.classes)["colour"][result.units["dominant"]])


def test_each_unit_is_drawn_in_place_without_polygons_and_in_any_order():
    result = make_result(MARKUP, side=5)
    shuffled = replace(result, units=result.units.sample(frac=1, random_state=0))
    ax = without_polygons(shuffled).plot()
    assert colours_drawn(ax, result.units) == dominant_colours(result)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sorted(legend) == sorted(result.classes["label"])


def test_a_missing_value_is_not_drawn_as_zero():
    result = make_result()
    result.units["share_OLIV"] = [0, 1, np.nan, 0] * 4
    ax = result.plot("OLIV")
    assert colours_drawn(ax, result.units) == [AMOUNT[0], AMOUNT[-1], NO_VALUE, AMOUNT[0]] * 4


@pytest.mark.parametrize(
    ("name", "column", "graded"),
    [
        ("OLIV", "share_OLIV", True),
        ("Land of OLIV", "share_OLIV", True),
        ("sd_SWHE", "sd_SWHE", True),
        ("slope", "slope", True),
        ("area_ha", "area_ha", True),
        ("cover", "cover", False),
        ("region", "region", False),
    ],
)
def test_a_name_finds_its_column(name, column, graded):
    result = make_result()
    assert list(find_theme(result, name).values) == list(result.units[column])
    ax = result.plot(name)
    assert (len(ax.figure.axes), ax.get_legend() is None) == (1 + graded, graded)


def test_covers_take_their_own_labels_and_colours():
    result = make_result()
    result.tables["covers"] = pd.DataFrame({"cover": [211], "label": "Arable", "colour": "#ffffa8"})
    assert find_theme(result, "cover").legend == [("Arable", "#ffffa8")]


def test_a_grid_in_degrees_keeps_the_shape_of_the_ground():
    result = make_result()
    grid = Grid("EPSG:4326", 10, 60.2, 0.1, 0.1, 4, 4)
    result.footprints = replace(result.footprints, grid=grid)
    assert result.plot().get_aspect() == pytest.approx(1 / np.cos(np.radians(60)), rel=0.01)


def test_one_extreme_unit_does_not_stretch_the_scale():
    result = make_result(side=20)
    result.units["share_OLIV"] = [0.9] + [0.09] * 399
    assert [label for label, _ in find_theme(result, "OLIV").stops()][::5] == ["0%", "10%+"]


def test_a_wrong_name_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'OLIV'"):
        make_result().plot("olive")
    assert not pyplot.get_fignums()


def test_a_notebook_can_show_the_figure_and_given_axes_are_used():
    ax = make_result().plot()
    assert pyplot.gcf() is ax.figure
    assert make_result().plot("OLIV", ax=ax) is ax


def test_a_coarse_canvas_agrees_with_the_polygons(sample_result):
    canvas = Canvas.of(sample_result, 37)
    assert max(canvas.rows.shape) == 37
    row, column = np.indices(canvas.rows.shape).reshape(2, -1)
    centres = shapely.points(*canvas.grid.position(column + 0.5, row + 0.5))
    found, land = canvas.rows.ravel(), canvas.rows.ravel() >= 0
    polygons = sample_result.units.geometry.to_numpy()
    assert land.mean() > 0.5
    assert shapely.dwithin(polygons[found[land]], centres[land], 0.01).all()
    assert not len(sample_result.units.sindex.query(centres[~land], predicate="within")[0])


def layers(view, kind):
    return [child for child in view._children.values() if type(child).__name__ == kind]


def test_few_units_get_tooltips_in_which_names_stay_text():
    result = make_result(MARKUP)
    view = result.explore()
    page = view.get_root().render()
    features = layers(view, "GeoJson")[0].data["features"]
    assert [feature["properties"]["colour"] for feature in features] == dominant_colours(result)
    shape = shapely.from_geojson(json.dumps(features[0]["geometry"]))
    assert shape.hausdorff_distance(result.units.to_crs(4326).geometry.iloc[0]) < 1e-5
    assert f"50% Land of {MARKUP[0]}" in unescape(features[0]["properties"]["tooltip"])
    for name in MARKUP[:2]:
        assert name not in page
        assert name in unescape(page)


@pytest.mark.parametrize("result", [without_polygons(make_result()), make_result(side=71)])
def test_the_image_for_many_units_lies_where_they_do(result):
    (overlay,) = layers(result.explore(), "ImageOverlay")
    image = np.asarray(Image.open(BytesIO(b64decode(re.sub(".*,", "", overlay.url))))) / 255
    to_web = Transformer.from_crs(4326, 3857).transform
    (west, south), (east, north) = (to_web(*corner) for corner in overlay.bounds)
    centres = make_result(side=result.footprints.grid.rows).units.centroid.to_crs(3857)
    row = ((north - centres.y) / (north - south) * image.shape[0]).astype(int)
    column = ((centres.x - west) / (east - west) * image.shape[1]).astype(int)
    assert list(map(to_hex, image[row, column])) == dominant_colours(result)


def test_a_map_of_a_series_names_its_year():
    series = make_series()
    assert series.plot().get_title("left") == "Dominant class in 2017"
    assert series.plot("slope").get_title("left") == "slope"
    assert "Land of OLIV: share in 2015" in series[2015].explore("OLIV").get_root().render()


def test_a_tooltip_names_the_cover_and_an_image_says_that_it_has_none():
    result = make_result()
    result.tables["covers"] = pd.DataFrame({"cover": [211], "label": ["Arable"]})
    drawn, image = (one.explore().get_root().render() for one in (result, without_polygons(result)))
    assert "Cover 211: Arable" in drawn
    assert ("no tooltips" in drawn, "no tooltips" in image) == (False, True)


@pytest.mark.parametrize("scripts", ["", "var L = {}"])
def test_a_map_says_when_its_scripts_did_not_load(scripts, tmp_path):
    page = re.sub("https?://", "missing/", make_result().explore().get_root().render())
    path = tmp_path / "map.html"
    path.write_text(page.replace("<head>", f"<head><script>{scripts}</script>"), encoding="utf-8")
    flags = [*CHROMIUM_FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    shown = subprocess.check_output(
        [find_chromium(), *flags, path.as_uri()], text=True, timeout=120
    )
    assert ("hidden" in re.search('<p id="offline".*?>', shown)[0]) == bool(scripts)


def test_exploring_without_folium_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "folium", None)
    with pytest.raises(GeodisaggError, match="extra 'notebook'"):
        make_result().explore()
