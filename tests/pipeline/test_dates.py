"""Surveys and cover maps of several dates, on a synthetic strip of land whose crops change ends."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geodisagg as gd
from tests.studies import assert_sound
from tests.units.landscapes import CRS, block, north_up, write_raster

WEST = np.tile(np.arange(40) < 20, (20, 1))
YEARS = [2000, 2005, 2010]


def study(folder, cover=None, **tables):
    regions = gpd.GeoDataFrame({"id": ["A"]}, geometry=[block(0, 0, 40, 20)], crs=CRS)
    hectares = regions.area.item() / 1e4
    return gd.Study(
        years=YEARS,
        regions={"path": regions, "id": "id"},
        cover=cover or {"path": raster(folder / "cover.tif", 1 + 0 * WEST)},
        totals={"path": pd.DataFrame({"region": ["A"], "wheat": [0.25 * hectares]})},
        **{"units": {"tile": 4 * north_up().a}} | tables,
    )


def raster(path, codes):
    return write_raster(path, codes.astype("uint8"))


def survey(year, wheat_in_west, seed):
    rng = np.random.default_rng(seed)
    left, bottom, right, top = block(0, 0, 40, 20).bounds
    x, y = rng.uniform([left, bottom], [right, top], (800, 2)).T
    chance = np.where(x < (left + right) / 2, wheat_in_west, 0.5 - wheat_in_west)
    crop = np.where(rng.random(800) < chance, "wheat", "OTHER")
    return pd.DataFrame({"x": x, "y": y, "crop": crop, "year": year})


def points(table, **more):
    return {"path": table, "x": "x", "y": "y", "crs": CRS, "class": "crop", **more}


def western_parts(result):
    west = gpd.GeoDataFrame(
        {"id": ["west", "all"]}, geometry=[block(0, 0, 20, 20), block(0, 0, 40, 20)], crs=CRS
    )
    wheat = result.aggregate(west, "id")["wheat"]
    return wheat["west"].to_numpy() / wheat["all"].to_numpy()


@pytest.mark.parametrize("one_file", [True, False])
def test_each_survey_counts_most_for_the_years_near_it(tmp_path, one_file):
    early, late = survey(2000, 0.45, 0), survey(2010, 0.05, 1)
    apart = [points(one.drop(columns="year"), year=int(one["year"][0])) for one in (early, late)]
    result = gd.run(study(tmp_path, points=points(pd.concat([early, late])) if one_file else apart))
    np.testing.assert_allclose(western_parts(result), [0.9, 0.5, 0.1], atol=0.1)
    assert set(result.points["year"]) == {2000, 2010}


def test_surveys_that_differ_only_by_chance_move_nothing(tmp_path):
    both = pd.concat([survey(2000, 0.4, 0), survey(2010, 0.4, 1)])
    assert np.ptp(western_parts(gd.run(study(tmp_path, points=points(both))))) < 0.01


@pytest.mark.parametrize("exclude", [[], [2]])
def test_each_cover_map_counts_most_for_the_years_near_it(tmp_path, exclude):
    legend = pd.DataFrame({"code": [1, 2], "label": ["cropland", "forest"]})
    maps = [
        {
            "path": raster(tmp_path / "early.tif", 2 - WEST),
            "year": 2000,
            "legend": legend,
            "exclude": exclude,
        },
        {"path": raster(tmp_path / "late.tif", 1 + WEST), "year": 2010},
    ]
    result = gd.run(study(tmp_path, maps))
    early, middle, late = western_parts(result)
    assert early > 0.9 and late < 0.1
    assert (
        (early, late) == pytest.approx((1, 0), abs=1e-6)
        if exclude
        else middle == pytest.approx(0.5, abs=0.02)
    )
    assert (result.units["cover_2000"] + result.units["cover_2010"] == 3).all()
    assert_sound(result[2010])


def test_cover_maps_need_their_years(tmp_path):
    same = {"path": raster(tmp_path / "cover.tif", 1 + WEST)}
    with pytest.raises(gd.InputError, match="a `year` of its own"):
        study(tmp_path, [same, same | {"year": 2010}])
    with pytest.raises(gd.InputError, match=r"cover\[2\]\.year = 'late'"):
        study(tmp_path, [same, same | {"year": "late"}])
    with pytest.raises(gd.InputError, match=r"cover\[1\]\.year = 'early'"):
        study(tmp_path, [same | {"year": "early"}, same])
