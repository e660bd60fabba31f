"""The study that the dialog writes holds the layers as QGIS had them."""

import shutil

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.windows import Window

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.io.rasters import open_raster
from geodisagg.totals.statistics import read_statistics

WEST, NORTH = 4_000_000, 3_001_000
RAMP = np.arange(1000.0).reshape(10, 100)
TABLES = {
    "long.csv": "zone,crop,year,campaign,area,Unit\n"
    "001,wheat,1,2020,0.012,1000 ha\n007,wheat,1,2020,,1000 ha\n001,rye,1,2020,0.02,1000 ha\n"
    "001,wheat,1,2021,0.015,1000 ha\n",
    "wide.csv": "zone,name,people,wheat,oats,measured in\n"
    "001,Nord,900,1.234,0,acres\n007,Sud,800,2.345,1,acres\n",
    "points.csv": "x,y,crop\n4000500,3000500,011\n4001500,3000500,11\n",
    "legend.csv": 'code,label\nloam,Light\nclay,"Heavy, wet"\n',
}


def write_raster(path, *bands, crs="EPSG:3035", scale=None, mask=None, **options):
    shape = {"count": len(bands), "height": 10, "width": 100, "dtype": "float32"}
    transform = Affine(100, 0, WEST, 0, -100, NORTH)
    with rasterio.open(path, "w", crs=crs, transform=transform, **shape | options) as file:
        file.write(np.array(bands))
        if scale:
            file.scales, file.offsets = [scale], [100]
        if mask is not None:
            file.write_mask(mask)


@pytest.fixture(scope="module")
def built(qgis, tmp_path_factory):
    folder = tmp_path_factory.mktemp("données & cartes")
    for name, text in TABLES.items():
        (folder / name).write_text(text)
    squares = [
        shapely.box(x, NORTH - 1000, x + 1000, NORTH) for x in range(WEST, WEST + 5000, 1000)
    ]
    wrong_crs = gpd.GeoDataFrame({"number": range(1, 6)}, geometry=squares, crs="EPSG:3857")
    wrong_crs[:1].to_file(folder / "many.gpkg", layer="decoy")
    wrong_crs.to_file(folder / "many.gpkg", layer="régions")
    for table, cells in (("first", RAMP), ("second", RAMP * 2)):
        options = {"driver": "GPKG", "raster_table": table, "append_subdataset": True}
        write_raster(folder / "many.gpkg", cells, **options)
    write_raster(folder / "no crs.tif", RAMP % 10, crs=None)
    write_raster(folder / "ramp.tif", RAMP, nodata=5)
    write_raster(folder / "scaled.tif", RAMP, scale=0.5, dtype="int16", nodata=5)
    write_raster(folder / "masked.tif", RAMP, mask=RAMP % 7 > 0)
    write_raster(folder / "bands.tif", RAMP, RAMP + 1, RAMP + 2)
    # QGIS takes a path for the open layer that has it, with all that was assigned to that.
    for name, copy in (("ramp", "large"), ("no crs", "unplaced"), ("bands", "picture")):
        shutil.copy(folder / f"{name}.tif", folder / f"{copy}.tif")
    (folder / "own study").mkdir()
    (folder / "own study" / "study.toml").write_text("name = 'mine'")
    return folder, qgis.script("awkward_layers.py", folder)


def study_of(built, name):
    folder, refusals = built
    assert name not in refusals, refusals[name]
    return gd.Study.from_file(folder / name / "study.toml")


def cells_of(settings):
    """The cells under the regions, as the command reads them."""
    keys = {key: getattr(settings, key) for key in ("band", "crs", "nodata")}
    raster = open_raster(settings.path, **keys)
    assert raster.transform.almost_equals(Affine(100, 0, WEST, 0, -100, NORTH))
    assert rasterio.CRS.from_wkt(raster.crs).to_epsg() == 3035
    return raster.read(Window(0, 0, 30, 10))


def without(cells, blank):
    return np.where(blank, np.nan, cells)[:, :30]


def figures_of(settings, **changes):
    table = read_statistics(settings.model_copy(update=changes), Notes())
    return table.set_index(["zone", "class"])["area_ha"].to_dict()


def test_regions_keep_filter_selection_edits_join_virtual_field_and_crs(built):
    regions = gpd.read_file(study_of(built, "long").regions.path)
    west = dict(zip(regions["the id"], regions.bounds["minx"] - WEST, strict=True))
    assert west == {"001": 0, "007": 1000, "003": 2000}
    assert regions.crs.to_epsg() == 3035


