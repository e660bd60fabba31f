import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from geodisagg.errors import InputError
from geodisagg.export.colours import CUSTOMARY_COLOURS, complete_colours
from tests.export.results import AWKWARD_CLASSES, AWKWARD_LAYERS, make_result
from tests.qgis_tools import render


@pytest.fixture(scope="module")
def result():
    return make_result(AWKWARD_CLASSES, AWKWARD_LAYERS)


@pytest.fixture(scope="module")
def in_qgis(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("qgis")
    result.to_geopackage(folder / "result.gpkg")
    return render(folder / "result.gpkg", folder / "units.png", width=400)


def test_qgis_draws_each_unit_in_the_colour_of_its_dominant_class(result, in_qgis):
    expected = result.units["dominant"].map(complete_colours(result.classes)["colour"])
    drawn = [in_qgis.colour_at(centre.x, centre.y) for centre in result.units.centroid]
    assert drawn == list(expected)
    assert (in_qgis.crs, in_qgis.features) == ("EPSG:3035", 16)


def test_neither_outlines_nor_seams_show_between_units_of_one_class(tmp_path):
    result = make_result(side=7)
    result.units["dominant"] = "SWHE"
    result.classes.loc["SWHE", "colour"] = "black"
    result.to_geopackage(tmp_path / "result.gpkg")
    pixels = imread(render(tmp_path / "result.gpkg", tmp_path / "units.png", width=200).picture)
    assert pixels[2:-2, 2:-2, :3].max() < 0.03  # fills alone let 0.3 of the white through


def test_qgis_shows_labels_and_the_original_names(result, in_qgis):
    assert in_qgis.legend == result.classes["label"].to_dict()
    assert in_qgis.aliases["share_RYE_2"] == "Land of RYE: share"
    assert in_qgis.aliases["prior_say _hay_"] == 'Land of say "hay": prior'
    assert (in_qgis.aliases["fid_2"], in_qgis.aliases["SAND_3"]) == ("fid", "SAND")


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
