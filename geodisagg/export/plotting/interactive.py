"""An interactive map of the units, for notebooks."""

import re
from io import BytesIO
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.image import imsave
from rasterio.transform import from_bounds
from rasterio.warp import reproject, transform_bounds

from geodisagg.errors import GeodisaggError
from geodisagg.export.colours import class_labels
from geodisagg.export.contents import Contents
from geodisagg.export.plotting.canvas import OUTLINE, PIXELS, Canvas, data_url
from geodisagg.export.plotting.themes import Theme, cover_labels, find_theme
from geodisagg.units import ground
from geodisagg.units.grid import Bounds

if TYPE_CHECKING:
    from folium import Map

# Beyond these, a notebook's file grows by tens of megabytes and the browser lags.
_MOST_UNITS = 5_000
_MOST_VERTICES = 300_000
_CLASSES_IN_TOOLTIP = 3
_OPACITY = 0.8
_DEGREES, _WEB_MERCATOR = "EPSG:4326", "EPSG:3857"
_LEGEND_STYLE = (
    "position: absolute; z-index: 1000; top: 10px; right: 10px; max-height: 85%; overflow: auto; "
    "padding: 6px 10px; border-radius: 4px; background: white; font: 12px/1.5 sans-serif"
)
# Leaflet's own background is the grey of other land.
_STYLE = """<style>
body .leaflet-container { background: white }
body .leaflet-tooltip { font: 12px/1.4 sans-serif }
.swatch { display: inline-block; width: 11px; height: 11px; box-shadow: 0 0 0 1px #0003 }
</style>"""
_OFFLINE = """<p id="offline" style="margin: 20px 220px 20px 20px; font: 14px sans-serif" hidden>
This map could not fetch its scripts, which need a network connection.
<code>result.plot()</code>, the report and the QGIS project work without one.</p>
<script>document.getElementById("offline").hidden = "L" in window</script>"""


def explore_map(contents: Contents, name: str | None = None) -> "Map":
    """The map of `plot_map` in folium: polygons with tooltips if they are few, or else an image."""
    try:
        import folium
    except ImportError as error:
        raise GeodisaggError(
            "An interactive map needs folium, which comes with geodisagg's extra 'notebook'. "
            "Run `pip install folium`, or use `plot` for a still map."
        ) from error

    theme, canvas = find_theme(contents, name), Canvas.of(contents)
    bounds = transform_bounds(canvas.grid.crs, _DEGREES, *canvas.grid.bounds)
    corners = [[bounds[1], bounds[0]], [bounds[3], bounds[2]]]
    view = folium.Map(control_scale=True, prefer_canvas=True)
    view.fit_bounds(corners)
    if tooltips := _few(contents):
        folium.GeoJson(
            _features(contents, theme),
            name="Units",
            style_function=_fill,
            smooth_factor=0,  # neighbours that are simplified one by one no longer meet
            tooltip=folium.GeoJsonTooltip(["tooltip"], labels=False),
        ).add_to(view)
    else:
        image = _in_web_mercator(canvas, theme, bounds)
        overlay = folium.raster_layers.ImageOverlay(image, corners, name="Units", opacity=_OPACITY)
        overlay.add_to(view)
    borders = gpd.GeoSeries(map(shapely.LineString, canvas.outlines), crs=canvas.grid.crs)
    style: dict[str, Any] = {"color": OUTLINE, "weight": 1, "interactive": False}
    folium.GeoJson(_in_degrees(borders), name="Regions", **style).add_to(view)
    folium.LayerControl(position="bottomleft").add_to(view)
    page: Any = view.get_root()
    page.header.add_child(folium.Element(_STYLE))
    page.html.add_child(folium.Element(_OFFLINE + _legend(theme, tooltips)))
    return view


def _few(contents: Contents) -> bool:
    return (
        contents._has_polygons
        and len(contents._units) <= _MOST_UNITS
        and contents.units.geometry.count_coordinates().sum() <= _MOST_VERTICES
    )


def _fill(feature: dict[str, Any]) -> dict[str, object]:
    return {"fillColor": feature["properties"]["colour"], "fillOpacity": _OPACITY, "stroke": False}


def _features(contents: Contents, theme: Theme) -> gpd.GeoDataFrame:
    units, shares = contents.units, contents.shares.to_numpy()
    labels = list(class_labels(contents.classes).values())
    tooltips, covers = [], cover_labels(contents)
    rows = units[["region", "cover", "area_ha"]].itertuples()
    for (unit, region, cover, area), value, own in zip(rows, theme.values, shares, strict=True):
        largest = [at for at in np.argsort(-own)[:_CLASSES_IN_TOOLTIP] if own[at] > 0]
        heading = f"{theme.title}: {theme.describe(value)}"
        lines = [f"Unit {unit}, {area:,.0f} ha", f"Region {region}"]
        lines.append(f"Cover {cover}" + (f": {covers[cover]}" if cover in covers else ""))
        lines += [f"{own[at]:.0%} {labels[at]}" for at in largest]
        tooltips.append("<br>".join([f"<b>{_escape_html(heading)}</b>", *map(_escape_html, lines)]))
    colours = ["#" + rgba[:3].tobytes().hex() for rgba in theme.rgba()]
    table = {"colour": colours, "tooltip": tooltips}
    return gpd.GeoDataFrame(table, units.index, geometry=_in_degrees(units.geometry))


def _in_degrees(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """Rounded to about a decimetre, which halves the page."""
    return shapes.to_crs(_DEGREES).transform(lambda xy: xy.round(6))


def _in_web_mercator(canvas: Canvas, theme: Theme, degrees: Bounds) -> str:
    """A data URL. The browser only stretches an image, so it must be in the browser's CRS."""
    to_web = ground.transformer(_DEGREES, _WEB_MERCATOR)
    west, south, east, north = to_web.transform_bounds(*degrees)
    pixel = max(east - west, north - south) / PIXELS
    rows, columns = (max(1, round(side / pixel)) for side in (north - south, east - west))
    warped = np.full((rows, columns), -1, np.int32)
    reproject(
        canvas.rows.astype(np.int32),
        warped,
        src_transform=canvas.grid.transform,
        src_crs=canvas.grid.crs,
        dst_transform=from_bounds(west, south, east, north, columns, rows),
        dst_crs=_WEB_MERCATOR,
        src_nodata=-1,
    )
    png = BytesIO()
    imsave(png, theme.paint(warped), format="png")
    return data_url(png.getvalue(), "png")


def _legend(theme: Theme, tooltips: bool) -> str:
    entries = "".join(
        f'<br><span class="swatch" style="background: {colour}"></span> ' + _escape_html(label)
        for label, colour in theme.stops()
    )
    entries += "" if tooltips else "<br><i>An image: no tooltips</i>"
    return f'<div style="{_LEGEND_STYLE}"><b>{_escape_html(theme.title)}</b>{entries}</div>'


def _escape_html(text: str) -> str:
    """Escape for HTML, and also for the templates and scripts that folium passes it through."""
    return re.sub(r"""[&<>"'{}`$\\]""", lambda found: f"&#{ord(found[0])};", text)
