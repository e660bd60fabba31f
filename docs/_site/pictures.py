"""The manual's pictures, drawn from the synthetic sample with the public API.

The site draws those that its pages ask for. Run as a script, this redraws the README's.
"""

import tomllib
from contextlib import chdir
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from PIL import Image
from rasterio.features import rasterize
from rasterio.plot import plotting_extent

import geodisagg as gd
from geodisagg.models import spatial_weights

DOCS = Path(__file__).parents[1]
SAMPLE = DOCS.parent / "sample_data"
CROP = "SWHE"
SHARE_SCALE = {"cmap": "YlGnBu", "vmin": 0, "vmax": 0.6}
INK = "#333333"


def sample() -> Figure:
    result = run_with("auto")
    figure = Figure(figsize=(10.6, 6), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2.1, 1])
    dominant = result.plot(ax=left.add_subplot())
    dominant.set_title("Dominant class of the synthetic sample", loc="left")
    for ax, name in zip(right.subplots(2), ["SWHE", "OLIV"], strict=True):
        result.plot(name, ax=ax)
    return figure


def method() -> Figure:
    result = run_with("auto")
    titles = [
        "1. Units, from the maps",
        "2. Survey points; wheat in blue",
        "3. Prior, from the points",
    ]
    titles += ["4. Totals of the regions", "5. Shares, which meet them", "The truth, by unit"]
    figure, (cut, survey, prior, totals, shares, truth) = _maps(result, titles, rows=2)
    _covers(cut, result)
    result.units.boundary.plot(ax=cut, color=INK, linewidth=0.15)
    wheat = result.points["class"] == CROP
    result.points[~wheat].plot(ax=survey, color="#bbbbbb", markersize=1.5)
    result.points[wheat].plot(ax=survey, color="#1d4f9c", markersize=5)
    _paint(prior, result, result.prior[CROP])
    _label_regions(totals, result, _hectares(result, result.shares).map("{:,.0f}\nha".format))
    _paint(shares, result, result.shares[CROP])
    _scale(figure, _paint(truth, result, _true_shares(result)))
    return figure


def units() -> Figure:
    result = run_with("auto")
    titles = ["Cover", "Elevation class", "Tiles of 5 km", "Units"]
    figure, (cover, elevation, tile, cut) = _maps(result, titles)
    _covers(cover, result)
    heights = {"elevation": {"path": "elevation.tif"}}
    with rasterio.open(SAMPLE / "elevation.tif") as file:
        classes = np.digitize(file.read(1), [200, 500])
        elevation.imshow(classes, extent=plotting_extent(file), cmap="YlOrBr", vmin=-0.3, vmax=3)
    _covers(cut, result)
    result.units.boundary.plot(ax=cut, color=INK, linewidth=0.4)
    west, south = np.round(result.units.total_bounds[:2] / 5000) * 5000 + [27_500, 47_500]
    _covers(tile, result)
    gd.build_units(_study(layers=heights)).boundary.plot(ax=tile, color=INK, linewidth=0.6)
    for ax in (cover, elevation, tile, cut):
        ax.set(xlim=(west, west + 20_000), ylim=(south, south + 20_000))
    return figure


def priors() -> Figure:
    results = {model: run_with(model) for model in ("cover", "kempen", "auto")}
    result = results["auto"]
    figure, axes = _maps(result, [*(f'model = "{model}"' for model in results), "The truth"])
    for ax, fitted in zip(axes, results.values(), strict=False):
        _paint(ax, fitted, fitted.prior[CROP])
    _scale(figure, _paint(axes[-1], result, _true_shares(result)))
    return figure


def response() -> Figure:
    return run_with("auto").plot_response("elevation", cover=211).figure


def reconciliation() -> Figure:
    result = run_with("cover")
    titles = ["Prior", "Shares", "Shares less prior"]
    figure, (before, after, change) = _maps(result, titles)
    _paint(before, result, result.prior[CROP])
    _scale(figure, _paint(after, result, result.shares[CROP]), [before, after], "bottom")
    moved = result.shares[CROP] - result.prior[CROP]
    image = _paint(change, result, moved, cmap="RdBu", vmin=-0.1, vmax=0.1)
    _scale(figure, image, [change], "bottom", "both")
    growth = _hectares(result, result.shares) / _hectares(result, result.prior) - 1
    _label_regions(change, result, growth.map("{:+z.0%}".format))
    return figure


def uncertainty() -> Figure:
    result = run_with("auto")
    figure, axes = _maps(result, ["Share", "Standard deviation", "One draw", "Another"])
    for ax, table in zip(axes, [result.shares, result.sd, *result.draws(2)], strict=True):
        image = _paint(ax, result, table[CROP])
    _scale(figure, image)
    return figure


def restriction() -> Figure:
    rule = {"classes": [CROP], "max_share": 0.03, "layer": "elevation", "above": 200}
    capped = _run(restrictions=[rule])
    figure, axes = _maps(capped, ["No restriction", "Land above 200 m", "At most 3% on that land"])
    _paint(axes[0], run_with("auto"), run_with("auto").shares[CROP])
    _paint(axes[1], capped, capped.units["elevation"] > 200, cmap="Greys", vmax=2.5)
    _scale(figure, _paint(axes[2], capped, capped.shares[CROP]))
    return figure


def exports() -> Figure:
    result, districts = run_with("auto"), _districts()
    figure, axes = _maps(result, ["Units", "aggregate, to districts", "rasterize, at 2 km"])
    _scale(figure, _paint(axes[0], result, result.shares[CROP]))
    hectares = result.aggregate(districts.reset_index(), "id")
    districts["share"] = hectares[CROP] / hectares.sum(axis=1)
    districts.plot("share", ax=axes[1], edgecolor=INK, linewidth=0.3, **SHARE_SCALE)
    with TemporaryDirectory() as folder:
        result.rasterize(path := Path(folder, "shares.tif"), resolution=2000, shares=True)
        with rasterio.open(path) as file:
            band = file.read(file.descriptions.index(CROP) + 1)
            axes[2].imshow(band, extent=plotting_extent(file), **SHARE_SCALE)
    return figure


