import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import geodisagg as gd
from geodisagg.errors import ConvergenceWarning, InputError
from geodisagg.models import PanelTobit
from geodisagg.models.weights import weight_matrix
from tests.models.tobit.panels import simulate

FORMULA = "arable + grass ~ rain + east"
USES = ["arable", "grass"]


def model(panel, graph, formula=FORMULA, **options):
    return PanelTobit(formula, panel, unit="cell", time="year", weights=graph, **options)


@pytest.fixture(scope="module")
def small():
    return simulate(0, periods=5)[:2]


@pytest.fixture(scope="module")
def fit(small):
    return model(*small).fit()


def test_default_recovers_the_truth_with_half_censored_where_the_paper_does_not():
    panel, graph, truth = simulate(1, units=4000, periods=5, spread=0.2)
    assert (panel[USES] == 0).mean().to_numpy() == pytest.approx(0.5, abs=0.03)
    system = model(panel, graph, scale="rain")
    fit = system.fit()
    assert fit.rho.to_dict() == pytest.approx({"arable": 0.5, "grass": 0.3}, abs=0.05)
    assert ((fit.params - truth) / fit.std_errors).abs().max() < 3
    assert fit.params["arable", "log_sigma:rain"] == pytest.approx(0.2, abs=0.03)
    assert fit.correlation.loc["grass", "arable"] == pytest.approx(-0.4, abs=0.04)
    assert [*fit.sigma_mu, *fit.sigma_v] == pytest.approx([0.1 * 0.5**0.5] * 4, rel=0.06)
    assert system.fit("wongsart").rho["arable"] < 0.45


def test_both_limits_islands_and_negative_rho():
    panel, graph, truth = simulate(
        2, units=1200, intercept=0.5, sd=0.6, rho=(0.8, -0.4), islands=200
    )
    assert (panel[USES] == 1).mean().min() > 0.15
    fit = model(panel, graph).fit()
    assert ((fit.params - truth) / fit.std_errors).abs().max() < 3
    assert fit.rho["arable"] == pytest.approx(0.8, abs=0.04)
    assert "(200 with no neighbour)" in fit.summary()


def test_moments_match_spreg_when_nothing_is_censored():
    import spreg

    # spreg's optimiser stops early when the variances are small.
    panel, graph, _ = simulate(3, sd=1, limits=(-np.inf, np.inf))
    fit = model(panel, graph, limits=(-np.inf, np.inf)).fit("wongsart")
    weights = graph.to_W()
    weights.transform = "r"
    for use in USES:
        peer = spreg.GM_KKP(panel[[use]].to_numpy(), panel[["rain", "east"]].to_numpy(), weights)
        ours = (
            fit.rho[use],
            fit.sigma_v[use] ** 2,
            fit.sigma_v[use] ** 2 + 4 * fit.sigma_mu[use] ** 2,
        )
        assert ours == pytest.approx(peer.betas.ravel()[-3:], rel=1e-4)


def test_paper_estimator_is_filtered_least_squares_without_censoring():
    panel, graph, _ = simulate(3, intercept=0.5, limits=(-9, 9))
    fit = model(panel, graph, "arable ~ rain", limits=(-9, 9)).fit("wongsart")
    rho, weights = fit.rho["arable"], weight_matrix(graph, pd.RangeIndex(400))
    raw = panel.assign(one=1.0)[["arable", "one", "rain"]].to_numpy().reshape(4, 400, 3)
    filtered = np.vstack([period - rho * weights @ period for period in raw])
    beta = np.linalg.lstsq(filtered[:, 1:], filtered[:, 0])[0]
    assert fit.params["arable"][["Intercept", "rain"]].to_numpy() == pytest.approx(beta)

    residuals = raw[..., 0] - raw[..., 1:] @ beta
    within, effect = fit.sigma_v["arable"] ** 2, fit.sigma_mu["arable"] ** 2
    added = fit.predict(kind="latent") - fit.predict(kind="latent", predictor="B")
    expected = effect / (within + 4 * effect) * residuals.sum(axis=0)
    assert added.arable[:400].to_numpy() == pytest.approx(expected)

    innovations = residuals - rho * residuals @ weights.T
    ratio = np.sum(innovations.sum(axis=0) ** 2) / np.sum(innovations**2)
    assert fit.breusch_pagan().chi2["arable"] == pytest.approx(1600 / 6 * (ratio - 1) ** 2)


