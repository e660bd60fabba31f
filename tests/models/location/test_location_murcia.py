"""The figures for Murcia's 44 municipalities in the manuscript of Alamá-Sabater et al. (2011)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geodisagg.models import LocationChoice

TERMS = ["LOC", "DIV", "HC", "TPOP", "NIND", "NSERV", "INDSURF"]
RIGHT = " + ".join(TERMS)
FIRMS = 8429
TABLE_2 = [0.2005, 0.7806, 6.8039, 0.0036, 1.2593, 0.2546, 0.8737]
TABLE_3 = {
    "ABANILLA": [0.3368, 0.6573, 2.8063, 0.0227, 0.4295, 0.1154, 0.2054],
    "CARTAGENA": [0.1076, 0.1951, 3.9902, 0.7120, 0.6516, 0.0769, 0.4584],
    "LORCA": [0.1767, 0.6364, 3.2818, 0.3086, 0.2287, 0.1205, 1.3841],
    "MURCIA": [0.0832, 0.4731, 3.2862, 1.0432, 0.1358, 0.1204, 0.5335],
    "ULEA": [0.3073, 0.0000, 3.4147, 0.0036, 0.0534, 0.1456, 0.0348],
    "YECLA": [0.6703, 0.3181, 3.6592, 0.1166, 0.8229, 0.0601, 0.4979],
}


@pytest.fixture(scope="module")
def murcia(shared_data):
    table = pd.read_csv(shared_data / "murcia" / "municipalities.csv", index_col="municipality")
    return table.assign(plain=FIRMS * table["p_plain"], spatial=FIRMS * table["p_spatial"])


@pytest.fixture(scope="module")
def plain(murcia):
    return LocationChoice(f"plain ~ {RIGHT}", murcia).fit()


def test_table_2_of_the_plain_model(plain):
    errors = [0.0189, 0.0664, 0.2783, 0.0002, 0.1424, 0.1717, 0.0308]
    assert_allclose(plain.params[TERMS], TABLE_2, atol=0.005)
    assert_allclose(plain.std_errors[TERMS], errors, atol=1e-4)
    # The counts come from probabilities printed to four decimals.
    assert plain.loglik == pytest.approx(-25179.98, rel=5e-4)
    assert plain.pseudo_r2 == pytest.approx(0.2106, abs=2e-4)
    assert plain.aic / (FIRMS * 44) == pytest.approx(0.1358, abs=1e-4)
    assert plain.lr_tests().loc["no_effects", "chi2"] == pytest.approx(13433.92, rel=1e-3)


def test_table_3_of_elasticities(murcia, plain):
    elasticities = plain.elasticities(form="paper").loc[list(TABLE_3), TERMS]
    # An elasticity is proportional to its coefficient, whose own error the test above bounds.
    as_published = elasticities * TABLE_2 / plain.params[TERMS]
    assert_allclose(as_published, list(TABLE_3.values()), atol=5e-4)
    assert_allclose(plain.predict(), murcia["p_plain"], atol=1e-4)


def test_the_spillover_is_near_the_published_one(murcia):
    """The paper's coordinates are not published, so its radius of 43.65 km is out of reach."""
    fit = LocationChoice(f"spatial ~ {RIGHT}", murcia).search_radius(np.arange(25e3, 60e3, 2500))
    assert fit.radius == 37_500
    assert fit.params["delta"] == pytest.approx(0.8307, abs=0.0446)