def weights() -> Figure:
    districts = _districts()
    centres = districts.centroid.get_coordinates()
    graphs = {
        '"queen"': spatial_weights(districts, "queen"),
        '"nearest", k=3': spatial_weights(districts, "nearest", k=3),
        '"inverse_distance", radius=15_000': spatial_weights(
            districts, "inverse_distance", radius=15_000
        ),
    }
    figure, axes = _maps(run_with("auto"), list(graphs))
    for ax, graph in zip(axes, graphs.values(), strict=True):
        districts.plot(ax=ax, color="#f2f2ee", edgecolor="#aaaaaa", linewidth=0.5)
        links = [centres.loc[list(pair)].to_numpy() for pair in graph.adjacency.index]
        ax.add_collection(LineCollection(links, color="#1d4f9c", linewidth=1, zorder=4))
        ax.scatter(centres["x"], centres["y"], s=12, color="#1d4f9c", zorder=4)
    return figure


def validation() -> Figure:
    table = run_with("auto").validation.query("`class` != 'OTHER'")
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    panels = {"by_area_ha": "In proportion to area", "allocated_ha": "The default model"}
    for ax, (column, title) in zip(axes, panels.items(), strict=True):
        ax.axline((0, 0), slope=1, color=INK, linewidth=0.6)
        ax.scatter(table["observed_ha"], table[column], s=12, color="#1d4f9c", alpha=0.5)
        ax.set_title(title, loc="left")
        ax.set_xlabel("Observed, ha")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Allocated, ha")
    return figure


def save(name: str, path: Path) -> None:
    """Draw the picture of the function with this name."""
    drawn = BytesIO()
    with rc_context({} if name == "sample" else {"axes.titlesize": 11}):
        globals()[name]().savefig(drawn, dpi=130, bbox_inches="tight", pad_inches=0.2)
    # A palette keeps the file small.
    picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path, optimize=True)


@cache
def run_with(model: str) -> gd.Result:
    return _run(prior={"model": model})


def _run(**changes: object) -> gd.Result:
    return gd.run(_study(**changes), cache=False)


def _study(**changes: object) -> gd.Study:
    with chdir(SAMPLE):
        tables = tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
        return gd.Study(**tables | changes)


def _districts() -> gpd.GeoDataFrame:
    districts = gpd.read_file(SAMPLE / "districts.geojson").set_index("id")
    return districts.to_crs(run_with("auto").units.crs)


def _hectares(result: gd.Result, shares: pd.DataFrame) -> pd.Series:
    return (shares[CROP] * result.units["area_ha"]).groupby(result.units["region"]).sum()


def _cells(result: gd.Result) -> tuple[np.ndarray, tuple[float, ...]]:
    """The position of each cell's unit, or -1, on the grid of the sample; and the grid's extent."""
    shapes = [(shape, position) for position, shape in enumerate(result.units.geometry)]
    with rasterio.open(SAMPLE / "truth.tif") as file:
        cells = rasterize(shapes, file.shape, -1, transform=file.transform, dtype="int32")
        return cells, plotting_extent(file)


def _true_shares(result: gd.Result) -> pd.Series:
    code = pd.read_csv(SAMPLE / "truth_legend.csv", index_col="class").loc[CROP, "code"]
    with rasterio.open(SAMPLE / "truth.tif") as file:
        grows = pd.Series(file.read(1).ravel() == code)
    return grows.groupby(_cells(result)[0].ravel()).mean().reindex(range(len(result.units)))


def _maps(result: gd.Result, titles: list[str], rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Empty maps of the regions."""
    columns = len(titles) // rows
    figure = Figure(figsize=(9, rows * (8.6 / columns + 0.4)), layout="constrained")
    axes = list(figure.subplots(rows, columns).flat)
    west, south, east, north = result.regions.total_bounds + np.array([-1, -1, 1, 1]) * 500
    for ax, title in zip(axes, titles, strict=True):
        result.regions.boundary.plot(ax=ax, color=INK, linewidth=0.6, zorder=3)
        ax.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[])
        ax.set_title(title, loc="left")
        ax.set_axis_off()
    return figure, axes


def _paint(ax: Axes, result: gd.Result, values: pd.Series, **scale: object):
    cells, extent = _cells(result)
    image = np.where(cells < 0, np.nan, values.to_numpy(float)[cells])
    return ax.imshow(image, extent=extent, interpolation="nearest", **SHARE_SCALE | scale)


def _covers(ax: Axes, result: gd.Result) -> None:
    covers = result.tables["covers"].set_index("cover")
    positions = pd.Series(covers.index.get_indexer(result.units["cover"]))
    colours = ListedColormap(list(covers["colour"]))
    _paint(ax, result, positions, cmap=colours, vmin=-0.5, vmax=len(covers) - 0.5)


def _scale(figure: Figure, image, axes=None, side: str = "right", ends: str = "max") -> None:
    options = {"location": side, "extend": ends, "format": PercentFormatter(1, 0), "shrink": 0.7}
    figure.colorbar(image, ax=axes or figure.axes, **options).outline.set_visible(False)


def _label_regions(ax: Axes, result: gd.Result, labels: pd.Series) -> None:
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    for region, place in result.regions.set_index("region").representative_point().items():
        ax.text(place.x, place.y, labels[region], ha="center", va="center", fontsize=9, bbox=box)


if __name__ == "__main__":
    save("sample", DOCS / "sample.png")
