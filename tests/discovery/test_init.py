"""`geodisagg init` on the synthetic sample, dressed as downloads under meaningless names."""

import gzip
import shutil
import tomllib
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from rasterio.features import shapes

import geodisagg as gd
from geodisagg.discovery import geodata
from geodisagg.io.vectors import read_vectors
from geodisagg.units.cover import cover_preset
from tests.conftest import SAMPLE
from tests.io.test_raster_files import write_climate
from tests.test_cli import call
from tests.units.landscapes import patches, write_raster

CROPS = {"SWHE": "C1110", "BARL": "C1300"}
REGIONS = ["EL11", "EL12", "EL13", "EL14", "EL15"]


def nuts():
    """All four levels, an overseas region, and a neighbour that no point or total is in."""
    regions, districts = (gpd.read_file(SAMPLE / f"{n}.geojson") for n in ("regions", "districts"))
    parts = pd.concat([regions, districts]).to_crs(3035)
    polygons = dict(zip(parts["id"].str.replace("SYN", "EL1"), parts.geometry, strict=True))
    west, south, east, north = parts.total_bounds
    polygons["EL1"] = shapely.union_all([polygons[code] for code in REGIONS])
    polygons["EL90"] = polygons["EL9"] = shapely.box(west + 9e5, south, east + 9e5, north)
    polygons["EL"] = polygons["EL1"] | polygons["EL9"]
    polygons["BG31"] = shapely.box(west, south, east, north) - polygons["EL1"].buffer(500)
    table = gpd.GeoDataFrame(
        {"NUTS_ID": list(polygons)}, geometry=list(polygons.values()), crs=3035
    )
    codes = table["NUTS_ID"].str
    return table.assign(LEVL_CODE=codes.len() - 2, CNTR_CODE=codes[:2])


def eurostat():
    """Areas up to 2018. For 2019 there are only yields and a national figure."""
    totals = pd.read_csv(SAMPLE / "region_totals.csv").query("crop in @CROPS")
    rows = pd.DataFrame(
        {
            "freq": "A",
            "crops": totals["crop"].map(CROPS),
            "strucpro": "AR",
            "geo": totals["region"].str.replace("SYN", "GR1"),
            "TIME_PERIOD": 2018,
            "OBS_VALUE": totals["area_ha"] / 1000,
        }
    )
    return pd.concat(
        [
            rows,
            rows.assign(TIME_PERIOD=2017, OBS_VALUE=0.1),
            rows.assign(TIME_PERIOD=2019, OBS_VALUE=np.nan),
            rows.assign(TIME_PERIOD=2019, strucpro="YI_HU_EU"),
            rows[:1].assign(TIME_PERIOD=2019, geo="GR"),
            rows.assign(TIME_PERIOD=2020, geo=rows["geo"].str.replace("GR", "PL")),
        ]
    )


def write_tsv(path):
    keys = ["freq", "crops", "strucpro", "geo"]
    wide = eurostat().pivot(index=keys, columns="TIME_PERIOD", values="OBS_VALUE")
    wide = wide.map(lambda value: ": " if pd.isna(value) else f"{value} p")
    wide.index = pd.Index(map(",".join, wide.index), name=",".join(keys) + "\\TIME_PERIOD")
    path.write_bytes(gzip.compress(wide.to_csv(sep="\t").encode()))


def write_grid_codes(path):
    with rasterio.open(SAMPLE / "cover.tif") as file:
        codes, grid = file.read(1), np.full(file.shape, 48, "uint8")
        for alias, code in cover_preset("corine").aliases.items():
            grid[codes == code] = alias
        write_raster(path, grid, file.transform, file.crs)


def write_cover_polygons(path):
    with rasterio.open(SAMPLE / "cover.tif") as file:
        found = list(shapes(file.read(1), file.read_masks(1) > 0, transform=file.transform))
    polygons = [shapely.geometry.shape(shape) for shape, _ in found]
    codes = [str(int(code)) for _, code in found]
    gpd.GeoDataFrame({"Code_18": codes}, geometry=polygons, crs=3035).to_file(path)


def zip_shapefile(features, path, scratch):
    features.to_file(scratch / "x.shp")
    with zipfile.ZipFile(path, "w") as archive:
        for part in scratch.glob("x.*"):
            archive.write(part, f"inner/{part.name}")


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "Zoë's downloads"
    (folder / "sub").mkdir(parents=True)
    for name, copy in {"elevation": "sub/3", "rainfall": "cover", "truth": "5"}.items():
        shutil.copy(SAMPLE / f"{name}.tif", folder / f"{copy}.tif")
    shutil.copy(SAMPLE / "points.csv", folder / "sub" / "d.csv")
    return folder


