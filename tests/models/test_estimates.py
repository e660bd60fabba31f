import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import softmax

from benchmarks.transitions import RETURNS, simulate
from geodisagg import InputError
from geodisagg.models import DiscreteChoice, LocationChoice, TransitionModel, spatial_weights
from geodisagg.models.estimates import delta_errors

RESAMPLES = 100  # their standard deviation is itself uncertain by 7%


@pytest.fixture(scope="module")
def plots():
    return simulate(np.random.default_rng(1), 2000, scale=0.6)


@pytest.fixture(scope="module")
def travel():
    return sm.datasets.modechoice.load_pandas().data.astype({"individual": int, "mode": int})


def transitions(plots, formula="end ~ slope", **options):
    return TransitionModel(formula, plots, irreversible=["urban"], **options).fit()


def choices(formula, data, **options):
    return DiscreteChoice(formula, data, case="individual", alternative="mode", **options).fit()


def assert_near_bootstrap(table, draws):
    ratios = table.std_error.to_numpy() / np.std(draws, axis=0, ddof=1)
    assert_allclose(ratios, 1, atol=0.25)
    assert ratios.mean() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("origin", [0, 2000], ids=["centred", "collinear with the intercept"])
def test_transition_effects_have_the_errors_of_statsmodels(plots, origin):
    result = transitions(plots.assign(slope=plots.slope + origin))
    table = result.with_errors(lambda fit: fit.marginal_effects("slope"), alpha=0.1)
    assert_allclose(table.estimate, result.marginal_effects("slope").stack())
    for start in "crop", "grass":
        part = plots[plots.start == start]
        peer = sm.MNLogit(part.end, sm.add_constant(part.slope)).fit(disp=0).get_margeff()
        assert_allclose(table.std_error[start], peer.margeff_se[0], rtol=2e-3)
        assert_allclose(
            table.upper[start], peer.margeff[0] + 1.6449 * peer.margeff_se[0], atol=1e-4
        )
    assert (table.std_error["urban"] == 0).all()


def test_choice_effects_and_elasticities_have_the_errors_of_statsmodels(travel):
    result = choices("choice ~ 0 | hinc + psize", travel)
    people = travel[travel.choice == 1]
    peer = sm.MNLogit(people["mode"], sm.add_constant(people[["hinc", "psize"]])).fit(disp=0)
    table = result.with_errors(lambda fit: fit.marginal_effects("hinc"))
    assert_allclose(table.std_error, peer.get_margeff().margeff_se[0], rtol=1e-3)
    income = people[["hinc"]].to_numpy()
    table = result.with_errors(
        lambda fit: (fit.elasticities("hinc", average=False) / income).mean()
    )
    assert_allclose(table.std_error, peer.get_margeff(method="eydx").margeff_se[0], rtol=1e-3)


@pytest.mark.slow
def test_nested_transitions_agree_with_a_bootstrap(plots):
    plots = plots[plots.start == "crop"]
    few = plots[:50].assign(crop_returns=1.0)

    def quantity(fit):
        gain = fit.welfare(few.assign(grass_returns=1.0), few, returns="returns").mean()
        return pd.Series([gain, *fit.elasticities("crop_returns", few).loc["crop"]])

    def fit(data):
        return transitions(data, "end ~ 1", attributes=RETURNS, nests={"farm": ["crop", "grass"]})

    resamples = (plots.sample(frac=1, replace=True, random_state=n) for n in range(RESAMPLES))
    draws = [quantity(fit(each)) for each in resamples]
    assert_near_bootstrap(fit(plots).with_errors(quantity), draws)


@pytest.mark.slow
def test_the_welfare_and_elasticities_of_choices_agree_with_a_bootstrap(travel):
    def quantity(fit):
        loss = fit.welfare(travel[travel["mode"] != 3], travel, cost="ttme").mean()
        return pd.Series([loss, *np.diag(fit.elasticities("gc", travel))])

    def fit(weights):
        data = travel.assign(w=np.repeat(weights, 4))
        return choices("choice ~ gc + ttme", data, sample_weights="w")

    counts = np.random.default_rng(0).multinomial(210, np.full(210, 1 / 210), RESAMPLES)
    draws = [quantity(fit(each)) for each in counts]
    assert_near_bootstrap(fit(np.ones(210)).with_errors(quantity), draws)


@pytest.mark.slow
def test_location_effects_agree_with_a_bootstrap():
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(1, 100, (40, 3)), columns=["x", "y", "land"])
    graph = spatial_weights(places, "inverse_distance", radius=30)
    own = 0.8 * np.log(places["land"].to_numpy())
    firms = rng.multinomial(5000, softmax(own + 0.6 * graph.transform("r").lag(own)))

    def fit(counts):
        return LocationChoice("firms ~ log(land)", places.assign(firms=counts), graph).fit()

    def quantity(fit):
        return fit.marginal_effects(source=0)["land"]

    draws = [quantity(fit(each)) for each in rng.multinomial(5000, firms / 5000, RESAMPLES)]
    assert_near_bootstrap(fit(firms).with_errors(quantity), draws)


def test_the_parameters_get_their_own_errors_and_the_fit_is_left_alone(plots):
    result = transitions(plots, attributes=RETURNS)
    before = result.predict()
    table = result.with_errors(lambda fit: fit.params)
    assert_allclose(table.std_error, result.std_errors, rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], result.conf_int(), atol=1e-6)
    assert result.predict().equals(before)


def test_what_has_no_value_has_no_error(plots):
    table = transitions(plots).with_errors(lambda fit: fit.elasticities("slope"))
    assert table.estimate.isna().sum() == 3  # urban land goes nowhere
    assert table.std_error.isna().equals(table.estimate.isna())


def test_an_unknown_variance_spoils_only_what_rests_on_it():
    covariance = np.diag([4.0, 9.0, np.nan, -1.0, 0.0])
    covariance[0, 1] = covariance[1, 0] = 6  # singular, as with few clusters
    errors = delta_errors(lambda at: at + np.eye(5)[0] * at[1], np.ones(5), covariance)
    assert_allclose(errors, [5, 3, np.nan, np.nan, 0])


def test_a_quantity_must_be_a_function_of_the_fit_that_it_is_given(plots):
    result = transitions(plots)
    with pytest.raises(InputError, match="quantity is a DataFrame"):
        result.with_errors(result.transition_matrix())
    with pytest.warns(UserWarning, match="does not move with the estimates"):
        result.with_errors(lambda fit: result.params)
