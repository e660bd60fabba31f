"""True distances and areas on the ground, whatever the projection."""

from functools import lru_cache

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS, Geod, Transformer

from geodisagg.io import longitudes

_WGS84 = Geod(ellps="WGS84")
_DEGREES, _ETRS89 = "EPSG:4326", "EPSG:4258"
_TOLERATED_DISTORTION = 0.05
SQUARE_METRES_PER_HECTARE = 10_000

_parsed = lru_cache(maxsize=64)(CRS)


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Transformer:
    """PROJ takes ETRS89 and WGS 84 for the same, but is spared its slow search to find that out."""
    ends = [CRS(source), CRS(target)]
    for wgs84, etrs89 in (0, 1), (1, 0):
        if _is_on(ends[wgs84], _DEGREES) and _is_on(ends[etrs89], _ETRS89):
            if ends[wgs84].equals(_DEGREES, ignore_axis_order=True):
                ends[wgs84] = CRS(ends[etrs89].geodetic_crs)
            return Transformer.from_crs(ends[0], ends[1], always_xy=True, authority="PROJ")
    return Transformer.from_crs(source, target, always_xy=True)


def _is_on(crs: CRS, datum: str) -> bool:
    own = None if crs.is_bound else crs.geodetic_crs
    return own is not None and own.equals(datum, ignore_axis_order=True)


def to_degrees(crs: str) -> Transformer:
    return transformer(crs, _DEGREES)


@lru_cache(maxsize=64)
def _for_measuring(crs: str) -> Transformer:
    """To degrees. A datum on the usual ellipsoid will do, and spares PROJ a slow search."""
    own = CRS(crs).geodetic_crs
    usual = own and own.ellipsoid and own.ellipsoid.name in ("GRS 1980", "WGS 84")
    if own and usual and own.axis_info[0].unit_name == "degree" and CRS(crs).is_projected:
        return Transformer.from_crs(crs, own, always_xy=True)
    return to_degrees(crs)


def in_space(crs: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Metres from the Earth's centre along three axes, which are the result's last dimension."""
    longitude, latitude = np.radians(to_degrees(crs).transform(x, y))
    radius = _WGS84.a / np.sqrt(1 - _WGS84.es * np.sin(latitude) ** 2)
    from_axis, north = radius * np.cos(latitude), radius * (1 - _WGS84.es) * np.sin(latitude)
    return np.stack([from_axis * np.cos(longitude), from_axis * np.sin(longitude), north], axis=-1)


def measured_scale(crs: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Metres on the ground per unit of the CRS at each position, along x and along y."""
    step = 1e-4 if _parsed(crs).is_geographic else 10.0
    degrees = _for_measuring(crs).transform
    here = degrees(x, y)
    return (
        _WGS84.inv(*here, *degrees(x + step, y))[2] / step,
        _WGS84.inv(*here, *degrees(x, y + step))[2] / step,
    )


def square_metres(
    crs: str, x: np.ndarray, y: np.ndarray, width: ArrayLike, height: ArrayLike
) -> np.ndarray:
    """The true area of a small rectangle around each position."""
    across, up = np.divide(width, 2), np.divide(height, 2)
    along_x = in_space(crs, x + across, y) - in_space(crs, x - across, y)
    along_y = in_space(crs, x, y + up) - in_space(crs, x, y - up)
    return np.linalg.norm(np.cross(along_x, along_y), axis=-1)


def nominal_scale(crs: str, x: ArrayLike, y: ArrayLike) -> float | None:
    """The CRS's own unit in metres, or None if it is not true to scale at all these positions."""
    parsed = _parsed(crs)
    if parsed.is_geographic:
        return None
    unit = parsed.axis_info[0].unit_conversion_factor
    measured = np.array(measured_scale(crs, np.atleast_1d(x), np.atleast_1d(y)))
    return unit if np.all(np.abs(measured / unit - 1) < _TOLERATED_DISTORTION) else None


def metres_per_unit(crs: str, x: float, y: float) -> tuple[float, float]:
    """The scale along x and y, nominal where that is near enough so that round sizes stay round."""
    if unit := nominal_scale(crs, x, y):
        return unit, unit
    along_x, along_y = measured_scale(crs, np.array([x]), np.array([y]))
    return float(along_x[0]), float(along_y[0])


def equal_area_crs(crs: str, x: float, y: float) -> str:
    """An equal-area projection in metres, centred on this position."""
    longitude, latitude = to_degrees(crs).transform(x, y)
    return f"+proj=laea +lon_0={longitude:.2f} +lat_0={latitude:.2f} +datum=WGS84 +units=m"


def metric_crs(crs: str, x: float, y: float) -> str:
    """A CRS in which distances around this position are metres: the given one, if they are."""
    return crs if nominal_scale(crs, x, y) == 1 else equal_area_crs(crs, x, y)


def middle(shapes: gpd.GeoSeries) -> tuple[float, float]:
    """The longitude and latitude amid some shapes, which may lie on both sides of 180 degrees."""
    west, south, east, north = shapely.bounds(shapely.get_parts(shapes.to_numpy())).T
    x, y = to_degrees(shapes.crs.to_wkt()).transform((west + east) / 2, (south + north) / 2)
    y = y[np.isfinite(y)]
    return longitudes.middle(x, x), float(y.min() + y.max()) / 2 if len(y) else 0.0


def hectares(polygons: gpd.GeoSeries) -> np.ndarray:
    """The true area of each polygon."""
    target = equal_area_crs(_DEGREES, *middle(polygons))
    return reproject(polygons, target).area.to_numpy() / SQUARE_METRES_PER_HECTARE


def reproject(polygons: gpd.GeoSeries, crs: str, near: ArrayLike | None = None) -> gpd.GeoSeries:
    """Polygons in another CRS, with long straight edges bent as they should be, and valid.

    Longitudes are numbered as in the bounds `near`, or else so that the polygons lie together.
    """
    moved = polygons if polygons.crs == crs else _projected(polygons, crs)
    if not longitudes.in_degrees(crs):
        return moved
    around = None if near is None else float(np.asarray(near)[::2].mean())
    shapes = longitudes.gathered(moved.to_numpy(), around)
    return gpd.GeoSeries(shapes, index=moved.index, crs=moved.crs, name=moved.name)


def _projected(polygons: gpd.GeoSeries, crs: str) -> gpd.GeoSeries:
    longest_edge = 0.2 if polygons.crs.is_geographic else 20_000
    project = transformer(polygons.crs.srs, CRS(crs).srs).transform
    shapes = shapely.segmentize(polygons.to_numpy(), longest_edge)
    shapes = shapely.transform(shapes, project, include_z=None, interleaved=False)
    moved = gpd.GeoSeries(shapes, index=polygons.index, crs=crs)
    if longitudes.in_degrees(crs):
        moved[:] = longitudes.unbroken(moved.to_numpy())
    broken = ~moved.is_valid & np.isfinite(moved.bounds).all(axis="columns")
    if broken.any():
        moved[broken] = shapely.make_valid(moved[broken], method="structure", keep_collapsed=False)
    return moved


def whereabouts(crs: str, bounds: tuple[float, float, float, float]) -> str:
    """Where a bounding box lies, in words for a message."""
    west, south, east, north = to_degrees(crs).transform_bounds(*bounds)
    name = CRS(crs).name
    if not (np.isfinite([west, east]).all() and max(abs(south), abs(north)) <= 90):
        return f"at x {bounds[0]:.6g}, y {bounds[1]:.6g}, which is nowhere on Earth in {name}"
    return f"at longitude {west:.2f} to {east:.2f}, latitude {south:.2f} to {north:.2f} ({name})"
