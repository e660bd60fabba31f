"""The spatial multinomial logit: on Argentina, its intervals' coverage, and its scale.

Run from the checkout:  python -m benchmarks.spatial_logit [argentina limit coverage scale]

Seconds are those of the processor, on one core. Run `scale` alone or first: its peak memory is
that of the whole process.
"""

import argparse
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import softmax, xlogy
from threadpoolctl import threadpool_limits

from geodisagg import ConvergenceWarning
from geodisagg.models import SpatialMultinomialLogit, spatial_weights
from geodisagg.models.weights import weight_matrix

USES = ["Cropland", "Forest", "Pasture", "Plantations", "Urban", "OtherLand"]
DRIVERS = ["Altitude", "Slope", "MeanTemp", "MeanPrecip", "log_travel", "log_people"]
FORMULA = "crop + grass + forest ~ slope + rain"
# Intercept, slope, rain, their lags and ρ, for crop and for grass
TRUTH = np.array([[0.1, -1.0, 0.5, -0.4, 0.2, 0.7], [-0.2, 0.6, -0.4, 0.5, -0.5, 0.3]])


def argentina_cells(folder):
    cells = pd.read_csv(folder / "argentina" / "units.csv", index_col="unit")
    has_land = cells.filter(like="area_").sum(axis=1) > 0
    print(f"{(~has_land).sum()} of {len(cells):,} cells have no area, and are left out.")
    cells = cells[has_land].copy()
    areas = cells[[f"area_{use}" for use in USES]]
    cells[USES] = areas.div(areas.sum(axis=1), axis=0).to_numpy()
    cells[["log_travel", "log_people"]] = np.log1p(cells[["meanTimeToMarket", "totPop"]])
    cells[DRIVERS] = (cells[DRIVERS] - cells[DRIVERS].mean()) / cells[DRIVERS].std()
    cells["x"], cells["y"] = cells["lon"] * np.cos(np.radians(cells["lat"].mean())), cells["lat"]
    cells["block"] = cells.groupby([cells["lon"] // 2, cells["lat"] // 2]).ngroup()
    return cells


def argentina(folder):
    cells = argentina_cells(folder)
    graph = spatial_weights(cells, "nearest", k=8)
    formula = f"{' + '.join(USES)} ~ {' + '.join(DRIVERS)}"

    start = time.process_time()
    result = SpatialMultinomialLogit(formula, cells, weights=graph, cluster="block").fit()
    print(f"Argentina: fitted in {time.process_time() - start:.1f} s, converged {result.converged}")
    print(result.rho.round(2).to_dict())
    print(result.impacts().xs("Cropland", level="class").round(3))

    rng = np.random.default_rng(0)
    splits = {
        "cells": rng.permutation(len(cells)) % 3,
        "blocks": rng.permutation(cells["block"].max() + 1)[cells["block"]] % 3,
    }
    models = {"non-spatial": {"rho": 0, "durbin": False}, "lags only": {"rho": 0}, "spatial": {}}
    for split, folds in splits.items():
        for name, options in models.items():
            predicted = cells[USES] * np.nan
            for fold in range(3):
                data = cells.assign(used=folds != fold)
                model = SpatialMultinomialLogit(
                    formula, data, weights=graph, sample_weights="used", **options
                )
                predicted[folds == fold] = model.fit().predict()[folds == fold]
            loss = -xlogy(cells[USES], predicted).sum(axis=1).mean()
            misplaced = (cells[USES] - predicted).abs().sum(axis=1).mean() / 2
            print(f"held-out {split}, {name}: log loss {loss:.3f}, misplaced {misplaced:.3f}")


def limit(folder):
    """Which missing term holds ρ at its limit in Argentina."""
    cells = argentina_cells(folder)
    graph = spatial_weights(cells, "nearest", k=8)
    lag = weight_matrix(graph, cells.index)
    for name in "Altitude", "MeanTemp", "MeanPrecip":
        print(
            f"{name}: r = {np.corrcoef(cells[name], lag @ cells[name])[0, 1]:.2f} with neighbours"
        )
    print(f"MeanTemp: r = {cells['MeanTemp'].corr(cells['lat']):.2f} with latitude")
    around = [f"near_{use}" for use in USES]
    cells[around] = np.log(0.01 + lag @ cells[USES].to_numpy())
    additions = {
        "nothing": [],
        "yields": ["MEANYLD", "GRASYLD", "HarvWood"],
        "a trend surface": ["x", "y", "I(x * x)", "I(x * y)", "I(y * y)"],
        "the neighbours' shares": around,
    }
    for name, terms in additions.items():
        formula = f"{' + '.join(USES)} ~ {' + '.join(DRIVERS + terms)}"
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = SpatialMultinomialLogit(formula, cells, weights=graph, durbin=DRIVERS).fit()
        loss = -result.loglik / result.nobs
        print(f"adding {name}: rho {result.rho.round(2).tolist()}, log loss {loss:.3f}")


def landscape(size, rng):
    """Synthetic cells, their neighbours, and a function for their true shares."""
    cells = pd.DataFrame(rng.random((size, 2)), columns=["x", "y"])
    cells[["slope", "rain"]] = rng.normal(size=(size, 2))
    graph = spatial_weights(cells, "nearest", k=6)
    lag, identity = graph.transform("r").sparse, sparse.eye_array(size)

    def shares(terms):
        design = np.column_stack([np.ones(size), terms, lag @ terms])
        log_odds = [spsolve(identity - row[-1] * lag, design @ row[:-1]) for row in TRUTH]
        return softmax(np.column_stack([*log_odds, np.zeros(size)]), axis=1)

    return cells, graph, shares


def coverage(_):
    simulate(1000, {"shares of 20 points": 20, "labels": 1}, draws=200)
    simulate(5000, {"labels": 1}, draws=100)


def simulate(size, responses, draws):
    print(f"Coverage of 95% intervals with {size:,} units, in {draws} draws")
    rng = np.random.default_rng(0)
    cells, graph, shares = landscape(size, rng)
    chances = shares(cells[["slope", "rain"]].to_numpy())

    def fit(observed):
        data = cells.assign(**dict(zip(["crop", "grass", "forest"], observed.T, strict=True)))
        return SpatialMultinomialLogit(FORMULA, data, weights=graph).fit()

    exact = fit(chances)  # without noise, the fit is the truth
    np.testing.assert_allclose(exact.params, TRUTH.ravel(), atol=1e-5)
    truth = {"parameters": exact.params, "impacts": exact.impacts()["estimate"]}
    for name, points in responses.items():
        hits = {key: [] for key in truth}
        for _ in range(draws):
            result = fit(rng.multinomial(points, chances) / points)
            for key, table in ("parameters", result.conf_int()), ("impacts", result.impacts()):
                hits[key].append(truth[key].between(table["lower"], table["upper"]))
        for key, found in hits.items():
            rates = np.mean(found, axis=0)
            print(f"{name}, {key}: {rates.mean():.1%} ({rates.min():.1%} to {rates.max():.1%})")


def scale(_):
    rng = np.random.default_rng(0)
    cells, graph, shares = landscape(100_000, rng)
    chances = shares(cells[["slope", "rain"]].to_numpy())
    cells[["crop", "grass", "forest"]] = rng.multinomial(20, chances) / 20
    start = time.process_time()
    result = SpatialMultinomialLogit(FORMULA, cells, weights=graph).fit()
    fitted = time.process_time()
    result.impacts()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"100,000 units: fit {fitted - start:.0f} s, impacts {time.process_time() - fitted:.0f} s, "
        f"peak {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB, "
        f"largest error {np.abs(result.params - TRUTH.ravel()).max():.3f}"
    )


def main():
    parts = {part.__name__: part for part in (scale, argentina, limit, coverage)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in options.parts:
            parts[name](options.data.resolve())


if __name__ == "__main__":
    main()
