import re

import pandas as pd
import pytest

from geodisagg.errors import InputError
from geodisagg.survey.classes import crop_classes
from geodisagg.units.cover import cover_preset


def test_corine_agrees_with_the_published_legend(shared_data):
    legend = pd.read_csv(shared_data / "as_published" / "clc_legend.csv", index_col="CLC_CODE")
    corine = cover_preset("corine")
    assert corine.aliases == dict(zip(legend["GRID_CODE"], legend.index, strict=True))
    assert corine.covers["label"].to_dict() == legend["LABEL3"].to_dict()
    assert list(corine.covers["agricultural"]) == list(legend["LABEL1"] == "Agricultural areas")
    rgb = ["{:03}-{:03}-{:03}".format(*bytes.fromhex(c[1:])) for c in corine.covers["colour"]]
    assert rgb == list(legend["RGB"])


def test_corine_excludes_ice_wetlands_and_water():
    covers = cover_preset("CORINE").covers
    assert list(covers.index[~covers["farmable"]]) == [335, *covers.loc[411:].index]
    assert list(covers.loc[[231, 243, 411], "aggregate"]) == ["Grassland", "Forest", "Excluded"]


def test_corine_recognises_its_code_fields():
    pattern = cover_preset("corine").field_pattern
    fields = ["Code_18", "code_12", "CODE_00", "postcode_18", "Area_Ha"]
    assert [field for field in fields if re.search(pattern, field)] == fields[:3]


def test_the_crops_of_table_2_have_groups_and_colours_of_their_own():
    crops = crop_classes()
    assert list(crops.groupby("group", sort=False).size()) == [8, 4, 4, 4, 5, 3, 1, 2]
    assert crops["colour"].is_unique
    assert "OTHER" in crops.index


def test_a_users_preset_needs_only_labels(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('[covers]\n2 = {label = "Lake", farmable = false}\n1 = {label = "Field"}')
    assert cover_preset(path).covers["farmable"].to_dict() == {1: True, 2: False}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[covers", "not valid TOML"),
        ('[covers.1]\nlabel = "a"\ncolor = "#000000"', "covers.1.*Did you mean 'colour'"),
        ('[covers.1]\nlabel = "a"\ncolour = "red"', "covers.1.colour = 'red'"),
        ('nodata = [1]\n[covers.1]\nlabel = "a"', "1 has two meanings"),
    ],
)
def test_a_faulty_preset_is_explained(text, message, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        cover_preset(path)


@pytest.mark.parametrize("name", ["corrine", "lucas"])
def test_a_wrong_name_leads_to_the_presets_of_the_right_kind(name):
    with pytest.raises(InputError, match=f"no preset '{name}'.*corine"):
        cover_preset(name)
