import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from geodisagg.errors import InputError
from geodisagg.export import tables
from tests.export.results import AWKWARD_CLASSES, assert_same_table, make_result

FORMULAS = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "\t=1", "#N/A"]


def hectares(zones=("01", "-7"), classes=("wheat", "rye"), id="name"):
    values = np.arange(len(zones) * len(classes), dtype=float).reshape(len(zones), -1)
    values[-1] = np.nan
    return pd.DataFrame(values, pd.Index(zones, name=id), pd.Index(classes, name="class"))


def read(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    return (pd.read_csv if path.suffix == ".csv" else pd.read_excel)(path, dtype={"name": str})


def test_geoparquet_holds_the_units(tmp_path):
    result = make_result(AWKWARD_CLASSES)
    result.to_parquet(tmp_path / "units.parquet")
    found = gpd.read_parquet(tmp_path / "units.parquet")
    assert_same_table(found, result.units.reset_index(drop=True))

    result.units = pd.DataFrame(result.units.drop(columns="geometry"))
    result.to_parquet(tmp_path / "units.parquet")
    assert_same_table(read(tmp_path / "units.parquet"), result.units.reset_index(drop=True))


def test_the_long_csv_has_each_unit_and_class_once(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 20)
    result = make_result(AWKWARD_CLASSES)
    result.to_csv(tmp_path / "long.csv")
    long = pd.read_csv(tmp_path / "long.csv", dtype={"region": str}, keep_default_na=False)
    expected = {"share": result.shares, "sd": result.sd, "prior": result.prior}
    for name, table in (expected | {"area_ha": 100 * result.shares}).items():
        wide = long.pivot(index="unit_id", columns="class", values=name)
        np.testing.assert_allclose(wide[AWKWARD_CLASSES], table)
    assert list(long.groupby("unit_id")["region"].first()) == list(result.units["region"])


@pytest.mark.parametrize("suffix", tables.TABLE_SUFFIXES)
def test_zone_tables_wide_and_long(tmp_path, suffix):
    path, table = tmp_path / f"zones{suffix}", hectares()
    tables.write_zone_table(tables.wide_table(table), path)
    pd.testing.assert_frame_equal(read(path).set_index("name"), table, check_names=False)
    tables.write_zone_table(tables.long_table({"area_ha": table}), path)
    wide = read(path).pivot(index="name", columns="class", values="area_ha")
    pd.testing.assert_frame_equal(wide, table, check_like=True)
    tables.write_zone_table(tables.wide_table(hectares(id="rye")), path)
    assert list(read(path)) == ["zone_rye", "wheat", "rye"]


def test_text_never_becomes_a_formula(tmp_path):
    table = hectares(FORMULAS, FORMULAS, id="=id")
    tables.write_zone_table(tables.wide_table(table), tmp_path / "zones.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "zones.xlsx").active
    for cells in sheet[1], sheet["A"]:
        assert [(c.value, c.data_type) for c in cells] == [(t, "s") for t in ["=id", *FORMULAS]]

    inert = [f"'{text}" for text in FORMULAS[:-1]] + FORMULAS[-1:]
    tables.write_zone_table(tables.wide_table(table), tmp_path / "zones.csv")
    found = pd.read_csv(tmp_path / "zones.csv", index_col="'=id", keep_default_na=False)
    assert list(found.index) == list(found.columns) == inert

    result = make_result(FORMULAS)
    result.units[["region", "cover"]] = "=1"
    result.to_csv(tmp_path / "long.csv")
    long = pd.read_csv(tmp_path / "long.csv", keep_default_na=False)
    assert list(long["class"].unique()) == inert
    assert (long[["region", "cover"]] == "'=1").all(axis=None)


def test_a_table_too_long_for_excel_is_refused(tmp_path):
    table = hectares(list(map(str, range(1100))), list(map(str, range(1000))))
    with pytest.raises(InputError, match="1,100,000 rows"):
        tables.write_zone_table(tables.long_table({"area_ha": table}), tmp_path / "zones.xlsx")
    assert not list(tmp_path.iterdir())
