import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex

from geodisagg import InputError
from geodisagg.export.plotting.static import plot_curve

CURVE = pd.DataFrame(
    {"wheat": [0.6, 0.2], "hops": 0.005, "flax": 0.005, "vines": 0.2, "OTHER": [0.19, 0.59]},
    pd.Index([0.0, 10.0], name=r"$\slope$"),
)
CLASSES = pd.DataFrame(
    {
        "label": ["Rest", r"_$\vines$", "Flax", "Hops", "Wheat"],
        "colour": ["#eeeeee", "#800080", None, None, "#ffcc00"],
    },
    index=CURVE.columns[::-1],
)


def test_each_band_is_drawn_in_its_colour_and_names_stay_text():
    ax = plot_curve(CURVE, CLASSES, title=r"$\title$")
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    places = ax.transData.transform([(1, 0.5), (9, 0.35), (9, 0.5)]).astype(int)
    assert [to_hex(pixels[y, x]) for x, y in places] == ["#ffcc00", "#800080", "#eeeeee"]
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["Rest", "2 minor crops", r"_$\vines$", "Wheat"]


def test_a_constant_layer_is_refused():
    with pytest.raises(InputError, match="does not vary"):
        plot_curve(CURVE.iloc[:1], CLASSES)
