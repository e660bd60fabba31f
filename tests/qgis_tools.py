"""Check files with the system's QGIS and GDAL, which are older than those that write them."""

import json
from dataclasses import dataclass
from pathlib import Path

from matplotlib.colors import to_hex
from matplotlib.image import imread

from tests.needs import require, system_python


@dataclass
class Picture:
    """A map that QGIS drew."""

    picture: Path
    bounds: list[float]

    def colour_at(self, x, y):
        """The colour drawn at a position in the layer's CRS, as ``#rrggbb``."""
        pixels = imread(self.picture)
        west, south, east, north = self.bounds
        row = int((north - y) / (north - south) * pixels.shape[0])
        column = int((x - west) / (east - west) * pixels.shape[1])
        return to_hex(pixels[row, column])


@dataclass
class Rendering(Picture):
    """A layer as QGIS opened and drew it."""

    crs: str
    features: int
    legend: dict[str, str]
    aliases: dict[str, str]


@dataclass
class Project:
    """A project as QGIS opened it. ``maps`` are by ticked layer, and None is the first view."""

    maps: dict[str | None, Picture]
    years: list[int]
    title: str
    crs: str
    bounds: list[float]
    canvas_centre: list[float]
    layers: dict[str, dict]


def open_project(path, folder, ticked=(), width=400):
    """Load a project in QGIS, and draw it as it opens and with each of some layers ticked."""
    seen = _in_qgis("qgis_project.py", path, folder, width, *ticked)
    pictures = enumerate([None, *ticked])
    maps = {name: Picture(Path(folder, f"{n}.png"), seen["bounds"]) for n, name in pictures}
    return Project(maps, **seen)


def render(path, picture, layer="units", width=800):
    """Draw a layer in QGIS with its default style."""
    return Rendering(Path(picture), **_in_qgis("qgis_render.py", path, picture, layer, width))


def _in_qgis(script, *arguments):
    """What a script prints."""
    require("qgis")
    done = system_python(Path(__file__).with_name(script), *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def assert_valid_geopackage(path):
    """Run GDAL's validator, also on the values."""
    require("gdal")
    validator = "osgeo_utils.samples.validate_gpkg"
    done = system_python("-m", validator, "-k", "--extra", "--warning-as-error", path)
    assert done.returncode == 0, done.stdout + done.stderr
