import numpy as np
import pytest
from matplotlib.image import imread

from geodisagg.export.colours import complete_colours
from geodisagg.export.qgis import styles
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


def test_round_numbers_are_counted_as_by_a_search():
    edges = [np.nextafter(styles.ROUND_NUMBERS, to) for to in (0, styles.ROUND_NUMBERS, np.inf)]
    values = np.concatenate([*edges, np.geomspace(1e-9, 1e12, 5000), [0, 5e-324, np.inf]])
    expected = np.searchsorted(styles.ROUND_NUMBERS, values)
    np.testing.assert_array_equal(styles.round_numbers_below(values), expected)
