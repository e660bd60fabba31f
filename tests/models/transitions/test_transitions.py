import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from benchmarks.transitions import RETURNS, area_shares, simulate, truth
from geodisagg import ConvergenceWarning, InputError
from geodisagg.models import TransitionModel

FARM = {"farm": ["crop", "grass"]}
both_logits = pytest.mark.parametrize("nests", [None, FARM], ids=["plain", "nested"])


@pytest.fixture
def plots():
    return simulate(np.random.default_rng(1), 3000, scale=0.6)


def fit(plots, formula="end ~ slope", **options):
    return TransitionModel(formula, plots, **{"irreversible": ["urban"], **options}).fit()


@pytest.mark.parametrize("robust", [False, True])
def test_each_start_agrees_with_mnlogit_with_staying_as_base(plots, robust):
    result = fit(plots.assign(w=3.0), sample_weights="w" if robust else None)
    loglik = 0
    for start in "crop", "grass":
        part = plots[plots.start == start]
        ends = [start, *sorted(set(part.end) - {start})]
        peer = sm.MNLogit(part.end.map(ends.index), sm.add_constant(part.slope))
        peer = peer.fit(disp=0, cov_type="HC0" if robust else "nonrobust")
        errors = peer.bse * np.sqrt(len(part) / (len(part) - 1) if robust else 1)
        assert_allclose(result.params[start], peer.params.T.to_numpy().ravel(), rtol=1e-6)
        assert_allclose(result.std_errors[start], errors.T.to_numpy().ravel(), rtol=1e-6)
        assert_allclose(result.predict(part)[ends], peer.predict(), atol=1e-8)
        effects = result.marginal_effects("slope").loc[start, ends]
        assert_allclose(effects, peer.get_margeff().margeff[0], rtol=1e-5)
        loglik += peer.llf
    assert result.loglik == pytest.approx(loglik * (3 if robust else 1))


@pytest.mark.parametrize("scale", [1, 0.6])
def test_recovers_known_parameters(scale):
    plots = simulate(np.random.default_rng(2), 40_000, scale)
    result = fit(plots, attributes=RETURNS, nests=FARM if scale < 1 else None)
    error = result.params - truth(scale).reindex(result.params.index)
    assert len(error) == len(truth(scale))
    assert (error.abs() < 3.5 * result.std_errors).all()
    assert result.std_errors.max() < 0.1


def test_impossible_transitions_are_exactly_zero(plots):
    plots = plots[(plots.start != "grass") | (plots.end != "forest")].copy()
    plots.loc[plots.index[plots.start == "urban"][:2], "end"] = "crop"
    plots.loc[plots.start == "urban", "slope"] = np.nan
    result = fit(plots)
    new = plots.drop(columns="end").sample(frac=1, random_state=0)
    predicted = result.predict(new)
    assert predicted.index.equals(new.index)
    assert list(predicted) == ["crop", "forest", "grass", "urban"]
    assert_allclose(predicted.sum(axis=1), 1)
    assert (predicted.forest[new.start == "grass"] == 0).all()
    assert (predicted[new.start == "urban"] == [0, 0, 0, 1]).all(axis=None)
    assert (result.start, result.irreversible) == ("start", ["urban"])
    assert "From urban: irreversible, so the 2 of" in result.summary()
    with pytest.warns(UserWarning, match="From forest: the fit had no such plots"):
        assert (result.predict(new.assign(start="forest")).forest == 1).all()
    with pytest.raises(InputError, match="Did you mean 'grass'"):
        result.predict(new.assign(start="gras"))


