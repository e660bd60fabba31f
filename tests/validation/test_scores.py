import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from geodisagg.validation.compare import Validation

HECTARES = ["observed_ha", "allocated_ha", "by_area_ha"]


def test_the_misplaced_share_leaves_out_the_rest_of_the_land():
    rows = [("a", "wheat", 30, 20, 50), ("b", "wheat", 70, 80, 50), ("a", "OTHER", 900, 0, 0)]
    validation = Validation(pd.DataFrame(rows, columns=["zone", "class", *HECTARES]))
    assert (validation.misplaced, validation.misplaced_by_area) == (0.1, 0.2)


def test_scores_agree_with_scikit_learn():
    table = pd.DataFrame(np.random.default_rng(0).gamma(2, 50, (20, 3)), columns=HECTARES)
    scores = Validation(table.assign(**{"class": "rye"})).scores.loc["rye"]
    for column, suffix in [("allocated_ha", ""), ("by_area_ha", "_by_area")]:
        pair = table["observed_ha"], table[column]
        assert scores["r2" + suffix] == pytest.approx(metrics.r2_score(*pair))
        assert scores["mae_ha" + suffix] == pytest.approx(metrics.mean_absolute_error(*pair))
        assert scores["rmse_ha" + suffix] == pytest.approx(metrics.root_mean_squared_error(*pair))
