"""Work on the runs by chunks, against the same work on painted cells."""

import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal
from pyproj import CRS

import geodisagg as gd
from geodisagg.io import scratch
from geodisagg.units.footprints import NO_UNIT, Footprints, find_runs
from geodisagg.units.grid import Grid
from geodisagg.units.tiles import cut_into_parts
from tests.units.landscapes import CELL, NORTH, WEST, at, block, patches, study

IDS = patches((40, 50), 6, seed=0, side=4) - 1
CELLS = pd.DataFrame({"unit": IDS.ravel()})
CELLS["row"], CELLS["column"] = np.indices(IDS.shape).reshape(2, -1) + 0.5
LAND = CELLS[CELLS["unit"] != NO_UNIT]


@pytest.fixture(params=[1, 7, 10_000])
def footprints(request, monkeypatch):
    """With so many runs in a chunk."""
    monkeypatch.setattr(scratch, "SMALL_BYTES", 256 * request.param)
    grid = Grid(CRS(3035).to_wkt(), WEST, NORTH, CELL, CELL, *IDS.shape[::-1])
    footprints = Footprints(grid, find_runs(np.where(IDS == NO_UNIT, -1, IDS)))
    assert len(next(footprints.chunks())) == min(request.param, len(footprints.runs))
    return footprints


def test_positions_find_their_units_and_none_beyond_the_grid(footprints):
    row, column = np.random.default_rng(0).integers(-3, [43, 53], (2000, 2)).T
    found = footprints.unit_at(*at(column + 0.5, row + 0.5))
    np.testing.assert_array_equal(found, np.pad(IDS, 3)[row + 3, column + 3])


def test_moments_are_those_of_the_cells(footprints):
    cells = LAND.assign(square=LAND["row"] ** 2 + LAND["column"] ** 2 + 1 / 6)
    means = cells.groupby("unit")[["column", "row", "square"]].mean().loc[[4, 2]]
    np.testing.assert_allclose(footprints.moments(np.array([4, 2])), means.T, rtol=1e-12)


def test_parts_are_the_cells_of_each_unit_in_each_square(footprints):
    parts = cut_into_parts(footprints, LAND["unit"].value_counts().astype(float), 7 * CELL)
    squares = LAND.groupby(["unit", LAND["row"] // 7, LAND["column"] // 7])
    centres = squares[["column", "row"]].mean()
    np.testing.assert_array_equal(parts.index, centres.index.get_level_values("unit"))
    np.testing.assert_allclose(parts["area_ha"], squares.size())
    np.testing.assert_allclose(parts[["x", "y"]].T, at(*centres.to_numpy().T), rtol=1e-12)


def test_runs_in_temporary_files_give_the_same_units(tmp_path, monkeypatch):
    regions = {"A": block(0, 0, 20, 40), "B": block(21, 0, 50, 40), "C": block(20.1, 9, 20.4, 9.3)}
    settings = study(tmp_path, IDS + 1, regions)
    whole = gd.build_units(settings)
    monkeypatch.setattr(scratch, "SMALL_BYTES", 256)
    monkeypatch.setattr("geodisagg.units.grid.WINDOW_SIDE", 16)
    assert_geodataframe_equal(gd.build_units(settings), whole)
