import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

from geodisagg.errors import InputError
from geodisagg.export.colours import CUSTOMARY_COLOURS, complete_colours


def test_missing_colours_are_filled_with_distinct_ones():
    classes = pd.DataFrame(index=[*(f"crop {n}" for n in range(100)), "OTHER"])
    classes["colour"] = pd.Series({"crop 0": "red", "crop 1": "", "crop 2": "#ABC"})
    colours = complete_colours(classes)["colour"]
    assert list(colours[["crop 0", "crop 2", "OTHER"]]) == ["#ff0000", "#aabbcc", "#d9d9d9"]
    assert colours.is_unique
    assert classes["colour"].count() == 3
    assert complete_colours(classes.drop(columns="colour"))["colour"].is_unique


def test_telling_names_get_customary_colours_while_they_last():
    forests = [f"Forest_{n}" for n in range(6)]
    classes = pd.DataFrame(index=[*forests, "paddy rice", "liquorice"])
    colours = complete_colours(classes)["colour"]
    assert colours.is_unique
    assert [np.argmax(to_rgb(colour)) for colour in colours[forests[:4]]] == [1] * 4
    assert np.argmax(to_rgb(colours["paddy rice"])) == 2
    assert colours["liquorice"] not in CUSTOMARY_COLOURS["rice|paddy"]


def test_an_unknown_colour_is_refused():
    with pytest.raises(InputError, match=r"'OLIV'.*'olivish'"):
        complete_colours(pd.DataFrame({"colour": {"OLIV": "olivish"}}))