def test_a_long_table_keeps_its_zeros_filter_unit_and_gaps(built):
    study = study_of(built, "long")
    assert study.years == (2020, 2021)
    expected = {("001", "wheat"): 12, ("007", "wheat"): np.nan}
    assert figures_of(study.totals[0], year=2020) == pytest.approx(expected, nan_ok=True)


def test_a_wide_table_gives_the_chosen_fields_in_its_own_unit(built):
    study, acre = study_of(built, "wide"), 0.40468564224
    acres = {("001", "wheat"): 1.234, ("007", "wheat"): 2.345, ("001", "oats"): 0}
    expected = {key: value * acre for key, value in (acres | {("007", "oats"): 1}).items()}
    assert figures_of(study.totals[0]) == pytest.approx(expected)


def test_rasters_keep_their_band_and_what_was_assigned_in_qgis(built):
    study = study_of(built, "long")
    expected = {
        "pluie_d_été": RAMP[:, :30] * 2,
        "ranges": without(RAMP, np.isin(RAMP, [5, *range(10, 20), 30])),
        "scaled": without(RAMP / 2 + 100, np.isin(RAMP, [5, 6])),
        "masked": without(RAMP, RAMP % 7 == 0),
        "layer_area_ha": RAMP[:, :30] + 1,
        "unmasked": RAMP[:, :30],
    }
    for name, cells in expected.items():
        np.testing.assert_array_equal(cells_of(study.layers[name]), cells, err_msg=name)
    np.testing.assert_array_equal(cells_of(study.cover), without(RAMP % 10, RAMP % 10 == 9))
    assert open_raster(study.layers["ranges"].path).columns < 50


def test_curved_and_invalid_polygons_in_memory_are_copied_near_the_regions(built):
    layers = study_of(built, "long").layers
    soil = gpd.read_file(layers["kind"].path)
    assert soil["kind"].tolist() == ["loam", "clay"]
    assert soil.area[0] == pytest.approx(np.pi * 500**2, rel=1e-3)
    assert (layers["kind"].categorical, layers["fid"].categorical) == (True, False)
    np.testing.assert_array_equal(gpd.read_file(layers["fid"].path)["fid"], [1.5, np.nan])


def test_points_keep_the_zeros_of_their_codes(built):
    assert gpd.read_file(study_of(built, "long").points.path[0])["crop"].tolist() == ["011", "11"]


def test_the_title_stays_text(built):
    assert study_of(built, "long").name == 'a "b" \\ \n[c]'


def test_the_other_settings_reach_the_study(built):
    study = study_of(built, "wide")
    assert (study.units.resolution, study.units.polygons) == (50, False)
    assert (study.reconcile.conflicts, study.totals[0].year) == ("relax", 2022)
    assert figures_of(study.earlier[0], year=2021) == pytest.approx({("001", "wheat"): 15})
    assert len(gpd.read_file(study.earlier[0].zones.path)) == 3
    units = gd.build_units(study)
    assert {"clay", "loam"} <= set(units["cover"])
    assert units["slope"].notna().all()


def test_a_large_geotiff_is_referred_to(built):
    assert study_of(built, "wide").layers["elevation"].path == built[0] / "large.tif"


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("web", "'tiles' comes from the web"),
        ("no crs", "has no CRS"),
        ("bands", "has 3 bands"),
        ("no cover", "Give the land cover once"),
        ("no field", "'régions' has no field 'nuts'"),
        ("years", "'2020-2018' is no year"),
        ("unstyled", "'long' is not drawn by a field"),
        ("empty", "'long' gives no features"),
    ],
)
def test_what_cannot_be_read_is_refused_and_leaves_nothing(built, case, words):
    folder, refusals = built
    assert words in refusals[case]
    assert "Traceback" not in refusals[case]
    assert not list((folder / case).glob("*"))


def test_a_study_file_that_the_user_wrote_or_edited_is_not_replaced(built):
    folder, refusals = built
    for case, ending in (("own study", "name = 'mine'"), ("edited", "[uncertainty]\n")):
        assert "Choose another output folder" in refusals[case]
        assert (folder / case / "study.toml").read_text().endswith(ending)


def test_the_batch_dialog_is_given_no_report_to_fail_on(built):
    assert built[1]["report in batch"] == ""
