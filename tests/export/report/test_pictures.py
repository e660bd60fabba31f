from base64 import b64decode
from io import BytesIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from geodisagg.export.plotting.bands import Band
from geodisagg.export.plotting.canvas import Canvas
from geodisagg.export.plotting.themes import Theme
from geodisagg.export.report import charts
from geodisagg.export.report.painter import Painter
from geodisagg.units.grid import Grid


def content(source):
    return BytesIO(b64decode(source.partition(",")[2]))


def shapes(source, tag):
    return ElementTree.parse(content(source)).findall(f".//{{*}}{tag}")


@pytest.mark.parametrize("cells", [1, 200, 900])
def test_a_map_has_its_units_and_outlines_in_place(cells):
    rows = np.kron([[0, 1], [2, -1]], np.ones((cells, cells), int))
    grid = Grid("EPSG:3035", 4e6, 3e6, 1e3 / cells, 1e3 / cells, 2 * cells, 2 * cells)
    border = np.array([[4001000, 2998200], [4002000, 2998200]])
    colours = {"a": "#ff0000", "b": "#00ff00", "c": "#0000ff"}
    theme = Theme("", pd.Series(list(colours)), colours=colours)
    picture = Painter(Canvas(grid, rows, [border])).picture(theme, "")
    pixels = np.array(Image.open(content(picture.source)))
    expected = [[[255, 0, 0], [0, 255, 0]], [[0, 0, 255], [255, 255, 255]]]
    np.testing.assert_allclose(pixels[150::300, 150::300], expected, atol=6)
    assert abs(400 + pixels[400:, 450, 0].argmin() - (6 + 0.9 * 600)) <= 1


def test_a_dot_lies_at_the_tick_of_its_value():
    rows = pd.DataFrame({"observed_ha": [2e3], "allocated_ha": [4e3], "by_area_ha": [np.nan]})
    source = charts.scatter(rows)
    (dot,) = shapes(source, "circle")
    texts = shapes(source, "text")
    assert dot.get("cx") == next(text.get("x") for text in texts if text.text == "2k")
    beside = next(text for text in texts if text.text == "4k" and text.get("text-anchor"))
    assert float(dot.get("cy")) == pytest.approx(float(beside.get("y")), abs=4)


def test_bands_are_stacked_to_scale():
    bands = [Band(pd.Series(share, [-3.0, 12.0]), "<", "#123456") for share in (0.1, 0.3)]
    source = charts.stack(bands)
    first, second = (
        [float(point.split(",")[1]) for point in area.get("points").split()]
        for area in shapes(source, "polygon")
    )
    assert max(second) == min(first)
    assert np.ptp(second) == pytest.approx(3 * np.ptp(first), rel=0.01)
    labels = [text.text for text in shapes(source, "text")]
    assert labels == ["0", "5", "10", "0%", "10%", "20%", "30%", "40%"]
