import numpy as np
import pytest

from geodisagg.reconciliation.checks import distinct_rows


@pytest.mark.parametrize("columns", [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1, 2, 2]])
def test_rows_are_told_apart_as_numpy_does_whichever_columns_repeat(columns):
    lower, upper = np.random.default_rng(0).integers(0, 2, (2, 500, 3))[:, :, columns] / 2
    first, row = distinct_rows([lower, upper], 500)
    both = np.hstack([lower, upper])
    assert len(first) == len(np.unique(both, axis=0))
    assert (both[first][row] == both).all()