def test_predictor_a_is_the_pooled_heteroskedastic_tobit():
    panel, graph, _ = simulate(4, intercept=0.5, sd=0.5, spread=0.3)

    def loss(point):
        mean, sd = point[0] + point[1] * panel.rain, np.exp(point[2] + point[3] * panel.rain)
        law, y = stats.norm(mean, sd), panel.arable
        return -np.select([y == 0, y == 1], [law.logcdf(0), law.logsf(1)], law.logpdf(y)).mean()

    peer = optimize.minimize(loss, np.zeros(4)).x
    fit = model(panel, graph, "arable ~ rain", scale="~ rain").fit()
    found = fit.predict(predictor="A", kind="latent").arable
    np.testing.assert_allclose(found, peer[0] + peer[1] * panel.rain, atol=1e-3)


def test_breusch_pagan_tells_random_effects_from_none(fit):
    assert fit.breusch_pagan()[["p", "robust_p"]].max(axis=None) < 1e-6
    none = model(*simulate(5, permanence=0)[:2]).fit()
    assert none.converged
    assert none.breusch_pagan().robust_p.min() > 0.01


def test_row_order_index_levels_ids_and_units_do_not_matter(small, fit):
    panel, graph = small
    names = np.array([f"c{cell}" for cell in range(400)])
    changed = panel.assign(cell=names[panel.cell], rain=panel.rain * 1e4).sample(
        frac=1, random_state=0
    )
    changed[USES] *= 100
    renamed = type(graph).from_sparse(graph.sparse, ids=names)
    indexed = changed.set_index(["cell", "year"])
    before = indexed.copy()
    other = model(indexed, renamed, limits=(0, 100)).fit()
    pd.testing.assert_frame_equal(indexed, before)
    np.testing.assert_allclose(other.rho, fit.rho, atol=1e-5)
    for mine, theirs in (other.params, fit.params), (other.std_errors, fit.std_errors):
        assert 100 * mine["grass", "rain"] == pytest.approx(theirs["grass", "rain"], rel=1e-3)
    np.testing.assert_allclose(other.predict() / 100, fit.predict().loc[changed.index], atol=1e-5)


def test_forecasts_gain_from_history_and_can_be_reconciled(small):
    panel, graph = small
    future = panel[panel.year == 2004].set_index("cell")
    fit = model(panel[panel.year < 2004], graph).fit()
    errors = {
        p: np.mean((fit.predict(future, predictor=p)[USES] - future[USES]) ** 2) for p in "ABC"
    }
    assert errors["C"] < 0.8 * min(errors["A"], errors["B"])

    prior = fit.predict(future)
    assert list(prior) == [*USES, "OTHER"]
    np.testing.assert_allclose(prior.sum(axis=1), 1)
    region = (future.east > 0).map({True: "east", False: "west"})
    totals = 400 * future[USES].groupby(region).sum()
    shares = gd.reconcile(prior, pd.Series(400.0, future.index), totals, region=region).shares
    np.testing.assert_allclose(400 * shares[USES].groupby(region).sum(), totals, rtol=1e-6)


def test_shares_that_would_exceed_the_land_are_scaled_down(small, fit):
    extreme = small[0].head().assign(east=8.0)
    assert fit.predict(extreme, kind="latent").sum(axis=1).min() > 1
    shares = fit.predict(extreme, kind="median")
    np.testing.assert_allclose(shares[USES].sum(axis=1), 1)
    assert (shares.OTHER == 0).all()


def test_knots_recover_a_bend():
    panel, graph, _ = simulate(6, limits=(-9, 9))
    panel["arable"] = np.clip(panel.arable - 0.1 * np.maximum(panel.rain - 0.5, 0) + 0.05, 0, 1)
    params = model(panel, graph, "arable ~ rain + east", knots={"rain": [0.5]}).fit().params
    assert params["arable"][["rain", "rain>0.5"]].tolist() == pytest.approx([0.08, -0.1], abs=0.02)


def test_marginal_effects_match_differences_of_predictions(small):
    panel = small[0].assign(soil=np.where(small[0].cell % 2, "clay", "sand"))
    formula = "arable + grass ~ rain * east + soil + C(year)"
    fit = model(panel, small[1], formula, scale="rain", knots={"east": [0.1]}).fit()
    effects = fit.marginal_effects().estimate.unstack("equation")
    for name, column, low, high, step in [
        ("rain", "rain", panel.rain, panel.rain + 1e-6, 1e-6),
        ("east", "east", panel.east, panel.east + 1e-6, 1e-6),
        ("soil[sand]", "soil", "clay", "sand", 1),
        ("year[2003]", "year", 2000, 2003, 1),
    ]:
        before, after = (
            fit.predict(panel.assign(**{column: v}), predictor="B") for v in (low, high)
        )
        expected = (after - before).mean() / step
        assert effects.loc[name].to_dict() == pytest.approx(expected.to_dict(), rel=1e-3)


