"""Maps as they are stored, their gaps, and their faults."""

import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine

import geodisagg as gd
from tests.units.landscapes import (
    CELL,
    NORTH,
    WEST,
    block,
    features,
    north_up,
    notes,
    patches,
    points,
    study,
    write_raster,
)

COVER = patches((12, 12), 3, seed=0)
HEIGHT = np.random.default_rng(0).integers(1, 900, COVER.shape).astype(float)
WHOLE = {"A": block(0, 0, 12, 12)}


def means(values):
    return pd.Series(values.ravel()).groupby(COVER.ravel()).mean()


def with_layer(folder, path, **settings):
    return gd.build_units(study(folder, COVER, layers={"z": {"path": path, **settings}}))


def test_south_up_rasters(tmp_path):
    south_up = Affine(CELL, 0, WEST, 0, CELL, NORTH - 12 * CELL)
    cover = {"path": write_raster(tmp_path / "c.tif", COVER[::-1], south_up)}
    layers = {"z": {"path": write_raster(tmp_path / "z.tif", HEIGHT[::-1], south_up)}}
    flipped = study(tmp_path, cover, WHOLE, layers=layers, points=points([2, 7.5], [3, 9.5]))
    units = gd.build_units(flipped)
    assert units.geom_equals(gd.build_units(study(tmp_path, COVER))).all()
    np.testing.assert_allclose(units["z"], means(HEIGHT))
    assert gd.join_points(flipped)["z"].tolist() == [HEIGHT[3, 2], HEIGHT[9, 7]]


def test_scale_offset_and_no_data(tmp_path):
    stored = np.where(HEIGHT < 200, -1, HEIGHT).astype("int16")
    path = write_raster(tmp_path / "z.tif", stored, nodata=-1, scale=0.1, offset=-20)
    expected = means(np.where(HEIGHT < 200, np.nan, HEIGHT / 10 - 20))
    np.testing.assert_allclose(with_layer(tmp_path, path)["z"], expected)


@pytest.mark.parametrize(
    ("mark", "settings"), [(np.nan, {}), (-9999, {}), (-3.4e38, {}), (-99.9, {"nodata": -99.9})]
)
def test_no_data_that_the_file_does_not_declare(tmp_path, mark, settings):
    gap = HEIGHT < 200
    path = write_raster(tmp_path / "z.tif", np.where(gap, mark, HEIGHT).astype("float32"))
    units = with_layer(tmp_path, path, **settings)
    np.testing.assert_allclose(units["z"], means(np.where(gap, np.nan, HEIGHT)))
    assert f"Layer 'z' (z.tif) has no data on {gap.sum()} ha" in notes(units)


def test_a_band_is_chosen_and_never_guessed(tmp_path):
    path = write_raster(tmp_path / "z.tif", [HEIGHT, -HEIGHT])
    np.testing.assert_allclose(with_layer(tmp_path, path, band=2)["z"], -means(HEIGHT))
    with pytest.raises(gd.InputError, match="has 2 bands"):
        with_layer(tmp_path, path)


def test_land_without_cover_is_kept_and_reported(tmp_path):
    cover = {"path": write_raster(tmp_path / "c.tif", COVER, nodata=3)}
    units = gd.build_units(study(tmp_path, cover, {"A": block(0, 0, 14, 12)}))
    gap = (COVER == 3).sum() + 24
    assert units["area_ha"].sum() == 14 * 12
    assert units.set_index("cover")["area_ha"][-1] == gap
    assert f"The cover (c.tif) has no data on {gap} ha" in notes(units)


@pytest.mark.parametrize("settings", [{}, {"breaks": [15]}, {"categorical": True}])
@pytest.mark.parametrize("gap", [None, np.inf])
def test_a_unit_without_a_value_takes_the_nearest(tmp_path, settings, gap):
    strips = [block(left, 0, left + 1, 2) for left in range(3)]
    layer = {"path": features(strips, z=[10, 20, gap]), "field": "z", **settings}
    cover = np.array([[1, 2, 3]] * 2, "uint8")
    units = gd.build_units(study(tmp_path, cover, layers={"z": layer}))
    assert units["z"].tolist() == [10, 20, 20]
    assert "has no data on 2 ha (33.33%)" in notes(units)


