import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from geodisagg import ConvergenceWarning, InputError
from geodisagg.models import DiscreteChoice
from geodisagg.models.choice.nested_logit import Design

GREENE = "choice ~ 0 + air + train + bus + gc + ttme + air:hinc"
GROUND = {"ground": [2, 3, 4]}
both_logits = pytest.mark.parametrize("nests", [None, GROUND], ids=["plain", "nested"])


@pytest.fixture
def travel():
    data = sm.datasets.modechoice.load_pandas().data.astype({"individual": int, "mode": int})
    modes = {"air": 1, "train": 2, "bus": 3}
    return data.assign(**{name: (data["mode"] == code) * 1.0 for name, code in modes.items()})


def fit(formula, data, **options):
    return DiscreteChoice(formula, data, case="individual", alternative="mode", **options).fit()


def wide(result, data):
    return result.predict(data).groupby([data["individual"], data["mode"]]).sum().unstack()


def test_published_conditional_logit(travel):
    result = fit(GREENE, travel)
    assert result.loglik == pytest.approx(-199.1284, abs=5e-5)
    assert_allclose(result.params[["gc", "ttme"]], [-0.015502, -0.096125], atol=5e-7)
    assert "-199.1284" in result.summary()


@pytest.mark.parametrize("nests", [GROUND, {"fly": [1], **GROUND}])
def test_published_nested_logit_has_no_lambda_for_a_nest_of_one(travel, nests):
    result = fit(GREENE, travel, nests=nests)
    assert result.loglik == pytest.approx(-194.9439, abs=5e-5)
    assert_allclose(result.params[["gc", "ttme"]], [-0.015064, -0.059789], atol=1e-6)
    assert result.params.filter(like="lambda").to_dict() == pytest.approx(
        {"lambda[ground]": 0.5171}, abs=5e-5
    )


def test_case_variables_agree_with_mnlogit(travel):
    result = fit("choice ~ 0 | hinc + psize", travel)
    people = travel[travel.choice == 1]
    peer = sm.MNLogit(people["mode"], sm.add_constant(people[["hinc", "psize"]])).fit(disp=0)
    assert result.loglik == pytest.approx(peer.llf)
    assert_allclose(result.params, peer.params.T.to_numpy().ravel(), rtol=1e-6)
    assert_allclose(result.std_errors, peer.bse.T.to_numpy().ravel(), rtol=1e-6)
    assert_allclose(wide(result, travel), peer.predict(), atol=1e-8)
    assert_allclose(result.marginal_effects("hinc").loc["all"], peer.get_margeff().margeff[0])


@pytest.mark.parametrize("constants", ["gc", "C(mode) + gc", "0 + air + train + bus + gc"])
def test_constants_however_written(travel, constants):
    result = fit(f"choice ~ {constants}", travel)
    assert len(result.params) == 4
    assert result.loglik == pytest.approx(fit("choice ~ gc | 1", travel, base=4).loglik)


@pytest.mark.parametrize("nest", [[0] * 5, [0, 0, 1, 1, 1], [0, 1, 0, 2, 1]])
def test_derivatives_agree_with_finite_differences(nest):
    rng, nests = np.random.default_rng(0), max(nest)
    available = rng.random((40, 5)) < 0.7
    available[:, 3] = True
    terms = rng.normal(size=(40, 5, 2)), rng.normal(size=(40, 2))
    design = Design(*terms, available, 2, np.array(nest), nests)
    chosen = rng.random((40, 5)) * available
    params = np.append(rng.normal(0, 0.5, design.coefficients), rng.uniform(0.4, 0.9, nests))

    def gradient(at):
        return design.gradient(design.logit(at).gradient(chosen))

    numeric = approx_fprime(params, lambda at: design.logit(at).loglik(chosen), centered=True)
    assert_allclose(gradient(params), numeric, atol=1e-6)
    hessian = design.hessian(design.logit(params).hessian(chosen))
    assert_allclose(hessian, approx_fprime(params, gradient, centered=True), atol=1e-5)


def test_nested_errors_agree_with_the_likelihood_written_out(travel):
    result = fit("choice ~ 0 + air + gc + ttme", travel, nests=GROUND)
    terms = travel[["air", "gc", "ttme"]].to_numpy().reshape(-1, 4, 3)

    def loglik(params):
        utility, scale = terms @ params[:3], params[3]
        inclusive = np.log(np.exp(utility[:, 1:] / scale).sum(axis=1))
        upper = softmax(np.c_[utility[:, 0], scale * inclusive], axis=1)
        probability = np.c_[upper[:, 0], upper[:, 1:] * softmax(utility[:, 1:] / scale, axis=1)]
        return np.log(probability).ravel() @ travel.choice

    params = result.params.to_numpy()
    assert result.loglik == pytest.approx(loglik(params))
    assert_allclose(result.cov_params(), np.linalg.inv(-approx_hess(params, loglik)), rtol=1e-3)


