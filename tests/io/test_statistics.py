import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from geodisagg.errors import InputError
from geodisagg.io.statistics import Statistics, read_statistics
from geodisagg.notes import Notes

LONG = {"class": "crop", "value": "area"}
HEADER = "region,crop,area\n"
YEARS = "region,crop,Year,area\nA,oats,2010,1\nA,oats,2020,2\n"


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
        (HEADER + "A,oats,1\nA,rye,-9999\n", LONG, "line 3: an area cannot be negative"),
        (HEADER + "A,oats,1\nA,rye,2\nA,oats,1\n", LONG, "lines 2, 4: oats in A"),
        (HEADER + "A,oats,1\n,rye,2\n", LONG, "line 3: the zone is blank"),
        (HEADER + "A,oats,1\nA,,2\n", LONG, "line 3: the class is blank"),
        (HEADER, LONG, "holds no figures"),
        (HEADER + "A,oats,1\nA,rye,2\n", {}, "Set `class` and `value`"),
        ("region,oats,rye\nA,1,2\nA,3,4\n", {}, "lines 2, 3: oats in A"),
        ("region,oats,unit\nA,1,1000 ha\n", {}, "line 2 is in '1000 ha', but `unit` is 'ha'"),
    ],
)
def test_faulty_figures_are_refused(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("keys", "message"), [({"unit": "t"}, "unknown unit 't'"), ({"class": "crop"}, "give both")]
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
