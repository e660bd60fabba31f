"""A whole synthetic run as release 0.1.0 wrote it. Never write it again: users hold such files."""

import gzip
from pathlib import Path

import numpy as np

import geodisagg as gd
from tests.studies import assert_sound


def test_everything_still_works_on_it(tmp_path):
    packed = Path(__file__).with_name("format-1-run.gpkg.gz").read_bytes()
    (tmp_path / "old.gpkg").write_bytes(gzip.decompress(packed))
    result = gd.load(tmp_path / "old.gpkg")
    assert_sound(result)
    assert {"covers", "effects", "curves", "scores", "validation_zones"} == set(result.tables)
    np.testing.assert_allclose(result.response("elevation").sum(axis=1), 1, atol=1e-6)

    totals = result.balance.set_index(["zone", "class"])["target_ha"]
    aggregated = result.aggregate(result.regions, "region").stack()
    np.testing.assert_allclose(aggregated[totals.index], totals, rtol=1e-6)
    (draw,) = result.draws(1)
    drawn = draw.mul(result.units["area_ha"], axis=0).groupby(result.units["region"]).sum().stack()
    np.testing.assert_allclose(drawn[totals.index], totals, rtol=1e-6)
    assert draw["SWHE"].max() <= 0.6 + 1e-9

    result.save(tmp_path / "new")
    assert gd.load(tmp_path / "new" / "result.gpkg").shares.equals(result.shares)
