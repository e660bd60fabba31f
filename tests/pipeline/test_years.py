"""Several years in one run, on the synthetic sample."""

import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import geodisagg as gd
from geodisagg.cli import app
from geodisagg.pipeline import year as year_stage
from tests.conftest import SAMPLE
from tests.equality import assert_same
from tests.studies import assert_sound, sample_study

DISTRICTS = {"path": SAMPLE / "districts.geojson", "id": "id"}
COLUMNS = {"class": "crop", "value": "area_ha"}


def by_year(name, factors):
    """The sample's figures in each year, with wheat multiplied by the year's factor."""
    table = pd.read_csv(SAMPLE / name)
    table = table.set_axis(["region", "crop", "area_ha"], axis="columns")
    return pd.concat(
        table.assign(year=year, area_ha=table["area_ha"] * np.where(table["crop"] == "SWHE", k, 1))
        for year, k in factors.items()
    ).reset_index(drop=True)


def series(totals, years, *more, **changes):
    tables = [{"path": totals, **COLUMNS}, *more]
    return sample_study(**{"years": years, "totals": tables, "validation": None} | changes)


@pytest.fixture(scope="module")
def result():
    totals = by_year("region_totals.csv", {2010: 1, 2011: 0.5, 2012: 1.2, 2013: 1})
    observed = {"path": by_year("district_totals.csv", {2010: 1, 2013: 1}), "zones": DISTRICTS}
    return gd.run(series(totals, [2010, 2011, 2012, 2013], validation=observed | COLUMNS))


def hectares(one):
    return one.shares.mul(one.units["area_ha"], axis="index")


def test_each_year_meets_its_own_totals_and_units_holds_the_last(result):
    assert result.years == [2010, 2011, 2012, 2013]
    wheat = [hectares(result[year])["SWHE"].sum() for year in result.years]
    np.testing.assert_allclose(np.array(wheat) / wheat[0], [1, 0.5, 1.2, 1])
    for year in result.years:
        assert_sound(result[year])
    assert result.shares.equals(result[2013].shares)
    assert set(result.validation["year"]) == {2010, 2013} and result[2011].validation.empty


def test_a_year_is_a_result_like_any_other(result, sample_result, tmp_path):
    one = result[2010]
    for name in "units", "balance", "validation":
        assert list(getattr(one, name)) == list(getattr(sample_result, name))
    assert (one.shares - sample_result.shares).abs().mean().max() < 0.005
    low = result[2011]
    assert next(low.draws(1))["SWHE"] @ low.units["area_ha"] == pytest.approx(
        hectares(low)["SWHE"].sum()
    )
    low.save(tmp_path)
    assert_same(low, loaded := gd.load(tmp_path / "result.gpkg"))
    assert loaded.years == [2011]
    with pytest.raises(gd.InputError, match=r"no year 2016\. Its years are 2010, 2011"):
        result[2016]


def test_equal_totals_give_equal_maps_and_olives_stay_put(result):
    assert result[2010].shares.equals(result[2013].shares)
    before, after = hectares(result[2011]), hectares(result[2012])
    moved = (after - before).abs().sum() / before.sum()
    assert moved[["OLIV", "TWIN"]].max() < moved[["BARL", "MAIZ"]].min() / 10


def test_equal_totals_give_equal_maps_beside_earlier_figures():
    earlier = {"path": by_year("district_totals.csv", {2000: 1}), "zones": DISTRICTS, **COLUMNS}
    totals = by_year("region_totals.csv", {2001: 1, 2020: 1})
    found = gd.run(series(totals, [2001, 2020], earlier=earlier, prior={"model": "cover"}))
    assert found[2001].shares.equals(found[2020].shares)


def test_a_series_survives_its_file_and_pickling(result, tmp_path):
    result.save(tmp_path)
    for copy in gd.load(tmp_path / "result.gpkg"), pickle.loads(pickle.dumps(result)):
        assert_same(result, copy)
        for year in result.years:
            assert_same(result[year], copy[year])
    with closing(sqlite3.connect(tmp_path / "result.gpkg")) as database:
        table = pd.read_sql("SELECT * FROM shares_by_year WHERE year = 2011", database)
    assert list(table)[1:4] == ["unit_id", "year", "share_SWHE"]
    np.testing.assert_array_equal(table["share_SWHE"], result[2011].shares["SWHE"])


