import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from geodisagg.errors import InputError
from geodisagg.models import TransitionModel

rng = np.random.default_rng(0)
PLOTS = pd.DataFrame(rng.normal(size=(2000, 3)) * [1, 50, 1] + [0, 900, 0], columns=list("abc"))
_utility = np.c_[0 * PLOTS["a"], 2 * PLOTS["a"] - 2, 0 * PLOTS["a"] - 2]
PLOTS["end"] = np.array(["crop", "urban", "wood"])[
    (_utility + rng.gumbel(size=(2000, 3))).argmax(1)
]
PLOTS["start"], PLOTS["block"] = "crop", np.arange(2000) // 50


def test_the_ridge_is_that_of_scikit_learn_on_standardised_terms():
    plots = PLOTS.query("end != 'wood'")
    terms, built = plots[list("abc")], plots["end"] == "urban"
    standard = (terms - terms.mean()) / terms.std(ddof=0)
    peer = LogisticRegression(C=1 / (0.3 * built.sum()), tol=1e-10).fit(standard, built)
    ours = TransitionModel("end ~ a + b + c", plots, shrinkage=0.3).fit()
    assert_allclose(ours.predict()["urban"], peer.predict_proba(standard)[:, 1], atol=1e-6)


def test_a_faint_ridge_gives_the_plain_estimates_and_errors():
    plain, faint = (
        TransitionModel("end ~ a + b", PLOTS, cluster="block", shrinkage=strength).fit()
        for strength in (0, 1e-9)
    )
    assert_allclose(faint.params, plain.params, rtol=1e-4)
    assert_allclose(faint.std_errors, plain.std_errors, rtol=1e-4)


def test_cross_validation_shrinks_noise_and_spares_a_real_effect():
    result = TransitionModel("end ~ a + b + c", PLOTS, cluster="block", shrinkage="cv").fit()
    assert result.shrinkage["crop", "urban"] < 0.1 < 1 <= result.shrinkage["crop", "wood"]


def test_without_extrapolation_a_term_stops_at_the_edge_of_the_data():
    held, free = (TransitionModel("end ~ a", PLOTS, extrapolate=e).fit() for e in (False, True))
    beyond = pd.DataFrame({"start": "crop", "a": [-20, 0.5, 20]})
    edge = beyond.assign(a=[PLOTS["a"].min(), 0.5, PLOTS["a"].max()])
    assert_allclose(held.predict(beyond), free.predict(edge))
    assert not np.allclose(held.predict(beyond), free.predict(beyond))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shrinkage": "cv"}, "column of blocks"),
        ({"shrinkage": -1}, "from zero up"),
        ({"shrinkage": 1, "nests": {"green": ["crop", "wood"]}}, "cannot be shrunk"),
    ],
)
def test_unusable_shrinkage_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        TransitionModel("end ~ a", PLOTS, **options)