@pytest.mark.filterwarnings("error")
def test_strata_and_formulas_by_start_equal_separate_fits(plots):
    plots["region"] = np.where(plots.index % 2, "north", "south")
    formulas = {"crop": "end ~ slope + crop_returns", "grass": "end ~ slope"}
    result = fit(plots, formulas, by="region")
    for (region, start), part in plots[plots.start != "urban"].groupby(["region", "start"]):
        alone = fit(part, formulas[start])
        assert_allclose(result.params[region, start], alone.params[start])
        assert_allclose(result.predict().loc[part.index], alone.predict())
    with pytest.raises(InputError, match="Column 'region' names 'east'"):
        result.predict(plots.assign(region="east"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["codes", "category", "repeated index"])
def test_labels_and_order_do_not_matter(plots, kind):
    codes = {"crop": 4, "forest": 3, "grass": 2, "urban": 1}
    names = codes if kind == "codes" else {use: use for use in codes}
    other = plots.assign(start=plots.start.map(names), end=plots.end.map(names))
    other = other.astype({"start": "category", "end": "category"} if kind == "category" else {})
    other = other.set_axis([0] * len(plots) if kind == "repeated index" else plots.index)[::-1]
    before = other.copy()
    attributes = {"returns": {names[use]: column for use, column in RETURNS["returns"].items()}}
    result = fit(other, irreversible=[names["urban"]], attributes=attributes)
    plain, uses = fit(plots, attributes=RETURNS), list(names.values())
    assert_allclose(result.predict()[uses][::-1], plain.predict(), atol=1e-8)
    assert_allclose(result.params[names["crop"], names["urban"]], plain.params["crop", "urban"])
    assert_allclose(
        result.elasticities("slope").loc[names["crop"], uses], plain.elasticities("slope").iloc[0]
    )
    assert "returns" in result.summary()
    pd.testing.assert_frame_equal(other, before)


def test_area_shares_equal_the_plots_they_count(plots):
    plots["cell"] = plots.index % 60
    plots["slope"] = plots.groupby("cell").slope.transform("first")
    shares = plots.groupby(["cell", "slope", "start", "end"]).size().rename("area").reset_index()
    never = shares.iloc[:1].assign(end="lake", area=0)
    weighted = fit(pd.concat([shares, never]), sample_weights="area", cluster="cell")
    plain = fit(plots, cluster="cell")
    assert weighted.loglik == pytest.approx(plain.loglik)
    assert_allclose(weighted.params, plain.params, rtol=1e-6)
    assert_allclose(weighted.std_errors, plain.std_errors, rtol=1e-6)
    assert (weighted.predict().lake == 0).all()


def test_transition_matrices():
    shares = area_shares(np.random.default_rng(0), 200)
    result = fit(shares, sample_weights="area")
    counted = pd.crosstab(shares.start, shares.end, shares.area, aggfunc="sum", normalize="index")
    assert_allclose(result.transition_matrix(observed=True), counted)
    assert_allclose(result.transition_matrix(), counted, atol=1e-9)
    steeper = result.transition_matrix(shares.assign(slope=shares.slope + 1))
    assert steeper.loc["crop", "forest"] > counted.loc["crop", "forest"]


@both_logits
@pytest.mark.parametrize("variable", ["slope", "crop_returns"])
def test_effects_and_elasticities_agree_with_finite_differences(plots, nests, variable):
    plots["w"] = 1 + plots.index % 3
    plots.loc[:20, variable] = 1e-15
    formula = "end ~ slope + I(slope**2)"
    result = fit(plots, formula, attributes=RETURNS, nests=nests, sample_weights="w")

    def slope(function, change):
        up, down = (plots.assign(**{variable: plots[variable] + h * change}) for h in (1e-5, -1e-5))
        return (function(up) - function(down)) / 2e-5

    for average, function in (False, result.predict), (True, result.transition_matrix):
        effects = result.marginal_effects(variable, average=average)
        assert_allclose(effects, slope(function, 1), atol=1e-6)
        elasticities = result.elasticities(variable, average=average)
        assert_allclose(elasticities, slope(function, plots[variable]) / function(), atol=1e-5)


@both_logits
def test_welfare_of_a_small_subsidy_is_its_expected_payment(plots, nests):
    result = fit(plots, attributes=RETURNS, nests=nests)
    after = plots.assign(crop_returns=plots.crop_returns + 1e-5)[::-1]
    gain, free = result.welfare(after, returns="returns"), plots.start != "urban"
    assert_allclose(gain[free], 1e-5 * result.predict().crop[free], rtol=1e-4)
    assert gain[~free].isna().all()
    with pytest.raises(InputError, match="differ in their index or in start"):
        result.welfare(after.assign(start="crop"), returns="returns")
    with pytest.raises(InputError, match="not an attribute"):
        result.welfare(after, returns="slope")


def test_signs(plots):
    result = fit(plots, attributes=RETURNS)
    signs = result.check_signs({"returns": "+", ("urban", "slope"): "+", ("forest", "slope"): "+"})
    assert len(signs) == 6
    assert list(signs.index[~signs.agrees]) == [(s, "urban", "slope") for s in ("crop", "grass")]
    with pytest.raises(InputError, match="Did you mean 'slope'"):
        result.check_signs({"slop": "+"})


def test_what_one_start_cannot_support_is_left_out_and_reported(plots):
    plots = plots[(plots.start != "grass") | (plots.end != "grass")].copy()
    plots.loc[plots.start == "crop", ["slope", "urban_returns"]] = 2.0
    result = fit(plots, irreversible=[], attributes={"rent": {"urban": "urban_returns"}})
    assert set(result.params["crop"].index.get_level_values("term")) == {"Intercept"}
    assert_allclose(result.transition_matrix(), result.transition_matrix(observed=True), atol=1e-9)
    assert [note.level for note in result.notes] == ["warning", "info", "info"]
    assert [note.text for note in result.notes] == [
        "From crop: Left out as constant or collinear here: rent, slope.",
        "From grass: No plot stays, so the base is crop.",
        "From urban: every plot ends as urban.",
    ]


def test_perfect_prediction_warns_and_names_the_start(plots):
    plots["zoned"] = np.where(plots.start == "crop", plots.end == "urban", plots.index % 2)
    with pytest.warns(ConvergenceWarning, match=r"\(From crop\)"):
        result = fit(plots, "end ~ slope + zoned")
    assert not result.converged
    assert_allclose(result.predict().sum(axis=1), 1)


def test_a_category_has_no_marginal_effect(plots):
    result = fit(plots.assign(soil=plots.index % 3), "end ~ C(soil)")
    with pytest.raises(InputError, match="no derivative by 'soil'"):
        result.marginal_effects("soil")
    with pytest.raises(InputError, match="does not use 'slope'"):
        result.marginal_effects("slope")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"irreversible": ["Urban"]}, "Did you mean 'urban'"),
        ({"irreversible": ["urban", "crop", "grass"]}, "nothing to fit"),
        ({"formula": "start ~ slope"}, "different dates"),
        ({"formula": {"crop": "end ~ slope"}}, "no formula for plots that start as grass"),
        ({"formula": "end ~ slope + I(2 * slope)"}, "combination of earlier terms"),
        ({"formula": "end ~ 0"}, "no terms"),
        ({"by": ["region", "soil"]}, "Name one column"),
        ({"by": "region"}, "no column 'region'"),
        ({"sample_weights": "slope"}, "holds -.* from zero up"),
        ({"sample_weights": "end"}, "Give finite numbers"),
        ({"attributes": {"returns": ["crop_returns"]}}, "a column for each end use"),
        ({"attributes": {"returns": {"crop": "crop_return"}}}, "Did you mean 'crop_returns'"),
        ({"nests": [["crop", "grass"]]}, "Name each nest"),
    ],
)
def test_bad_arguments(plots, options, message):
    with pytest.raises(InputError, match=message):
        fit(plots, **options)
