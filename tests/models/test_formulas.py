import numpy as np
import pandas as pd
import pytest

from geodisagg.errors import InputError
from geodisagg.models.formulas import derivative

NORMAL = np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize(
    ("x", "function", "exact"),
    [
        (np.exp(3 * NORMAL), np.log, np.reciprocal),
        (np.r_[0, 1e-17, NORMAL], lambda x: 5 + np.exp(x), np.exp),
        (
            5e6 + 1e3 * NORMAL,
            lambda x: np.exp(x / 1e3 - 5e3),
            lambda x: np.exp(x / 1e3 - 5e3) / 1e3,
        ),
        (np.full(3, 0.1), np.square, lambda x: 2 * x),
        (np.zeros(3), np.exp, np.exp),
    ],
    ids=["skewed", "near zero", "far from zero", "constant", "all zero"],
)
def test_the_derivative_is_right_at_any_scale(x, function, exact):
    found = derivative(lambda table: function(table["x"].to_numpy()), pd.DataFrame({"x": x}), "x")
    np.testing.assert_allclose(found, exact(x), rtol=1e-5)


def test_the_derivative_stays_within_its_bounds():
    def cube(table):
        if not table["x"].between(1, 3).all():
            raise InputError("Outside.")
        return table["x"].to_numpy() ** 3

    table = pd.DataFrame({"x": [1, 2, 3]})
    np.testing.assert_allclose(derivative(cube, table, "x", (1, 3)), [3, 12, 27], rtol=1e-4)
    with pytest.raises(InputError, match="no derivative by 'x'"):
        derivative(cube, table, "x")