@both_logits
@pytest.mark.parametrize("variable", ["gc", "ttme", "hinc"])
def test_effects_and_elasticities_agree_with_finite_differences(travel, nests, variable):
    travel["weight"] = travel.psize
    travel = travel[(travel.choice == 1) | (travel.index % 7 > 0)]
    formula = "choice ~ np.log(gc) + ttme + ttme:hinc | hinc"
    result = fit(formula, travel, nests=nests, sample_weights="weight")
    weights, now = travel.groupby("individual").weight.first(), wide(result, travel)

    def slope(change):
        up, down = (travel.assign(**{variable: travel[variable] + h * change}) for h in (1, -1))
        return (wide(result, up) - wide(result, down)) / 2e-4

    effects, elasticities = result.marginal_effects(variable), result.elasticities(variable)
    each_effect = result.marginal_effects(variable, average=False)
    each_elasticity = result.elasticities(variable, average=False)
    assert list(effects.index) == (["all"] if variable == "hinc" else [1, 2, 3, 4])
    for changed in effects.index:
        step = 1e-4 * ((travel["mode"] == changed) | (changed == "all"))
        absolute, relative = slope(step).fillna(0), slope(step * travel[variable])
        assert_allclose(each_effect.xs(changed, level=1), absolute, atol=1e-8)
        assert_allclose(effects.loc[changed], weights @ absolute / weights.sum(), atol=1e-8)
        assert_allclose(each_elasticity.xs(changed, level=1), relative / now, atol=1e-5)
        total = (weights @ relative.fillna(0)) / (weights @ now.fillna(0))
        assert_allclose(elasticities.loc[changed], total, atol=1e-6)


@both_logits
def test_welfare_is_the_area_under_the_demand_curve(travel, nests):
    result = fit(GREENE, travel, nests=nests)

    def dearer(rise):
        return travel.assign(gc=travel.gc + rise * travel.train)

    demand = [wide(result, dearer(rise))[2] for rise in np.linspace(0.5, 19.5, 20)]
    assert_allclose(result.welfare(dearer(20), cost="gc"), -np.sum(demand, axis=0), rtol=1e-4)
    assert (result.welfare(travel[travel["mode"] != 1], cost="gc") < 0).all()
    with pytest.raises(InputError, match="cannot turn utility into money"):
        result.welfare(travel, returns="gc")
    with pytest.raises(InputError, match="Cases 1 are not both"):
        result.welfare(travel.iloc[4:], cost="gc")


@both_logits
def test_weights_act_as_copies_and_errors_ignore_their_scale(travel, nests):
    copies = travel.loc[travel.index.repeat(travel.psize.astype(int))].assign(
        home=travel.individual
    )
    copies["individual"] = copies.individual * 10 + copies.groupby(level=0).cumcount()
    copied = fit(GREENE, copies, nests=nests, cluster="home")
    weighted = fit(GREENE, travel.assign(w=travel.psize * 1e6), nests=nests, sample_weights="w")
    assert_allclose(weighted.params, copied.params, rtol=1e-6)
    assert_allclose(weighted.std_errors, copied.std_errors, rtol=1e-6)


@both_logits
def test_order_units_and_origin_do_not_matter(travel, nests):
    formula = "choice ~ gc + ttme | hinc"
    other = travel.assign(gc=travel.gc * 1e7, hinc=travel.hinc + 1e6).sample(frac=1, random_state=0)
    before = other.copy()
    plain, changed = fit(formula, travel, nests=nests), fit(formula, other, nests=nests)
    assert changed.converged
    assert changed.params["gc"] * 1e7 == pytest.approx(plain.params["gc"], rel=1e-6)
    assert_allclose(changed.predict().sort_index(), plain.predict(), atol=1e-7)
    pd.testing.assert_frame_equal(other, before)


def test_signs(travel):
    signs = fit(GREENE, travel).check_signs({"gc": "-", "ttme": "+"})
    assert signs.agrees.to_dict() == {"gc": True, "ttme": False}


def test_doubtful_fits_say_so(travel):
    with pytest.warns(ConvergenceWarning):
        assert not fit("choice ~ gc + leak", travel.assign(leak=travel.choice)).converged
    with pytest.warns(ConvergenceWarning):
        fit("choice ~ 1", travel, nests=GROUND)
    assert "lambda[odd] is above one" in fit(GREENE, travel, nests={"odd": [1, 4]}).summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("choice ~ gc + hinc", {}, "hinc: the same for all alternatives"),
        ("choice ~ ttme | gc", {}, "varies within cases 1, 2"),
        ("choice ~ cost", {}, "no column 'cost'"),
        ("gc ~ ttme", {}, "Write 1 in the chosen row"),
        ("choice ~ 0", {}, "no terms"),
        ("choice ~ gc | hinc | psize", {}, "more than one"),
        (GREENE, {"nests": {"a": [2, 3], "b": [3, 4]}}, "3 more than once"),
        (GREENE, {"nests": {"a": ["2", "3"]}}, "Write it as 2"),
        (GREENE, {"nests": {"a": [1, 2, 3, 4]}}, "every alternative"),
        (GREENE, {"base": 9}, "base names 9"),
        (GREENE, {"sample_weights": "gc"}, "'gc' varies within cases"),
    ],
)
def test_bad_arguments(travel, formula, options, message):
    with pytest.raises(InputError, match=message):
        fit(formula, travel, **options)


def test_bad_tables(travel):
    for data, message in [
        (travel.drop(index=3), "Cases 1 choose no alternative"),
        (pd.concat([travel, travel.iloc[:1]]), "Cases 1 have an alternative in several"),
        (travel[travel.choice == 1], "chosen or not"),
        (travel.assign(gc=travel.gc.mask(travel.index == 5)), "missing in rows 5"),
    ]:
        with pytest.raises(InputError, match=message):
            fit(GREENE, data)
