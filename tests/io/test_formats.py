import zipfile

import numpy as np
import pytest

from geodisagg.io.formats import is_vector
from geodisagg.io.raster_files import is_raster
from tests.io.polygons import two_levels
from tests.units.landscapes import write_raster


@pytest.mark.parametrize("name", ["a.gpkg", "a.SHP", "a.geojson", "a.fgb"])
def test_polygons_are_vectors_and_no_raster(tmp_path, name):
    two_levels().to_file(tmp_path / name)
    assert is_vector(tmp_path / name)
    assert not is_raster(tmp_path / name)


def test_a_raster_is_one_under_any_name_and_when_damaged(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.eye(2))
    assert is_raster(path) and not is_vector(path)
    assert is_raster(path.rename(tmp_path / "a.unknown"))
    path.write_bytes(b"II*")
    assert is_raster(path)


@pytest.mark.parametrize(
    ("member", "expected"), [("maps/a.SHP", True), ("a.csv", False), ("__MACOSX/._a.shp", False)]
)
def test_an_archive_is_what_it_holds(tmp_path, member, expected):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(member, "")
    assert is_vector(tmp_path / "a.zip") is expected
