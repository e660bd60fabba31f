import numpy as np
import pytest
import rasterio
from affine import Affine
from pyproj import Geod
from rasterio.warp import transform_bounds

from geodisagg.errors import InputError
from tests.conftest import SAMPLE
from tests.priors.prediction import predict

with rasterio.open(SAMPLE / "cover.tif") as cover:
    COVER, GRID = cover.read(1), {"crs": cover.crs, "transform": cover.transform}
    WEST, SOUTH, EAST, NORTH = transform_bounds(cover.crs, "EPSG:4326", *cover.bounds)
GRASS, WHEAT = np.where(COVER == 231, 0.7, 0.1), np.where(COVER == 211, 0.5, 0.0)


@pytest.fixture
def run(tmp_path):
    def write_and_predict(values, grid=GRID, **settings):
        path, (height, width) = tmp_path / "shares.tif", next(iter(values.values())).shape
        profile = grid | {"count": len(values), "dtype": "float32"}
        with rasterio.open(path, "w", "GTiff", width, height, **profile) as file:
            file.write(np.stack(list(values.values())))
            if "bands" not in settings:
                file.descriptions = list(values)
        return predict({"model": "raster", "path": path, **settings}, points=None, layers=None)

    return write_and_predict


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        ({"gras": GRASS, "SWHE": WHEAT}, {}),
        ({1: WHEAT, 2: GRASS}, {"bands": ["SWHE", "GRAS"]}),
        ({1: WHEAT, 2: WHEAT, 3: GRASS}, {"bands": {"GRAS": 3, "SWHE": 1}}),
        ({"GRAS": 100 * GRASS, "SWHE": 100 * WHEAT}, {"unit": "percent"}),
        ({"GRAS": 9 * GRASS, "SWHE": 9 * WHEAT, "OTHER": 9 * (1 - GRASS - WHEAT)}, {}),
    ],
)
def test_units_get_the_shares_of_their_cells(run, values, settings):
    found = run(values, **settings)
    shares = found.prior.groupby(found.units["cover"]).mean().loc[[211, 231], ["SWHE", "GRAS"]]
    np.testing.assert_allclose(shares, [[0.5, 0.1], [0, 0.7]], atol=1e-6)
    assert "placed by cover" in found.warnings


def test_hectares_in_degrees_become_shares(run):
    side = 0.05
    rows, columns = int((NORTH - SOUTH) / side) + 3, int((EAST - WEST) / side) + 3
    area = Geod(ellps="WGS84").polygon_area_perimeter
    tops = NORTH + side - side * np.arange(rows)
    cell = [area([0, side, side, 0], [y - side, y - side, y, y])[0] / 1e4 for y in tops]
    grid = {"crs": "EPSG:4326", "transform": Affine(side, 0, WEST - side, 0, -side, NORTH + side)}
    found = run({"GRAS": 0.3 * np.outer(cell, np.ones(columns))}, grid)
    np.testing.assert_allclose(found.prior["GRAS"][found.evidence.units.index], 0.3, rtol=2e-3)
    assert "hectares per cell" in found.warnings


def test_no_data_is_not_zero(run):
    found = run({"GRAS": np.where(np.indices(COVER.shape)[0] < len(COVER) / 2, np.nan, GRASS)})
    np.testing.assert_allclose(found.prior["GRAS"][found.units["cover"] == 231], 0.7, atol=1e-6)
    assert "does not cover" in found.warnings


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        ({1: GRASS, 2: WHEAT}, {"bands": None}, "each of its 2 bands"),
        ({1: GRASS}, {"bands": {"GRAS": 2}}, "no band 2"),
        ({"grass": GRASS}, {}, "same names"),
        ({"GRAS": GRASS - 1}, {}, "cannot be negative"),
        ({"GRAS": GRASS * 100}, {"unit": "share"}, "7000%"),
        ({"GRAS": GRASS * np.nan}, {}, "no data for GRAS"),
    ],
)
def test_a_raster_that_cannot_be_used_is_refused(run, values, settings, message):
    with pytest.raises(InputError, match=message):
        run(values, **settings)
