import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import box
from sklearn.metrics import r2_score

import geodisagg as gd
from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL
from geodisagg.priors.interface import Evidence
from geodisagg.priors.kempen import KempenModel
from geodisagg.reconciliation import constrain, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.totals.placement import Total
from geodisagg.validation.regional import regional_r2, survey_shares
from tests.conftest import SAMPLE
from tests.studies import sample_study

UNITS = pd.DataFrame({"region": list("AABCD"), "area_ha": 100.0}, index=[1, 2, 3, 4, 5])


def test_weighted_points_against_the_totals_of_surveyed_regions():
    points = pd.DataFrame(
        [("A", "rye", 3.0), ("A", "OTHER", 1.0), ("B", "rye", 1.0), ("C", "OTHER", 2.0)],
        columns=["region", "class", "weight"],
    )
    evidence = Evidence(UNITS.drop(2), None, points, None, None, ["rye", "oats", "OTHER"])
    rye = {"A": ([0, 1], 60), "B": ([2], 90), "C": ([3], 10), "D": ([4], 50), "B+C": ([2, 3], 100)}
    totals = [Total(zone, "rye", ("rye",), np.array(rows), ha) for zone, (rows, ha) in rye.items()]
    totals.append(Total("B", "grain", ("rye", "oats"), np.array([2]), 95))
    survey = survey_shares(evidence, UNITS.index)
    table = regional_r2({"survey": survey, "half": survey.fillna(0) / 2}, UNITS, totals)
    assert list(table["regions"]) == [3, 1]
    assert table.loc["rye", "survey"] == pytest.approx(r2_score([60, 90, 10], [75, 100, 0]))
    assert table.loc["rye", "half"] == pytest.approx(r2_score([60, 90, 10], [37.5, 50, 0]))
    assert np.isnan(table.loc["grain", "survey"])


@pytest.mark.parametrize("method", ["shares", "coefficients"])
def test_a_forecast_is_a_run_without_totals(method):
    prior = {"model": "kempen", "bandwidth": 50_000}
    table = gd.compare_adjustments(sample_study(prior=prior))
    assert list(table) == ["regions", "survey", "shares", "coefficients"]
    free = gd.run(sample_study(prior=prior, totals=None, reconcile={"method": method}))
    hectares = free.shares.mul(free.units["area_ha"], axis=0).groupby(free.units["region"]).sum()
    published = pd.read_csv(SAMPLE / "region_totals.csv").dropna()
    for crop, rows in published.groupby("crop"):
        expected = r2_score(rows["area_ha"], hectares.loc[rows["region"], crop])
        assert table.loc[crop, method] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("table", ["points", "totals"])
def test_both_points_and_totals_are_needed(table):
    with pytest.raises(gd.InputError, match=rf"Add the table \[{table}\]"):
        gd.compare_adjustments(sample_study(**{table: None}))


def test_logits_of_a_regions_own_points_give_back_its_survey():
    # With no neighbours and no layers, any gap would be a fault of the logits or the adjustments.
    rng = np.random.default_rng(0)
    classes, regions = ["rye", "oats", "OTHER"], list("ABCD")
    found = [rng.choice(classes, 300, p=rng.dirichlet([9] * 3)) for _ in regions]
    points = pd.DataFrame({"region": np.repeat(regions, 300), "class": np.concatenate(found)})
    points["x"], points["weight"] = np.repeat([5e3, 15e3, 25e3, 35e3], 300), rng.uniform(1, 2, 1200)
    points, units = points.assign(y=5e3, cover=1), UNITS.assign(cover=1)
    boxes = gpd.GeoSeries([box(n * 1e4, 0, (n + 1) * 1e4, 1e4) for n in range(4)], regions)
    evidence = Evidence(units, units[[]], points, points[[]], boxes, classes)
    prior = KempenModel(bandwidth=1).predict(evidence, SERIAL, Notes())
    adding_up = constrain(units["area_ha"], classes, [])
    for adjusted in (
        solve(prior.shares, adding_up, variance=prior.variance, method="shares"),
        solve_coefficients(prior, adding_up, SERIAL),
    ):
        np.testing.assert_allclose(adjusted.shares, survey_shares(evidence, units.index), atol=1e-6)
