"""A synthetic series as the first release with format 2 wrote it. Never write it again."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest

import geodisagg as gd
from tests.equality import assert_same

YEARS = [2014, 2015, 2016, 2017, 2018]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "old.gpkg"
    path.write_bytes(gzip.decompress(Path(__file__).with_name("format-2-run.gpkg.gz").read_bytes()))
    return gd.load(path)


@pytest.mark.parametrize("year", YEARS)
def test_each_year_still_meets_its_totals(result, year):
    one = result[year]
    np.testing.assert_allclose(one.shares.drop(columns="CATCH").sum(axis=1), 1, atol=1e-9)
    totals = one.balance.set_index(["zone", "class"])["target_ha"]
    aggregated = one.aggregate(one.regions, "region").stack()
    np.testing.assert_allclose(aggregated[totals.index], totals, rtol=1e-6)
    (draw,) = one.draws(1)
    drawn = draw.mul(one.units["area_ha"], axis=0).groupby(one.units["region"]).sum().stack()
    np.testing.assert_allclose(drawn[totals.index], totals, rtol=1e-6)

    published = one.tables["quantity_balance"].query("not estimated")
    assert set(published["quantity"]) == {"production", "cattle"}
    for name, rows in published.groupby("quantity"):
        placed = one.aggregate(one.regions, "region", quantity=name).set_index(["region", "class"])
        figures = rows.set_index(["zone", "class"])["target"]
        np.testing.assert_allclose(placed.loc[figures.index, "amount"], figures, rtol=1e-6)


@pytest.mark.slow
def test_it_opens_whole_and_can_be_saved_and_rasterized(result, tmp_path):
    assert result.years == YEARS and set(result.validation["year"]) == {2014, 2018}
    assert list(result.balance.query("estimated")["year"]) == [2016]
    tonnes = result.amounts.query("quantity == 'production'").groupby("year")["amount"].sum()
    gridded = result.to_xarray(5000)["production"].sum(["class", "y", "x"])
    np.testing.assert_allclose(gridded, tonnes, rtol=1e-5)
    result.save(tmp_path)
    again = gd.load(tmp_path / "result.gpkg")
    for year in YEARS:
        assert_same(result[year], again[year])


def test_its_study_file_is_still_understood(sample_copy):
    study = shutil.copy(Path(__file__).with_name("format-2-study.toml"), sample_copy)
    assert not gd.check(study).problems
