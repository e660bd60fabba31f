"""Time the batched binomial fit against statsmodels and scikit-learn, on one thread."""

import time
import timeit

import numpy as np
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from geodisagg.models.binomial import Design, fit_binomial

CLASSES, COVARIATES = 30, 8


def compare(points: int) -> None:
    rng = np.random.default_rng(0)
    matrix = np.c_[np.ones(points), rng.normal(size=(points, COVARIATES))]
    weights = rng.uniform(0.1, 1, points)
    utility = matrix @ rng.normal(0, 0.4, (COVARIATES + 1, CLASSES))
    chosen = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    found = chosen == np.arange(CLASSES)[:, None]

    def scikit(solver: str) -> list:
        model = LogisticRegression(C=np.inf, solver=solver)
        return [model.fit(matrix[:, 1:], y, weights) for y in found]

    contenders = {
        "geodisagg": lambda: fit_binomial(Design(matrix, weights), found),
        "statsmodels GLM": lambda: [
            sm.GLM(y, matrix, sm.families.Binomial(), var_weights=weights).fit() for y in found
        ],
        "scikit-learn lbfgs": lambda: scikit("lbfgs"),
        "scikit-learn newton-cholesky": lambda: scikit("newton-cholesky"),
    }
    seconds = {
        name: min(timeit.repeat(fit, timer=time.process_time, number=1, repeat=7))
        for name, fit in contenders.items()
    }
    for name, taken in seconds.items():
        ratio = taken / seconds["geodisagg"]
        print(f"{points:>6} points  {name:<30}{1000 * taken:8.1f} ms {ratio:6.1f}x")


if __name__ == "__main__":
    with threadpool_limits(1):
        for count in (500, 3000):
            compare(count)
