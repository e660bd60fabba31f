"""The default model on a synthetic land whose true shares are known."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.priors.auto import AutoModel
from geodisagg.priors.interface import Evidence
from geodisagg.totals.earlier import Earlier
from geodisagg.totals.placement import Total
from tests.priors.prediction import predict

CROPS = ["a", "b", "c"]


@pytest.fixture(scope="module")
def land():
    """Forty by forty units in 25 regions. No crop likes cover 3; a likes the warm, b the cold."""
    rng = np.random.default_rng(0)
    row, column = np.divmod(np.arange(1600), 40)
    region = row // 8 * 5 + column // 8
    cover = np.where(rng.random(1600) < rng.uniform(0.1, 0.9, 25)[region], 3, 1 + row % 2)
    units = pd.DataFrame({"x": column * 1e3, "y": row * 1e3, "region": region, "cover": cover})
    warmth = rng.normal(size=25)[region] + rng.normal(0, 0.8, 1600)
    odds = np.column_stack([warmth - 1, -warmth - 1, 0.7 * warmth - 3]) - 3 * (cover == 3)[:, None]
    truth = pd.DataFrame(softmax(np.c_[odds, np.zeros(1600)], axis=1), columns=[*CROPS, "OTHER"])
    layers = pd.DataFrame({"warmth": warmth})
    points = units.assign(unit_id=0, weight=1.0, **{"class": ""})[:0]
    evidence = Evidence(
        units.assign(area_ha=100.0), layers, points, layers[:0], gpd.GeoSeries(), list(truth)
    )
    return replace(evidence, totals=totals(truth, region)), truth


def totals(truth, zone, names=CROPS):
    return [
        Total(str(code), name, tuple(name), units, 100 * truth.loc[units, list(name)].sum().sum())
        for code, units in truth.groupby(np.asarray(zone)).indices.items()
        for name in names
    ]


def learn(evidence):
    model, notes = AutoModel(), Notes()
    return model.refine(model.predict(evidence, SERIAL, notes), evidence, SERIAL, notes), notes


def misplaced(shares, land, names=CROPS):
    """Among the units, once each region is scaled to its totals."""
    truth, region = land[1][names], land[0].units["region"]
    scaled = (
        shares[names]
        * (truth.groupby(region).sum() / shares.groupby(region).sum()).loc[region, names].to_numpy()
    )
    return (scaled - truth).abs().sum().sum() / (2 * truth.sum().sum())


def test_totals_alone_teach_covers_and_layers(land):
    prior, notes = learn(land[0])
    assert misplaced(prior.shares, land) < misplaced(0 * land[1] + 1, land) / 4
    left_out = prior.tables["left_out"]
    assert np.corrcoef(left_out["area_ha"], left_out["predicted_ha"])[0, 1] > 0.95
    assert "totals of 25 zones, with 3 covers and the layers warmth" in notes[0].text


def test_the_order_of_the_totals_changes_nothing(land):
    backward = replace(land[0], totals=land[0].totals[::-1])
    np.testing.assert_allclose(learn(backward)[0].shares, learn(land[0])[0].shares, atol=1e-9)


def test_a_missing_total_is_predicted_and_not_taken_as_zero(land):
    evidence = land[0]
    gap = next(total for total in evidence.totals if total.name == "a" and total.area_ha > 1000)
    prior, _ = learn(replace(evidence, totals=[t for t in evidence.totals if t is not gap]))
    assert 100 * prior.shares["a"][gap.units].sum() == pytest.approx(gap.area_ha, rel=0.3)


def test_groups_and_nested_zones_are_used(land):
    evidence, truth = land
    given = totals(truth, evidence.units["region"], ["ac", "b"]) + totals(truth, ["all"] * 1600)
    prior, _ = learn(replace(evidence, totals=given))
    assert misplaced(prior.shares, land) < misplaced(0 * truth + 1, land) / 2
    assert 100 * prior.shares["c"].sum() == pytest.approx(100 * truth["c"].sum(), rel=0.15)


def test_one_region_falls_back_on_the_legend(land):
    evidence = replace(land[0], totals=totals(land[1], ["all"] * 1600))
    labels = pd.Series({1: "Cropland", 2: "Arable land", 3: "Forest"})
    prior, notes = learn(replace(evidence, cover_labels=labels))
    by_cover = prior.shares["a"].groupby(evidence.units["cover"]).mean()
    assert by_cover[3] < by_cover[1] / 5
    assert "rests mostly on the legend" in notes[-1].text
    prior, notes = learn(evidence)
    assert prior.shares["a"].std() < 0.05 * prior.shares["a"].mean()
    assert "close to allocation by area" in notes[-1].text


def test_earlier_figures_teach_where_the_totals_are_too_coarse(land):
    coarse = replace(land[0], totals=totals(land[1], ["all"] * 1600))
    prior, _ = learn(replace(coarse, earlier=[Earlier(2000, land[0].totals)]))
    assert misplaced(prior.shares, land) < misplaced(learn(coarse)[0].shares, land) / 3


def test_a_class_that_the_survey_missed_learns_from_the_totals(land):
    evidence, truth = land
    rng = np.random.default_rng(2)
    drawn = (rng.random((1600, 1)) > truth.cumsum(axis=1).to_numpy()).sum(axis=1).clip(max=3)
    points = evidence.units.assign(unit_id=truth.index, weight=1.0)
    points["class"] = np.array(["a", "b", "OTHER", "OTHER"])[drawn]
    evidence = replace(evidence, points=points[::2], point_layers=evidence.unit_layers[::2])
    surveyed = AutoModel().predict(evidence, SERIAL, Notes())
    refined = AutoModel().refine(surveyed, evidence, SERIAL, notes := Notes())
    assert misplaced(refined.shares, land, ["c"]) < misplaced(surveyed.shares, land, ["c"]) / 2
    assert "saw too little of c" in notes[-1].text


def test_the_sample_without_points_has_its_grass_on_pastures():
    run = predict({"model": "auto"}, points=None)
    assert run.reconciled().groupby(run.units["cover"]).mean()["GRAS"].idxmax() in (231, 321)
