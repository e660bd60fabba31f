import tomllib

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError
from geodisagg.totals.figures import read_figures
from geodisagg.totals.statistics import Statistics, read_statistics

LONG = {"class": "crop", "value": "area"}
HEADER = "region,crop,area\n"
YEARS = "region,crop,Year,area\nA,oats,2010,1\nA,oats,2020,2\n"
MEASURES = "region,crop,measure,area,unit\nA,oats,Area,2,ha\nA,oats,Harvest,9,t\n"


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, notes=None, **keys):
        path = tmp_path / "totals.csv"
        path.write_text(content, encoding="utf-8")
        return read_statistics(Statistics(path=path, **keys), Notes() if notes is None else notes)

    return save_and_read


def test_long_and_wide_tables_agree_in_any_order(read):
    notes = Notes()
    long = read(HEADER + "02,rye,-\n01,rye,:\n02,oats,3\n01,oats,1.5\n", **LONG)
    wide = read("region,name,rye,oats,Total\n01,a,,1.5,2\n02,b,0,3,3\nTotal,,0,4.5,5\n", notes)
    pd.testing.assert_frame_equal(long, wide)
    assert long.columns.tolist() == ["zone", "class", "area_ha", "sd_ha"]
    assert long["zone"].tolist() == ["01", "01", "02", "02"]
    np.testing.assert_array_equal(long["area_ha"], [1.5, np.nan, 3, 0])
    told = " ".join(note.text for note in notes)
    assert all(part in told for part in ["columns name", "5 figures labelled", "1 of 4"])


@pytest.mark.parametrize(
    ("unit", "hectares"),
    [
        ("Hectares", 1),
        ("km²", 100),
        ("sq km", 100),
        ("m2", 1e-4),
        ("acres", 4840 * 0.9144**2 / 1e4),
        ("1000 ha", 1000),
        ("THS_HA", 1000),
        ("thousand hectares", 1000),
    ],
)
def test_units_become_hectares(read, unit, hectares):
    assert read("region,oats\nA,2\n", unit=unit)["area_ha"][0] == pytest.approx(2 * hectares)


def test_a_year_is_picked_from_long_and_wide_tables(read):
    assert read(YEARS, year=2020, **LONG)["area_ha"].tolist() == [2]
    wide = read("region,name,year,oats,rye\nA,a,2010,1,2\nA,a,2020,3,4\n", year=2020)
    assert wide["area_ha"].tolist() == [3, 4]


def test_a_year_that_cannot_be_checked_is_a_warning(read):
    read("region,oats\nA,2\n", notes := Notes(), year=2020)
    assert [note.level for note in notes] == ["warning"]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (YEARS, LONG, "several years. Set `year` to one of: 2010, 2020"),
        (YEARS, LONG | {"year": 2015}, "nothing for 2015"),
        (YEARS + "B,oats,,3\n", LONG | {"year": 2010}, "line 4: no year"),
        (HEADER + "A,oats,1\nA,rye,-9999\n", LONG, "line 3: a figure cannot be negative"),
        (HEADER + "A,oats,1\nA,rye,2\nA,oats,1\n", LONG, "lines 2, 4: oats in A"),
        (HEADER + "A,oats,1\n,rye,2\n", LONG, "line 3: the zone is blank"),
        (HEADER + "A,oats,1\nA,,2\n", LONG, "line 3: the class is blank"),
        (HEADER, LONG, "holds no figures"),
        (HEADER + "A,oats,1\nA,rye,2\n", {}, "Set `class` and `value`"),
        ("region,oats,rye\nA,1,2\nA,3,4\n", {}, "lines 2, 3: oats in A"),
        (
            "region,oats,unit\nA,1,1000 ha\n",
            {"unit": "ha"},
            "line 2 is in '1000 ha', but `unit` is 'ha'",
        ),
        (MEASURES, LONG, "filter = { 'measure' = 'Area' }"),
        (MEASURES, LONG | {"filter": {"measure": "Harvest"}}, "line 3 is in 't', which is no area"),
        (MEASURES, LONG | {"filter": {"measure": "Aera"}}, "Did you mean 'Area'"),
        (MEASURES, LONG | {"filter": {"measure": "Area", "unit": "t"}}, "meets all of `filter`"),
        (HEADER + "A,oats,1\n", LONG | {"skip": "oats"}, "no figure left"),
        ("region,crop,area,se\nA,oats,1,-1\n", LONG | {"sd": "se"}, "line 2: a standard error"),
    ],
)
def test_faulty_figures_are_refused(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": "t"}, "unknown unit 't'"),
        ({"class": "crop"}, "give both"),
        ({"sd": "se"}, "needs a long table"),
        (LONG | {"preset": "eurostat"}, "a preset finds the columns"),
        ({"recode": {"oats": ""}}, "List it in `skip`"),
        ({"groups": {"all": []}}, "must list its classes"),
        ({"groups": {"all": ["grain"], "grain": ["oats"]}}, "holds the group 'grain'"),
    ],
)
def test_faulty_settings_are_refused(keys, message):
    with pytest.raises(ValidationError, match=message):
        Statistics(path="totals.csv", **keys)


def test_the_german_workbook_reads_as_published(shared_data):
    path = shared_data / "as_published" / "german_arable_crops_2020.xlsx"
    table = read_statistics(Statistics(path=path, region="Kreise und kreisfreie Städte"), Notes())
    areas = table.pivot(index="zone", columns="class", values="area_ha")
    assert areas.shape == (538, 17)  # Rows 8 to 545, columns C to S.
    assert areas.loc["DG", "Weizen"] == 2_835_511
    assert areas.loc["01001", "Triticale"] == 0
    assert np.isnan(areas.loc["01001", "Weizen"])