def init(folder):
    done = call("init", folder)
    assert done.exit_code == 0, done.output
    return tomllib.loads((folder / "study.toml").read_text(encoding="utf-8")), done.stdout


@pytest.mark.parametrize("form", ["codes", "grid codes", "polygons"])
def test_the_study_file_runs_as_it_stands(folder, tmp_path, form):
    if form == "codes":
        shutil.copy(SAMPLE / "cover.tif", folder / "a.tif")
        nuts().to_crs(4326).to_file(folder / "b.geojson")
        eurostat().to_csv(folder / "c.csv", index=False)
    elif form == "grid codes":
        write_grid_codes(folder / "a.tif")
        zip_shapefile(nuts()[["NUTS_ID", "geometry"]], folder / "b.zip", tmp_path)
        write_tsv(folder / "c.gz")
    else:
        write_cover_polygons(folder / "a.gpkg")
        nuts().rename(columns={"NUTS_ID": "k", "CNTR_CODE": "c"}).to_file(folder / "b.gpkg")
        eurostat().to_csv(
            folder / "c.zip", index=False, compression={"method": "zip", "archive_name": "c.csv"}
        )
    study, said = init(folder)
    assert "Still needed" not in said
    assert study["layers"] == {
        "elevation": {"path": "sub/3.tif", "breaks": [200, 500, 1000]},
        "slope": {"slope_of": "elevation", "breaks": [3, 8, 15]},
        "layer_cover": {"path": "cover.tif"},
    }
    assert study["points"] == {"path": "sub/d.csv", "preset": "lucas"}

    result = gd.run(folder / "study.toml")
    assert list(result.regions["region"]) == REGIONS
    totals = pd.read_csv(SAMPLE / "region_totals.csv").groupby("crop")["area_ha"].sum()
    allocated = result.shares.T @ result.units["area_ha"]
    np.testing.assert_allclose(allocated[list(CROPS)], totals[list(CROPS)], rtol=1e-5)


def test_takes_level_two_of_several_files_and_a_survey_only_once(folder):
    for level, features in nuts().groupby("LEVL_CODE"):
        features.to_file(folder / f"{3 - level}.geojson")
    (folder / "e.gz").write_bytes(gzip.compress((SAMPLE / "points.csv").read_bytes()))
    study, said = init(folder)
    assert study["regions"]["path"] == "1.geojson"
    chosen = read_vectors(folder / "1.geojson", where=study["regions"]["where"])
    assert list(chosen["NUTS_ID"]) == [*REGIONS, "EL90"]
    assert study["points"]["path"] == "e.gz"
    assert "sub/d.csv repeats e.gz" in said
    assert "[cover]" in said.partition("Still needed")[2]


def test_guesses_are_comments_that_work_once_uncommented(sample_copy):
    (sample_copy / "study.toml").unlink()
    study, said = init(sample_copy)
    assert not {"regions", "totals"} & set(study)
    assert "[regions]" in said.partition("Still needed")[2]
    blocks = (sample_copy / "study.toml").read_text().split("\n\n")
    for number, block in enumerate(blocks):
        if '"regions.geojson"' in block or '"region_totals.csv"' in block:
            blocks[number] = block.replace("\n# ", "\n")
    (sample_copy / "study.toml").write_text("\n\n".join(blocks))
    assert "5 regions" in call("check", sample_copy / "study.toml").stdout


def test_files_of_no_use_are_named_and_stop_nothing(tmp_path):
    for suffix in "tif", "gpkg", "zip", "csv", "xlsx", "json", "parquet", "gz":
        (tmp_path / f"broken.{suffix}").write_bytes(bytes(range(256)))
        (tmp_path / f"empty.{suffix}").touch()
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        archive.write(tmp_path / "empty.zip", "a/b.zip")
    (tmp_path / "bare.tsv").write_text("freq,crops,strucpro,geo\\TIME_PERIOD\t2019\n")
    names = [path.name for path in tmp_path.iterdir()]
    study, said = init(tmp_path)
    assert list(study) == ["name"]
    assert [name for name in names if f"{name} is unused" not in said] == []
    assert "Unpack it" in said