def test_the_commands_give_one_year_or_all(result, tmp_path):
    result.to_geopackage(file := tmp_path / "result.gpkg")

    def table(*arguments):
        words = [arguments[0], file, *arguments[1:], "-o", tmp_path / "table.csv"]
        assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
        return pd.read_csv(tmp_path / "table.csv")

    zones = "aggregate", DISTRICTS["path"], "--id", "id"
    wheat = [hectares(result[year])["SWHE"].sum() for year in result.years]
    np.testing.assert_allclose(table(*zones).groupby("year")["SWHE"].sum(), wheat)
    assert list(table(*zones, "--interval", "0.9"))[:4] == ["id", "year", "class", "area_ha"]
    one = table(*zones, "--year", "2011")
    assert "year" not in one and one["SWHE"].sum() == pytest.approx(wheat[1])
    rows = table("export").query("`class` == 'SWHE'")
    np.testing.assert_allclose(rows.groupby("year")["area_ha"].sum(), wheat)


def test_gaps_borrow_from_the_nearest_years_with_a_note():
    totals = by_year("region_totals.csv", {2009: 1, 2010: 1, 2013: 0.4})
    gap = (totals["year"] == 2010) & (totals["region"] == "SYN1") & (totals["crop"] == "SWHE")
    published = totals.loc[gap, "area_ha"].item()
    found = gd.run(series(totals[~gap], [2010, 2012, 2013], prior={"model": "cover"}))
    borrowed = found[2010].balance.query("estimated")
    assert borrowed["allocated_ha"].item() == pytest.approx(0.85 * published)
    assert found[2012].balance["estimated"].all() and not found[2013].balance["estimated"].any()
    wheat = [
        hectares(found[year])["SWHE"].drop(found.units.query("region == 'SYN1'").index).sum()
        for year in (2010, 2012)
    ]
    assert wheat[1] == pytest.approx(0.6 * wheat[0])
    assert any(note.text.startswith("2010: The nearest years stand in") for note in found.notes)


def test_finer_totals_bind_their_year_and_inform_the_others():
    totals = by_year("region_totals.csv", {2010: 1, 2011: 1})
    districts = {"path": by_year("district_totals.csv", {2010: 1}), "zones": DISTRICTS, **COLUMNS}
    observed = districts | {"path": by_year("district_totals.csv", {2010: 1, 2011: 1})}
    settings = {"prior": {"model": "cover"}, "validation": observed}
    alone = gd.run(series(totals, [2011], **settings))
    informed = gd.run(series(totals, [2010, 2011], districts, **settings))
    misplaced = [
        gd.Validation(one.validation).misplaced
        for one in (alone, *map(informed.__getitem__, informed.years))
    ]
    assert misplaced[1] < 0.01 and misplaced[2] < misplaced[0] / 3
    assert informed[2011].balance["zone"].nunique() == 5


def test_faults_name_their_year():
    totals = by_year("region_totals.csv", {2010: 1, 2011: 100})
    assert all(
        fault.startswith("2011: ")
        for fault in gd.check(series(totals, [2010, 2011])).problems or [""]
    )
    assert "nothing for the years 2020" in gd.check(series(totals, [2020])).problems[0]
    with pytest.raises(gd.InputError, match="each year once"):
        series(totals, [2010, 2010])


def test_a_run_that_dies_in_a_later_year_leaves_the_old_result(tmp_path, monkeypatch):
    (tmp_path / "result.gpkg").write_bytes(b"old")
    study = (SAMPLE / "study.toml").read_text().replace('path = "', f'path = "{SAMPLE.as_posix()}/')
    (tmp_path / "study.toml").write_text(f"years = [2010, 2011]\n{study}")
    map_year = year_stage.Mapper.map

    def dying(self, year):
        if year.year == 2011:
            raise KeyboardInterrupt
        return map_year(self, year)

    monkeypatch.setattr(year_stage.Mapper, "map", dying)
    ended = CliRunner().invoke(app, ["run", str(tmp_path / "study.toml"), "-o", str(tmp_path)])
    assert ended.exit_code in (1, 130) and "Error" not in ended.output
    assert (tmp_path / "result.gpkg").read_bytes() == b"old"
