import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import geodisagg as gd
from geodisagg.models import TransitionModel

WEST, NORTH, SHAPE = 4_000_000, 3_000_000, (20, 1500)  # wider than one window


def write(path, values, cell=100, west=WEST, crs="EPSG:3035", south_up=False, **options):
    transform = Affine(cell, 0, west, 0, -cell, NORTH)
    if south_up:
        values, transform = values[::-1], Affine(cell, 0, west, 0, cell, NORTH - cell * len(values))
    height, width = values.shape
    profile = {"count": 1, "dtype": values.dtype, "crs": crs, "transform": transform, **options}
    with rasterio.open(path, "w", "GTiff", width, height, **profile) as file:
        file.write(values, 1)
    return path


@pytest.fixture
def land():
    rng = np.random.default_rng(0)
    start, slope = rng.integers(1, 3, SHAPE, dtype=np.uint8), rng.normal(size=SHAPE)
    built = rng.logistic(size=SHAPE) < -4 - slope
    return {"start": start, "end": np.where(built, np.uint8(2), start), "slope": slope}


@pytest.fixture
def files(land, tmp_path):
    start, end, slope = (write(tmp_path / f"{name}.tif", land[name]) for name in land)
    return {"start": start, "end": end, "drivers": {"slope": slope}}


@pytest.mark.parametrize("south_up", [False, True])
def test_every_cell_becomes_a_plot(land, files, south_up):
    write(files["start"], land["start"], south_up=south_up)
    plots = gd.sample_plots(**files)
    for name, values in land.items():
        assert_array_equal(plots[name], values.ravel())
    assert_allclose(plots.area_ha, 1)
    assert plots.crs == "EPSG:3035"
    assert plots.geometry[1500 + 1100].coords[0] == (WEST + 110_050, NORTH - 150)


def test_finer_drivers_are_averaged_unless_they_are_codes(files, tmp_path):
    fine = write(tmp_path / "fine.tif", np.tile([[1.0, 1.0], [1.0, 9.0]], SHAPE), cell=50)
    plots = gd.sample_plots(
        files["start"], drivers={"mean": fine, "soil": fine}, categorical="soil"
    )
    assert "end" not in plots
    assert_allclose(plots["mean"], 3)
    assert (plots.soil == 1).all()


def test_gaps_are_reported(land, files):
    land["start"][0], land["slope"][:2, :7] = 255, np.nan
    write(files["start"], land["start"], nodata=255)
    write(files["drivers"]["slope"], land["slope"])
    with pytest.warns(UserWarning, match="^7 cells are left out: slope.tif"):
        plots = gd.sample_plots(**files)
    assert len(plots) == 19 * 1500 - 7
    assert plots.attrs["notes"][0].text.startswith("7 cells")


def test_a_random_sample_is_seeded_even_and_stands_for_all_land(files):
    plots = gd.sample_plots(**files, size=3000)
    assert len(plots) == 3000
    assert plots.area_ha.sum() == pytest.approx(30_000)
    assert (plots.index % 1500 >= 1024).mean() == pytest.approx(476 / 1500, abs=0.03)
    pd.testing.assert_frame_equal(plots, gd.sample_plots(**files, size=3000))
    assert not plots.index.equals(gd.sample_plots(**files, size=3000, seed=1).index)


def test_a_sample_by_transition_keeps_rare_changes_and_recovers_the_truth(files):
    legend = {1: "forest", 2: "built"}
    every = gd.sample_plots(**files, legend=legend).groupby(["start", "end"]).size()
    plots = gd.sample_plots(**files, legend=legend, per_transition=1000)
    assert_array_equal(plots.groupby(["start", "end"]).size(), every.clip(upper=1000))
    assert_allclose(plots.groupby(["start", "end"]).area_ha.sum(), every)
    model = TransitionModel("end ~ slope", plots, irreversible=["built"], sample_weights="area_ha")
    assert_allclose(model.fit().params["forest", "built"], [-4, -1], atol=0.2)


def test_a_raster_without_crs_can_be_given_one(land, files):
    write(files["end"], land["end"], crs=None)
    with pytest.raises(gd.InputError, match="no CRS"):
        gd.sample_plots(**files)
    files["end"] = {"path": files["end"], "crs": "EPSG:3035"}
    assert_array_equal(gd.sample_plots(**files).end, land["end"].ravel())


def test_bad_input(land, files, tmp_path):
    far = write(tmp_path / "far.tif", land["slope"], west=WEST + 10**6)
    for options, message in [
        ({"drivers": {"slope": far}}, "far.tif, which lacks the most, lies at longitude"),
        ({"end": files["drivers"]["slope"]}, "slope.tif holds .* not class codes"),
        ({"end": tmp_path / "none.tif"}, "does not exist"),
        ({"end": {"path": files["end"], "bands": 1}}, "Did you mean 'band'"),
        ({"legend": {1: "forest"}}, "codes 2, which the legend lacks"),
        ({"drivers": {"end": far}}, "Rename that driver"),
        ({"drivers": [far]}, "Name each"),
        ({"categorical": ["slop"]}, "Did you mean 'slope'"),
        ({"size": 0.1}, "whole number"),
        ({"size": 5, "per_transition": 5}, "only one"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            gd.sample_plots(**files | options)


def test_plum_island_is_read_cell_for_cell(shared_data):
    paths = [shared_data / "plum_island" / f"landuse_{year}.tif" for year in (1985, 1991)]
    plots = gd.sample_plots(*paths)
    for column, path in zip(["start", "end"], paths, strict=True):
        with rasterio.open(path) as file:
            assert_array_equal(plots[column], file.read(1, masked=True).compressed())