def test_a_raster_that_lies_elsewhere_is_commented_out(folder):
    nuts().to_file(folder / "b.gpkg")
    shutil.copy(SAMPLE / "cover.tif", folder / "a.tif")
    write_raster(folder / "dem.tif", np.random.default_rng(0).exponential(300, (9, 9)))
    study, said = init(folder)
    assert study["layers"]["elevation"]["path"] == "sub/3.tif"
    assert "dem.tif is commented out. It seems to have no data in the regions" in said


def test_an_earlier_result_is_no_input(sample_result, tmp_path):
    sample_result.to_geopackage(tmp_path / "out" / "result.gpkg")
    study, said = init(tmp_path)
    assert list(study) == ["name"]
    assert "it is a result" in said


def test_never_writes_over_a_study_file(sample_copy):
    before = (sample_copy / "study.toml").read_bytes()
    done = call("init", sample_copy)
    assert (done.exit_code, "exists" in done.stderr) == (2, True)
    assert (sample_copy / "study.toml").read_bytes() == before
    assert call("init", sample_copy / "absent").exit_code == 2


@pytest.mark.parametrize(
    "values",
    [patches((60, 60), 44, seed=0), patches((60, 60), 9, seed=0), np.indices((60, 30))[1] + 2],
    ids=["44 classes", "9 classes", "a gradient"],
)
def test_other_small_numbers_are_not_corine(tmp_path, values):
    path = write_raster(tmp_path / "corine.tif", values.astype("int16"))
    assert next(geodata.inspect_rasters(path)).corine_coding() is None


def test_a_large_raster_is_judged_by_patches(tmp_path, monkeypatch):
    write_grid_codes(tmp_path / "a.tif")
    monkeypatch.setattr(geodata, "_READ_WHOLE", 0)
    monkeypatch.setattr(geodata, "_SAMPLE_SIDE", 256)
    assert next(geodata.inspect_rasters(tmp_path / "a.tif")).corine_coding() == "grid codes 1 to 44"


def test_recognises_published_files(shared_data, tmp_path):
    britain = shared_data / "britain"
    shutil.copyfile(britain / "corine_2006.tif", tmp_path / "a.tif")
    shutil.copyfile(britain / "lucas_2015.csv", tmp_path / "b.csv")
    shutil.copyfile(britain / "rainfall_mm.tif", tmp_path / "c.tif")
    shutil.copyfile(shared_data / "europe" / "NUTS_RG_10M_2016_4326.geojson", tmp_path / "d.json")
    study, _ = init(tmp_path)
    assert study["regions"]["where"] == "LEVL_CODE = 2 AND CNTR_CODE IN ('UK')"
    assert study["cover"] == {"path": "a.tif", "preset": "corine"}
    assert study["points"]["path"] == "b.csv"
    assert study["layers"] == {"c": {"path": "c.tif"}}


@pytest.mark.parametrize("packing", ["loose", "one archive", "an archive each"])
def test_tiles_netcdf_and_geoparquet_are_recognised(tmp_path, packing):
    folder, tiles = tmp_path / "study", tmp_path / "tiles"
    folder.mkdir()
    tiles.mkdir()
    with rasterio.open(SAMPLE / "cover.tif") as file:
        for name, half in zip("12", np.array_split(np.arange(file.width), 2), strict=True):
            corner = file.transform @ rasterio.Affine.translation(half[0], 0)
            write_raster(tiles / f"e{name}.tif", file.read(1)[:, half], corner, nodata=file.nodata)
    if packing == "loose":
        shutil.copytree(tiles, folder / "tiles")
    elif packing == "one archive":
        shutil.make_archive(folder / "tiles", "zip", tiles)
    else:
        for tile in tiles.iterdir():
            shutil.make_archive(folder / tile.stem, "zip", tiles, tile.name)
    nuts().to_parquet(folder / "b.parquet")
    write_climate(folder / "climate.nc")
    shutil.copy(SAMPLE / "points.csv", folder)
    study, said = init(folder)
    assert study["regions"]["path"] == "b.parquet"
    assert "and 1 more tile: CORINE" in said
    assert 'variable = "rain"' in (folder / "study.toml").read_text()
    whole = gd.Study(
        regions=study["regions"] | {"path": folder / "b.parquet"},
        cover={"path": SAMPLE / "cover.tif", "preset": "corine"},
    )
    tiled, expected = (
        gd.build_units(each).groupby("cover")["area_ha"].sum().to_dict()
        for each in (folder / "study.toml", whole)
    )
    assert tiled == pytest.approx(expected)
