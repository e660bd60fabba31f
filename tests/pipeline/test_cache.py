import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import geopandas as gpd
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
from sklearn.dummy import DummyClassifier

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.pipeline import cache as stages
from geodisagg.pipeline import method as method_page
from geodisagg.pipeline import provenance, reader
from geodisagg.pipeline.cache import Cache, Store, cache_folder
from geodisagg.pipeline.provenance import Digests
from tests.conftest import SAMPLE
from tests.equality import assert_same
from tests.studies import sample_study
from tests.test_cli import call

LAND = {"units"}
EVERYTHING = {"points", "joined survey", "prior", *LAND}
TOTALS = {"region": "region", "class": "crop", "value": "area_ha"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GEODISAGG_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def quick(**changes):
    return sample_study(**{"prior": {"model": "cover"}, "validation": None} | changes)


def reused(result):
    texts = [note.text for note in result.notes if note.text.startswith("Reused")]
    return set(texts[0].rstrip(".").split(": ")[1].split(", ")) if texts else set()


def totals(edit):
    return TOTALS | {"path": edit(pd.read_csv(SAMPLE / "region_totals.csv"))}


@pytest.mark.parametrize(("model", "method"), [("auto", "auto"), ("kempen", "coefficients")])
def test_new_totals_reuse_all_else_and_give_the_fresh_result(model, method, monkeypatch):
    settings = {"prior": {"model": model}, "reconcile": {"method": method}}
    first = gd.run(sample_study(**settings))
    less = totals(lambda table: table.assign(area_ha=table["area_ha"] * 0.9))
    study = sample_study(totals=less, **settings)
    fresh = gd.run(study, cache=False)
    assert not reused(first) and not reused(fresh)
    assert not first.shares.equals(fresh.shares)

    slow = [(reader, "overlay_site"), (reader, "read_surveys"), (reader, "join_to_units")]
    for owner, name in [*slow, (method_page, "predict_prior")]:
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("computed again"))
    second = gd.run(study)
    assert reused(second) == EVERYTHING
    assert_same(second, fresh)