def test_uncensored_marginal_effects_and_errors_are_the_coefficients(small):
    fit = model(*small, limits=(-np.inf, np.inf)).fit()
    effects = fit.marginal_effects()
    np.testing.assert_allclose(effects.estimate, fit.params[effects.index], rtol=1e-6)
    np.testing.assert_allclose(effects.std_error, fit.std_errors[effects.index], rtol=1e-6)


def test_a_unit_with_no_history_needs_predictor_b(small, fit):
    stranger = small[0].head(1).assign(cell=999)
    with pytest.raises(InputError, match=r"cell 999 .* predictor='B'"):
        fit.predict(stranger)
    terms = fit.params["arable"]
    expected = terms["Intercept"] + stranger[["rain", "east"]] @ terms[["rain", "east"]]
    np.testing.assert_allclose(fit.predict(stranger, predictor="B", kind="latent").arable, expected)


@pytest.mark.parametrize("method", ["pairwise", "wongsart"])
def test_a_term_that_predicts_censoring_perfectly_warns(small, method):
    panel = small[0].assign(bare=small[0].cell < 40)
    panel.loc[panel.bare, "arable"] = 0
    with pytest.warns(ConvergenceWarning):
        model(panel, small[1], "arable + grass ~ rain + bare").fit(method)


@pytest.mark.parametrize("method", ["pairwise", "wongsart"])
def test_shares_that_never_change_warn(small, method):
    panel = small[0].assign(arable=small[0].groupby("cell").arable.transform("first"))
    with pytest.warns(ConvergenceWarning):
        fit = model(panel, small[1], "arable ~ east").fit(method)
    assert [note.level for note in fit.notes] == ["warning", "warning"]
    assert "edge of its range" in fit.summary()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p[p.year == 2000 + p.cell % 5], {}, "No cell has a value of 'arable' in two"),
        (lambda p: p.assign(rain=np.nan), {}, "Every row lacks one of rain"),
        (lambda p: p.assign(grass=np.nan), {}, "'grass' has 0 different values"),
        (lambda p: p.drop(columns="grass"), {}, "no column 'grass'"),
        (
            lambda p: p.assign(grass=p.grass.mask(p.year == 2003)),
            {"formula": "arable + grass ~ C(year)"},
            "rows that have a value of 'grass', .*2003",
        ),
        (lambda p: pd.concat([p, p.head(1)]), {}, "more than one row for cell 0 in 2000"),
        (lambda p: p[p.year == 2000], {}, "fewer than two periods"),
        (lambda p: p.assign(arable=p.arable * 100), {}, "'arable' is outside the limits"),
        (lambda p: p.assign(year=p.year.mask(p.index == 7)), {}, "missing in rows 7"),
        (lambda p: p.assign(arable="n/a"), {}, "holds n/a"),
        (lambda p: p.assign(grass=0.0), {}, "'grass' has 0 different values"),
        (lambda p: p.assign(grass=1 - p.arable), {}, "add up to 1 in every row"),
        (lambda p: p.assign(east=2 * p.rain), {}, "east: constant, or a combination"),
        (lambda p: p.assign(cell=p.cell + 1), {}, "lack the ids 400"),
        (lambda p: p.assign(rho=p.rain), {"formula": "arable ~ rho"}, "name of a parameter"),
        (lambda p: p, {"knots": {"rain": [400]}}, "knot 400 is not inside"),
        (lambda p: p, {"knots": {"rian": [0]}}, "Did you mean 'rain'"),
        (lambda p: p, {"scale": "0 + rain"}, "no intercept"),
        (lambda p: p, {"limits": (1, 0)}, "a lower and a higher"),
        (lambda p: p, {"residual": "grass"}, "is the residual category"),
    ],
)
def test_bad_input_is_named(small, change, options, message):
    with pytest.raises(InputError, match=message):
        model(change(small[0]), small[1], **options)


def test_unknown_choices_are_named(small, fit):
    with pytest.raises(InputError, match="Did you mean 'wongsart'"):
        model(*small).fit("wongsaart")
    with pytest.raises(InputError, match="Unknown predictor 'E'"):
        fit.predict(predictor="E")
