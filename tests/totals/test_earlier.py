"""Which years a table of earlier figures holds."""

import pandas as pd
import pytest

from geodisagg.core.notes import Notes
from geodisagg.totals.earlier import year_of
from geodisagg.totals.figures import read_years, years_of
from geodisagg.totals.statistics import Statistics

TSV = (
    "freq,crops,strucpro,geo\\TIME_PERIOD\t2010 \t2011 \t2012 \nA,C1300,AR,FR10\t1.5 \t2.5 e\t: \n"
)
CSV = (
    "crops,strucpro,geo,TIME_PERIOD,OBS_VALUE\n"
    "C1300,AR,FR10,2010,1.5\nC1300,AR,FR10,2011,2.5\nC1300,AR,FR10,2012,\n"
)
LONG = "region,year,crop,ha\nFR10,2010,BARL,1500\nFR10,2011,BARL,2500\nFR10,2012,BARL,\n"
WIDE = "region,year,BARL\nFR10,2010,1500\nFR10,2011,2500\nFR10,2012,\n"


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        ("bulk.tsv", TSV, {"preset": "eurostat"}),
        ("sdmx.csv", CSV, {"preset": "eurostat"}),
        ("long.csv", LONG, {"class": "crop", "value": "ha"}),
        ("wide.csv", WIDE, {}),
    ],
)
def test_every_year_with_a_figure_is_read(tmp_path, name, text, keys):
    (tmp_path / name).write_text(text)
    settings = Statistics(path=tmp_path / name, **keys)
    assert years_of(settings) == ["2010", "2011"]
    read = read_years(settings, years_of(settings), Notes())
    assert [one.table.set_index("class").loc["BARL", "area_ha"] for one in read] == [1500, 2500]


@pytest.mark.parametrize(
    ("column", "key", "year"),
    [({}, None, None), ({}, 2016, 2016), ({"year": "2016/17"}, None, 2016)],
)
def test_the_totals_tell_their_year_by_key_or_column(column, key, year):
    table = pd.DataFrame({"region": ["A"], "BARL": [1.0]} | column)
    assert year_of([Statistics(path=table, year=key)]) == year
