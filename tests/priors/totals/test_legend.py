import pandas as pd
import pytest

from geodisagg.priors.totals.legend import read_legend
from geodisagg.units.cover import cover_preset


@pytest.mark.parametrize(
    ("label", "kind"),
    [
        ("Cultivated Crops", "arable"),
        ("Nicht bewässertes ACKERLAND", "arable"),
        ("Permanent crops", "permanent"),
        ("Viñedos", "permanent"),
        ("Pasture/Hay", "grass"),
        ("Grünland", "grass"),
        ("Tree cover", "wood"),
        ("Forêts de feuillus", "wood"),
    ],
)
def test_a_label_tells_the_main_kind_of_land(label, kind):
    assert read_legend(pd.Series([label]), ["SWHE"], None).parts.iloc[0].idxmax() == kind


def test_classes_find_their_covers_by_code_or_by_name():
    labels = pd.Series({1: "cropland", 2: "orchards", 3: "meadows", 4: "forest", 5: "5"})
    legend = read_legend(labels, ["SWHE", "Barley", "TWIN", "apples", "GRAS", "pine_forest"], None)
    assert list(legend.room.idxmax()) == [1, 1, 2, 2, 3, 4]
    assert list(legend.understood) == [True, True, True, True, False]


def test_corine_tells_its_typical_crops():
    preset = cover_preset("corine")
    legend = read_legend(preset.covers["label"], ["SWHE", "PARI", "TWIN", "OLIV", "GRAS"], preset)
    assert legend.understood.all()
    assert legend.room.loc[[211, 213, 221, 223, 231]].idxmax().tolist() == [211, 213, 221, 223, 231]
    assert (legend.room.loc[[111, 312, 332], "SWHE"] < 0.15).all()
