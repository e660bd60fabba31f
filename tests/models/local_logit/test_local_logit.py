import pickle
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, ndtr

from geodisagg.errors import ConvergenceWarning, InputError
from geodisagg.models import LocalLogit, LocalLogitResult
from geodisagg.models.local_logit import strata

SIDE = 50_000
REGIONS = gpd.GeoSeries({n: shapely.box(n * SIDE, 0, (n + 1) * SIDE, SIDE) for n in range(8)})
FORMULA = "crop ~ slope + rain"


def survey(count=4000, swing=0.0):
    """Synthetic points. Wheat's response to slope changes sign between regions by ``swing``."""
    rng = np.random.default_rng(3)
    points = pd.DataFrame(
        rng.uniform([0, 0, 0, 400, 0, 0.5], [8 * SIDE, SIDE, 20, 1200, 1, 2], (count, 6)),
        columns=["x", "y", "slope", "rain", "noise", "weight"],
    )
    points["region"] = (points["x"] // SIDE).astype(int)
    effect = -0.1 + swing * (-1) ** points["region"]
    share = expit(1 + effect * (points["slope"] - 10) - 0.002 * points["rain"])
    return points.assign(crop=np.where(rng.random(count) < share, "wheat", "grass"), cover="arable")


def local(points, formula=FORMULA, **settings):
    defaults = {"region": "region", "regions": REGIONS, "cover": "cover", "bandwidth": 1.0}
    return LocalLogit(formula, points, **defaults | settings).fit()


def assert_usable(result, units):
    shares, variance = result.predict_with_variance(units)
    assert ((shares > 0) & (shares < 1) & (variance > 0) & (variance < 1)).all(axis=None)
    assert result.std_errors.max(axis=None) < 30


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_one_region_is_an_ordinary_fit_in_the_users_units(link):
    points = survey().drop(columns=["x", "y"])
    result = LocalLogit(FORMULA, points, link=link).fit()
    data = points.assign(crop=(points["crop"] == "wheat") * 1)
    peer = getattr(smf, link)(FORMULA, data).fit(disp=False, cov_type="HC0")
    key = ("all", "all", "wheat")
    np.testing.assert_allclose(result.params.loc[key], peer.params, rtol=1e-6)
    np.testing.assert_allclose(result.std_errors.loc[key], peer.bse, rtol=1e-6)
    np.testing.assert_allclose(result.cov_params(*key), peer.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(result.predict(points)["wheat"], peer.predict(), rtol=1e-6)
    np.testing.assert_allclose(result.cov_params().loc[key], peer.cov_params(), rtol=1e-5)
    np.testing.assert_allclose(result.pvalues.loc[key], peer.pvalues, rtol=1e-3)
    np.testing.assert_allclose(result.conf_int(0.1).loc[key], peer.conf_int(0.1), rtol=1e-5)
    assert isinstance(result, LocalLogitResult)
    assert (result.nobs, result.converged, result.notes) == (peer.nobs, True, [])
    assert result.loglik == pytest.approx(2 * peer.llf)
    assert f"{2 * peer.llf:,.2f}" in result.summary()


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_neighbours_weigh_the_tricube_of_their_distance_to_the_region():
    points = survey()
    result = local(points, bandwidth=80_000, sample_weights="weight")
    distance = shapely.distance(REGIONS[3], shapely.points(points[["x", "y"]]))
    weights = (points["weight"] * (1 - (distance / 80_000) ** 3) ** 3)[distance < 80_000]
    near = points.loc[weights.index]
    design = sm.add_constant(near[["slope", "rain"]])
    model = sm.GLM(near["crop"] == "wheat", design, sm.families.Binomial(), var_weights=weights)
    peer = model.fit(cov_type="HC0")
    np.testing.assert_allclose(result.params.loc[3, "arable", "wheat"], peer.params, rtol=1e-6)
    np.testing.assert_allclose(result.std_errors.loc[3, "arable", "wheat"], peer.bse, rtol=1e-5)


@pytest.mark.parametrize(("link", "curve"), [("logit", expit), ("probit", ndtr)])
def test_variance_agrees_with_finite_differences(link, curve):
    result = local(survey(), link=link)
    unit = pd.DataFrame({"region": [2], "cover": "arable", "slope": 4, "rain": 900})
    beta, terms = result.params.loc[2, "arable", "wheat"].to_numpy(), np.array([1, 4, 900])
    steps = 1e-7 * np.eye(3)
    gradient = (curve((beta + steps) @ terms) - curve((beta - steps) @ terms)) / 2e-7
    expected = gradient @ result.cov_params(2, "arable", "wheat") @ gradient
    assert result.predict_with_variance(unit)[1]["wheat"][0] == pytest.approx(expected, rel=1e-5)


def test_local_slopes_are_recovered_and_noise_is_removed():
    result = local(survey(16_000, swing=0.2), FORMULA + " + noise", significance=0.001)
    wheat = result.params.xs("wheat", level="class")
    np.testing.assert_allclose(wheat["slope"], [0.1, -0.3] * 4, atol=0.04)
    np.testing.assert_allclose(wheat["rain"], -0.002, atol=0.0008)
    assert (wheat["noise"] == 0).all()
    assert result.std_errors["noise"].isna().all()
    assert result.pvalues["noise"].isna().all()
    assert result.conf_int().xs("noise", level="term").isna().all(axis=None)


@pytest.mark.parametrize("criterion", ["schwarz", "aic", "cv"])
def test_the_bandwidth_is_narrow_only_where_coefficients_vary(criterion):
    points = pd.concat([survey(swing=0.2), survey().assign(cover="uniform")])
    chosen = local(points, bandwidth=criterion).bandwidths.set_index("cover")["bandwidth_m"]
    assert chosen["arable"] < SIDE / 2
    assert chosen["uniform"] > 3 * SIDE


def test_separation_is_recorded_and_keeps_its_direction():
    points = survey()
    points["crop"] = np.where(points["slope"] < 8, "wheat", "grass")
    result = local(points)
    assert set(result.fits["reason"]) == {"separation"}
    assert result.converged and "separation: 16" in result.summary()
    assert ((result.predict(points)["wheat"] > 0.5) == (points["slope"] < 8)).mean() > 0.98
    assert_usable(result, points)


def test_a_locally_absent_class_borrows_the_covers_slopes_but_stays_rare():
    points = survey()
    points.loc[points["region"] == 0, "crop"] = "grass"
    result = local(points)
    outcome = result.fits.loc[(0, "arable"), ["level", "reason"]].to_numpy().tolist()
    assert outcome == [["cover", "few other points"], ["cover", "class absent"]]
    pooled = LocalLogit(FORMULA, points).fit().params.loc["all", "all", "wheat"]
    assert result.params.loc[(0, "arable", "wheat"), "slope"] == pytest.approx(pooled["slope"])
    assert result.predict(points[points["region"] == 0])["wheat"].mean() < 0.01
    assert_usable(result, points)


def test_a_class_rare_in_its_cover_borrows_from_all_points():
    points = survey()
    points.loc[:11, "cover"] = "marsh"
    result = local(points, bandwidth="schwarz")
    assert set(result.fits.xs("marsh", level="cover")["level"]) == {"everything"}
    assert_usable(result, points)


def test_constant_and_collinear_terms_are_left_out():
    points = survey().assign(sand=lambda p: 50 * p["noise"], silt=lambda p: p["slope"], flat=0.1)
    points["clay"] = 100 - points["sand"] - points["silt"]
    result = local(points, "crop ~ flat + sand + silt + clay", significance=1)
    assert set(result.fits["redundant"]) == {"flat, clay"}
    reduced = local(points, "crop ~ sand + silt", significance=1)
    np.testing.assert_allclose(result.predict(points), reduced.predict(points), rtol=1e-6)


def test_unknown_regions_and_covers_get_the_wider_models():
    points = survey(swing=0.2)
    expected = LocalLogit(FORMULA, points).fit().predict(points)
    result = local(points)
    np.testing.assert_allclose(result.predict(points.assign(region=99)), expected, rtol=1e-6)
    np.testing.assert_allclose(result.predict(points.assign(cover="bog")), expected, rtol=1e-6)


def test_no_points_give_even_shares():
    result = local(survey()[:0], classes=["wheat", "grass"], bandwidth="schwarz")
    np.testing.assert_allclose(result.predict(survey(10)), 0.5)
    assert result.params.empty and result.conf_int().empty and result.cov_params().empty


def test_predictions_stop_changing_beyond_the_points():
    points = survey()
    steepest = points.loc[points["region"] == 1, "slope"].max()
    units = pd.DataFrame({"slope": [10, steepest, 500], "rain": 800, "region": 1})
    inside, edge, beyond = local(points).predict(units.assign(cover="arable"))["wheat"]
    assert inside > edge == pytest.approx(beyond)


@pytest.mark.parametrize("polygons", [True, False])
def test_degrees_and_hulls_give_nearly_the_same_fit(polygons):
    points = survey(swing=0.2)
    places = gpd.points_from_xy(points["x"], points["y"], crs="+proj=aeqd +lat_0=45 +lon_0=9")
    degrees = gpd.GeoDataFrame(points.drop(columns=["x", "y"]), geometry=places.to_crs(4326))
    regions = REGIONS.set_crs(places.crs).to_crs(4326) if polygons else None
    result = local(degrees, regions=regions, bandwidth=60_000)
    expected = local(points, bandwidth=60_000)
    np.testing.assert_allclose(result.predict(points), expected.predict(points), atol=0.01)


@pytest.mark.parametrize("with_crs", ["both", "points", "regions"])
def test_web_mercator_metres_are_not_taken_as_true(with_crs):
    points = survey(swing=0.2)
    true = "+proj=aeqd +lat_0=60 +lon_0=9 +x_0=200000"  # where Mercator doubles every distance
    places = gpd.GeoSeries.from_xy(points["x"], points["y"], crs=true).to_crs(3857)
    regions = REGIONS.set_crs(true).segmentize(5000).to_crs(3857)
    if with_crs == "points":
        regions = regions.set_crs(None, allow_override=True)
    if with_crs == "regions":
        places = places.set_crs(None, allow_override=True)
    result = local(gpd.GeoDataFrame(points, geometry=places), regions=regions, bandwidth=60_000)
    expected = local(points, bandwidth=60_000)
    np.testing.assert_allclose(result.predict(points), expected.predict(points), atol=0.002)


def test_a_site_grid_with_no_place_on_earth_keeps_its_metres():
    points, grid = survey(swing=0.2), 'LOCAL_CS["site",UNIT["metre",1]]'
    result = local(points, regions=REGIONS.set_crs(grid), bandwidth=60_000)
    pd.testing.assert_frame_equal(result.params, local(points, bandwidth=60_000).params)


def test_the_covariances_of_all_fits_are_those_of_each():
    result = local(survey(swing=0.2))
    stacked = result.cov_params().loc[5, "arable", "wheat"]
    np.testing.assert_array_equal(stacked, result.cov_params(5, "arable", "wheat"))
    with pytest.raises(InputError, match="or none of them"):
        result.cov_params(5)


def test_a_fit_that_does_not_converge_is_reported(monkeypatch):
    fit_binomial = strata.fit_binomial

    def stopped_early(*arguments, **options):
        fit = fit_binomial(*arguments, **options)
        return replace(fit, converged=np.zeros_like(fit.converged))

    monkeypatch.setattr(strata, "fit_binomial", stopped_early)
    with pytest.warns(ConvergenceWarning):
        result = local(survey(800))
    assert not result.converged
    assert result.notes[0].level == "warning"


def test_inputs_are_unchanged_and_results_pickle():
    points = survey()
    result = local(points, "crop ~ np.log(rain) + C(region)", bandwidth=1e5)
    pd.testing.assert_frame_equal(points, survey())
    restored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(restored.predict(points[::-1]), result.predict(points)[::-1])


@pytest.mark.parametrize(
    ("columns", "settings", "message"),
    [
        ({}, {"formula": "crop ~ slop"}, "Did you mean 'slope'"),
        ({}, {"formula": "crop ~ 0 + slope"}, "needs its intercept"),
        ({}, {"formula": "crop ~ slope +* ("}, "cannot be read"),
        ({}, {"formula": "slope"}, "has no '~'"),
        ({}, {"kernel": "tricub"}, "Did you mean 'tricube'"),
        ({}, {"bandwidth": -1}, "metres above zero"),
        ({}, {"significance": 5}, "significance is 5"),
        ({}, {"classes": ["wheat"]}, "The points hold grass"),
        ({"rain": np.nan}, {}, "'rain' of the points is missing in rows 0, 1"),
        ({"rain": np.inf}, {}, "rain is not finite"),
        ({"x": np.inf}, {}, "finite coordinates"),
        ({"region": "Mars"}, {}, "Mars have no polygon"),
        ({"weight": -1}, {"sample_weights": "weight"}, "from zero up"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(columns, settings, message):
    with pytest.raises(InputError, match=message):
        local(survey(50).assign(**columns), **settings)


def test_an_unseen_category_is_refused():
    points = survey().assign(soil=lambda p: np.where(p["noise"] < 0.5, "clay", "sand"))
    with pytest.raises(InputError, match="peat"):
        local(points, "crop ~ soil").predict(points.assign(soil="peat"))


@pytest.mark.parametrize(
    "right", ["a", "1", "1 + `b c` + a", "a + a", "a + code", "a + flag", "a + whole", "a + b"]
)
def test_plain_formulas_mean_what_they_do_to_the_parser(right):
    rng = np.random.default_rng(0)
    points = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b c"]).assign(
        b=pd.array(rng.integers(0, 5, 300), dtype="Int64"),
        code=pd.Categorical(rng.integers(0, 3, 300)),
        flag=rng.random(300) < 0.5,
        whole=rng.integers(0, 9, 300),
        crop=rng.choice(["rice", "vine"], 300),
    )
    plain, parsed = (
        LocalLogit(f"crop ~ {terms}", points, significance=1).fit()
        for terms in (right, f"({right})")
    )
    pd.testing.assert_frame_equal(plain.params, parsed.params)
    units = points.astype({"a": "Float64"})
    pd.testing.assert_frame_equal(plain.predict(units), parsed.predict(points))