def test_a_filter_keeps_rows_of_long_and_wide_tables(read):
    assert read(MEASURES, filter={"Measure": "area"}, **LONG)["area_ha"].tolist() == [2]
    wide = read("region,level,kind,oats\nA,1,x1,5\nA,2,y,3\nB,3,y,4\n", filter={"level": [2, 3]})
    assert wide["area_ha"].tolist() == [3, 4]


def test_recoded_names_are_summed_only_where_all_are_known(read):
    content = (
        "region,crop,area,se\nA,winter,1,0.3\nA,Spring,2,0.4\nA,all,3,\nA,rye,7,\n"
        "B,winter,1,\nB,Spring,:,\nC,winter,1,\n"
    )
    recode = {"winter": "BARL", "spring": "BARL", "rey": "RYEM"}
    table = read(content, notes := Notes(), recode=recode, skip="all", sd="se", unit="km2", **LONG)
    assert table["class"].tolist() == ["BARL", "rye", "BARL", "BARL"]
    np.testing.assert_allclose(table["area_ha"], [300, 700, np.nan, np.nan])
    np.testing.assert_allclose(table["sd_ha"][:2], [50, 0])
    absent, unlisted = (note.text for note in notes if note.level == "warning")
    assert "no 'rey'" in absent
    assert "their own: rye." in unlisted


@pytest.mark.parametrize(
    ("names", "declared", "groups"),
    [
        (["OILS", "SWHE"], {}, {"OILS": ("RAPE", "SUNF", "SOYA")}),
        (["OILS", "wheat"], {}, {}),
        (["OILS", "SWHE"], {"OILS": ["OILS"]}, {}),
        (["CERE", "wheat"], {"CERE": ["wheat", "rye"]}, {"CERE": ("wheat", "rye")}),
    ],
)
def test_groups_are_declared_or_known(names, declared, groups):
    table = pd.DataFrame({"region": "A", "crop": names, "area": [2.5, 1.25]})
    figures = read_figures(Statistics(path=table, groups=declared, unit="kha", **LONG), Notes())
    assert (figures.groups, figures.step_ha) == (groups, 10)


def read_published(folder, text):
    settings = Statistics.model_validate(tomllib.loads(text), context={"folder": folder})
    figures = read_figures(settings, notes := Notes())
    assert not [note for note in notes if note.level == "warning"]
    return figures.table.pivot(index="zone", columns="class", values="area_ha"), figures.groups


def test_the_jrc_table_gives_areas_without_production_or_parents(shared_data):
    folder = shared_data / "as_published"
    areas, _ = read_published(
        folder,
        """
        path = "AllCrops2020.csv"
        class = "CROP_NAME"
        value = "VALUE"
        filter = { VARIABLE = "Area" }
        skip = ["Total wheat", "Total barley"]
        [recode]
        "Soft wheat" = "SWHE"
        "Durum wheat" = "DWHE"
        "Winter barley" = "BARL"
        "Spring barley" = "BARL"
        "Grain maize" = "MAIZ"
        "Sunflower" = "SUNF"
        "Sugar beet" = "SUGB"
        """,
    )
    assert areas.loc["AT11"].to_dict() == pytest.approx(
        {"SWHE": 37340.26, "DWHE": 3280.41, "MAIZ": 21873.14, "SUNF": 4309.27, "SUGB": 1898}
        | {"BARL": 8413.41}  # The file's own "Total barley".
    )
    assert np.isnan(areas.loc["FI1D8", "SWHE"])
    raw = pd.read_csv(folder / "AllCrops2020.csv").query("VARIABLE == 'Area'")
    assert areas["SWHE"].sum() == pytest.approx(raw.query("CROP_NAME == 'Soft wheat'").VALUE.sum())


def test_the_german_workbook_gives_classes_and_a_group(shared_data):
    areas, groups = read_published(
        shared_data / "as_published",
        """
        path = "german_arable_crops_2020.xlsx"
        region = "Kreise und kreisfreie Städte"
        groups = { wheat = ["SWHE", "DWHE"] }
        skip = [
            "Ackerland insgesamt", "Getreide", "Pflanzen zur Grünernte", "Ölfrüchte",
            "Winterweizen (einschließlich Dinkel und Einkorn)",
        ]
        [recode]
        Weizen = "wheat"
        "Roggen und Wintermenggetreide" = "RYEM"
        Triticale = "OCER"
        "Sonstiges Getreide" = "OCER"
        Gerste = "BARL"
        Hafer = "OATS"
        "Körnermais/Corn-Cob-Mix" = "MAIZ"
        "Silomais/Grünmais" = "MAIZ"
        "Zuckerrüben" = "SUGB"
        Kartoffeln = "POTA"
        Winterraps = "RAPE"
        "Hülsenfrüchte" = "PULS"
        """,
    )
    assert groups == {"wheat": ("SWHE", "DWHE")}
    assert areas.loc["01", "MAIZ"] == 1_376 + 187_112
    assert areas.loc["01001", "OCER"] == 0  # Two dashes.
    assert np.isnan(areas.loc["01001", "MAIZ"])  # A dash and a dot.
    assert areas.loc["07"].isna().all()  # Still to be published.


@pytest.mark.parametrize("heading", ["Area (mu)", "area_rai", "Fläche (a)"])
def test_a_local_unit_in_a_heading_is_not_taken_for_hectares(heading):
    table = pd.DataFrame({"region": ["A"], "crop": ["rice"], heading: [30.0]})
    settings = Statistics(path=table, value=heading, **{"class": "crop"})
    with pytest.raises(InputError, match="no known unit"):
        read_statistics(settings, Notes())