def test_both_codings_of_corine_and_its_no_data(tmp_path):
    for codes in ([12, 23, 48], [211, 311, 999]):
        path = write_raster(tmp_path / "c.tif", np.array(codes, "int16")[COVER - 1])
        units = gd.build_units(study(tmp_path, {"path": path, "preset": "corine"}, WHOLE))
        assert units["cover"].tolist() == [-1, 211, 311]


def test_a_legend_names_covers_and_reports_what_it_assumed(tmp_path):
    legend = tmp_path / "legend.csv"
    legend.write_text("code,label\n1,Forêt\n2,Pré\n3,Blé\n", encoding="cp1252")
    path = write_raster(tmp_path / "c.tif", COVER)
    cover = {"path": path, "legend": legend, "exclude": ["Forêt"]}
    survey = points(np.arange(12) + 0.5, np.arange(12) + 0.5)
    joined = gd.join_points(study(tmp_path, cover, WHOLE, points=survey))
    assert joined["dropped"].notna().tolist() == (COVER.diagonal() == 1).tolist()
    assert "legend.csv" in notes(joined)


def test_parent_and_child_regions_are_refused(tmp_path):
    regions = {"IT": block(0, 0, 12, 12), "ITC": block(0, 0, 6, 12)}
    with pytest.raises(gd.InputError, match=r"'IT' and 'ITC' overlap.*`where`"):
        gd.build_units(study(tmp_path, COVER, regions))


def test_a_missing_crs_is_named_and_can_be_given(tmp_path):
    path = write_raster(tmp_path / "z.tif", HEIGHT, crs=None)
    with pytest.raises(gd.InputError, match=r"z\.tif has no CRS"):
        with_layer(tmp_path, path)
    np.testing.assert_allclose(with_layer(tmp_path, path, crs="EPSG:3035")["z"], means(HEIGHT))
    with pytest.raises(gd.InputError, match="no coordinate system"):
        gd.build_units(study(tmp_path, COVER, crs=None))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:32632"])
@pytest.mark.parametrize("layout", [{}, {"resolution": 100}, {"crs": "EPSG:3035"}])
def test_a_wrong_crs_is_named(tmp_path, crs, layout):
    path = write_raster(tmp_path / "wrong.tif", COVER, crs=crs)
    with pytest.raises(gd.InputError, match=r"wrong\.tif.*CRS"):
        gd.build_units(study(tmp_path, {"path": path}, WHOLE, units=layout))
    with pytest.raises(gd.InputError, match=r"wrong\.tif.*CRS"):
        with_layer(tmp_path, path)


def test_swapped_axes_are_named(tmp_path):
    regions = {"A": shapely.box(45.59, 11.01, 45.6, 11.02)}
    with pytest.raises(gd.InputError, match=r"longitude 45\.\d+ to.*swapped"):
        gd.build_units(study(tmp_path, COVER, regions, "EPSG:4326"))


def test_regions_beyond_their_projection_are_named(tmp_path):
    with pytest.raises(gd.InputError, match="nowhere on Earth"):
        gd.build_units(study(tmp_path, COVER, {"A": shapely.box(4e7, 4e7, 4.1e7, 4.1e7)}))


def test_too_fine_a_grid_is_refused_with_its_size(tmp_path):
    regions = {"A": block(0, 0, 100, 100)}
    with pytest.raises(gd.InputError, match=r"1,000,000,000,000 grid cells.*0\.01 m"):
        gd.build_units(study(tmp_path, COVER, regions, units={"resolution": 0.01}))


def test_faults_of_a_layer(tmp_path):
    with pytest.raises(gd.InputError, match="should hold whole class codes"):
        with_layer(tmp_path, write_raster(tmp_path / "z.tif", HEIGHT + 0.5), categorical=True)
    with pytest.raises(gd.InputError, match="no data inside the regions"):
        with_layer(tmp_path, write_raster(tmp_path / "z.tif", HEIGHT * np.nan))
    with pytest.raises(gd.InputError, match="does not meet the regions"):
        with_layer(tmp_path, write_raster(tmp_path / "z.tif", HEIGHT, north_up(west=4.5e6)))
    with pytest.raises(gd.InputError, match="'Cover' would clash"):
        gd.build_units(study(tmp_path, COVER, layers={"Cover": {"path": tmp_path / "cover.tif"}}))