DISTRICTS = TOTALS | {
    "path": "district_totals.csv",
    "region": "district",
    "zones": {"path": "districts.geojson", "id": "id"},
}
CHANGES = {
    "fewer classes": (
        {"totals": totals(lambda table: table[table["crop"] != "OLIV"])},
        EVERYTHING - {"prior"},
    ),
    "zones": ({"totals": DISTRICTS}, {"points"}),
    "tile": ({"units": {"tile": 10_000}}, {"points"}),
    "border": ({"points": {"path": "points.csv", "preset": "lucas", "border": 100}}, LAND),
    "model": ({"prior": {"model": "kempen"}}, {"points", *LAND}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_renews_just_the_stages_that_it_reaches(change):
    tables, kept = CHANGES[change]
    gd.run(quick())
    result = gd.run(quick(**tables))
    assert reused(result) == kept
    assert_same(result, gd.run(quick(**tables), cache=False))


def test_other_code_reuses_nothing(monkeypatch):
    gd.run(quick())
    monkeypatch.setattr(stages, "CODE", "other")
    assert not reused(gd.run(quick()))


def test_the_code_digest_follows_modules_and_presets(tmp_path, monkeypatch):
    files = [tmp_path / name for name in ("package/cache/a.py", "layers/crops.toml")]
    monkeypatch.setattr(provenance, "__file__", str(files[0]))
    monkeypatch.setattr("geodisagg.io.presets.__file__", str(files[0]))
    digests = set()
    for text in "ab":
        for file in files:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text)
            digests.add(provenance._code_digest())
    assert len(digests) == 4


def test_a_raster_behind_nested_vrts_counts_by_content_and_not_by_date(tmp_path):
    raster = shutil.copy(SAMPLE / "rainfall.tif", tmp_path / "rain.tif")
    rasterio.shutil.copy(raster, tmp_path / "inner.vrt", driver="VRT")
    outer = tmp_path / "outer.vrt"
    outer.write_text((tmp_path / "inner.vrt").read_text().replace("rain.tif", "inner.vrt"))
    study = quick(layers={"rain": {"path": outer}})
    first = gd.run(study)
    os.utime(raster, (0, 0))
    assert reused(gd.run(study)) == EVERYTHING
    with rasterio.open(raster, "r+") as file:
        file.write(file.read() + 1)
    os.utime(raster, (0, 0))
    second = gd.run(study)
    assert reused(second) == {"points"}
    assert (second.units["rain"] > first.units["rain"]).all()


def test_tables_and_side_files_count_by_content(tmp_path):
    def digest(value):
        return Digests().key(value)

    regions = gpd.read_file(SAMPLE / "regions.geojson")
    assert digest(regions) == digest(gpd.read_file(SAMPLE / "regions.geojson"))
    others = [
        regions.set_crs(32633, allow_override=True),
        regions.set_geometry(regions.translate(1e-7)),
        regions.rename(columns={"id": "code"}),
    ]
    assert len({digest(table) for table in [regions, *others]} - {None}) == 4
    regions.to_file(tmp_path / "regions.shp")
    before = digest(tmp_path / "regions.shp")
    (tmp_path / "regions.prj").unlink()
    assert digest(tmp_path / "regions.shp") not in (before, None)


@pytest.mark.parametrize(
    "text",
    [
        "<OGRVRTDataSource><SrcDataSource>a.gpkg</SrcDataSource></OGRVRTDataSource>",
        '<VRTDataset><SourceFilename>NETCDF:"a.nc":rain</SourceFilename></VRTDataset>',
        '<VRTDataset><SourceFilename relativeToVRT="1">a.vrt</SourceFilename></VRTDataset>',
    ],
)
def test_a_vrt_whose_sources_cannot_be_followed_has_no_digest(text, tmp_path):
    (tmp_path / "a.vrt").write_text(text)
    assert Digests().key(tmp_path / "a.vrt") is None


def test_a_classifier_is_fitted_every_time():
    study = quick(prior={"classifier": DummyClassifier()})
    gd.run(study)
    assert reused(gd.run(study)) == EVERYTHING - {"prior"}


def test_a_file_edited_during_the_run_is_not_kept_under_its_old_digest(sample_copy, folder):
    cache = Cache.open(cache_folder(), gd.Study.from_file(sample_copy / "study.toml"), Digests())
    (sample_copy / "points.csv").write_text("edited")
    assert cache.keep("points", lambda: "from the edited file", Notes()) == "from the edited file"
    assert not folder.exists()


def test_damaged_entries_are_replaced(folder):
    first = gd.run(quick())
    entries = sorted(folder.iterdir())
    whole = [entry.read_bytes() for entry in entries]
    flipped = bytearray(whole[0])
    flipped[len(flipped) // 2] ^= 1
    cut_or_padded = [flipped, whole[1][:-1], b"", whole[3] + b"more"]
    for damaged in cut_or_padded, whole[::-1]:  # the second are whole, but under other keys
        for entry, content in zip(entries, damaged, strict=True):
            entry.write_bytes(content)
        second = gd.run(quick())
        assert not reused(second)
        assert_same(second, first)
    assert reused(gd.run(quick())) == EVERYTHING


def test_an_unwritable_cache_only_leaves_a_note(folder):
    folder.write_text("a file, and no folder")
    result = gd.run(quick())
    assert "could not be written" in result.notes[-1].text
    assert_same(result, gd.run(quick(), cache=False))


def test_the_command_uses_the_users_cache_unless_told_not_to(tmp_path, folder, monkeypatch):
    monkeypatch.setattr(stages, "user_cache_path", lambda *_, **__: folder)
    monkeypatch.chdir(tmp_path)
    command = "run", SAMPLE / "study.toml", "-o", "out"
    monkeypatch.setenv("GEODISAGG_CACHE", "off")
    gd.run(quick())
    assert not any(tmp_path.iterdir())
    monkeypatch.delenv("GEODISAGG_CACHE")
    assert call(*command, "--no-cache").exit_code == 0
    assert not folder.exists()
    assert "Reused" not in call(*command).stderr
    assert "Reused" in call(*command).stderr


def test_the_longest_unused_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(stages, "MOST_BYTES", 2500)
    entries = Store(folder)
    for age, key in enumerate("ab"):
        entries.write(key, os.urandom(1000))
        os.utime(next(folder.glob(f"{key}.*")), (age, age))
    (folder / "mine.txt").write_bytes(bytes(5000))
    assert entries.read("a")
    entries.write("c", os.urandom(1000))
    with pytest.raises(OSError, match="larger than"):
        entries.write("d", os.urandom(3000))
    assert {path.stem for path in folder.iterdir()} == {"a", "c", "mine"}


def test_pickled_entries_are_cleared_unread(folder):
    folder.mkdir()
    (folder / "a.geodisagg-cache").write_bytes(pickle.dumps("old"))
    assert Store(folder).read("a") is None
    Store(folder).write("b", "new")
    assert [path.stem for path in folder.iterdir()] == ["b"]


def test_a_stage_that_cannot_be_stored_only_leaves_a_note(folder):
    cache, notes = Cache.open(cache_folder(), quick(), Digests()), Notes()
    assert cache.keep("points", lambda: print, notes) is print
    cache.report(notes)
    assert "cannot be stored" in notes[-1].text
    assert not any(folder.iterdir())


def test_another_users_entry_is_not_loaded(folder, monkeypatch):
    Store(folder).write("a", "value")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1, raising=False)
    assert Store(folder).read("a") is None


def test_concurrent_writers_never_show_half_an_entry(folder):
    values = [os.urandom(1_000_000) for _ in range(4)]

    def write_and_read(value):
        Store(folder).write("a", value)
        return Store(folder).read("a") in values

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(write_and_read, values * 5))
    assert len(list(folder.iterdir())) == 1


def test_an_earlier_result_is_loaded_once(tmp_path, monkeypatch):
    gd.run(quick()).to_geopackage(tmp_path / "earlier.gpkg")
    loaded = []
    monkeypatch.setattr(reader, "load_result", lambda path: loaded.append(path) or gd.load(path))
    gd.run(quick(prior={"model": "result", "path": tmp_path / "earlier.gpkg"}))
    assert len(loaded) == 1
