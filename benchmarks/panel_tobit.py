"""The spatial panel Tobit: forecasts for Brazil, recovery of ρ, and the coverage of intervals.

Run as ``python -m benchmarks.panel_tobit [PART ...] [--data FOLDER]``. The parts are brazil,
origins, recovery, coverage and unbalanced.
"""

import argparse
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.models import PanelTobit, spatial_weights
from tests.models.tobit.panels import simulate, unbalance

CHECKOUT = Path(__file__).resolve().parents[1]
METHODS = ("pairwise", "wongsart")
CROPS = ["soybean", "maize", "sugarcane", "bean", "rice", "wheat", "cotton", "sorghum"]
LAND = (
    "temp_c + precip_mm + precip_seasonality + slope_class_mean"
    " + soil_class1_share + soil_class2_share + soil_class4_share + soil_class5_share"
)


def read_brazil(folder: Path) -> tuple[pd.DataFrame, object]:
    """The municipalities' shares by year, and their weights."""
    places = pd.read_csv(folder / "municipalities.csv", index_col="municipality")
    panel = pd.read_csv(folder / "planted_area_ha.csv").join(places, on="municipality")
    # Double cropping can plant more hectares than a municipality has.
    panel[CROPS] = panel[CROPS].div(np.maximum(panel.area_ha, panel[CROPS].sum(axis=1)), axis=0)
    panel = panel.set_index("municipality")
    points = gpd.points_from_xy(places.longitude, places.latitude, crs=4326)
    return panel, spatial_weights(gpd.GeoSeries(points, places.index), "nearest", k=5)


def brazil_model(rows: pd.DataFrame, graph: object) -> PanelTobit:
    return PanelTobit(
        f"{' + '.join(CROPS)} ~ {LAND} + year",
        rows,
        unit="municipality",
        time="year",
        weights=graph,
        scale="temp_c + slope_class_mean",
        knots={"temp_c": [19, 23], "precip_mm": [1200, 1600]},
    )


def brazil(panel: pd.DataFrame, graph: object) -> None:
    """Fit 2003 to 2012, and predict 2015: from all shares, and with three in ten hidden."""
    past, future = panel[panel.year <= 2012], panel[panel.year == 2015]
    rng = np.random.default_rng(0)
    holed = past[rng.random(len(past)) > 0.2].copy()
    holed[CROPS] = holed[CROPS].mask(rng.random(holed[CROPS].shape) < 0.125)
    forecasts = {
        "no change since 2012": past[past.year == 2012][CROPS],
        "mean of 2003-2012": past.groupby("municipality")[CROPS].mean(),
        "unbalanced, last known": holed.sort_values("year").groupby("municipality")[CROPS].last(),
    }
    for name, method, rows, predictors in (
        ("pairwise", "pairwise", past, "ABCD"),
        ("wongsart", "wongsart", past, "BCD"),
        ("unbalanced", "pairwise", holed, "CD"),
    ):
        started = time.process_time()
        fit = brazil_model(rows, graph).fit(method)
        print(f"{name}: {time.process_time() - started:.0f} CPU s, converged: {fit.converged}")
        print(fit.params.unstack()[["rho", "permanence"]].T[CROPS].round(2), flush=True)
        for predictor in predictors:
            forecasts[f"{name}, {predictor}"] = fit.predict(future, predictor=predictor)[CROPS]
    squares = pd.DataFrame(
        {name: ((shares - future[CROPS]) ** 2).mean() for name, shares in forecasts.items()}
    ).T
    print("RMSE in 2015, percentage points of a municipality's area")
    print((100 * np.sqrt(squares.assign(all=squares.mean(axis=1)))).round(2).to_string())


def origins(panel: pd.DataFrame, graph: object) -> None:
    """Fit 2003 to each year in turn, and predict one to three years ahead."""
    rows = {}
    for origin in range(2006, 2013):
        fit = brazil_model(panel[panel.year <= origin], graph).fit()
        for ahead in 1, 2, 3:
            future = panel[panel.year == origin + ahead]
            for name, shares in (
                ("no change", panel[panel.year == origin]),
                ("D", fit.predict(future, predictor="D")),
            ):
                misses = (shares[CROPS] - future[CROPS]).to_numpy()
                rows[origin, ahead, name] = {
                    "RMSE": 100 * np.sqrt(np.mean(misses**2)),
                    "MAE": 100 * np.mean(np.abs(misses)),
                }
    print("By last year fitted and years ahead, percentage points of a municipality's area")
    print(pd.DataFrame(rows).T.unstack([1, 2]).round(2).to_string(), flush=True)


def recovery(draws: int = 8) -> None:
    """At the paper's size, with ρ 0.5 and permanence 0.5."""
    rows = []
    for intercept in 0.4, 0.06, 0.0, -0.1:
        for seed in range(draws):
            panel, graph, _ = simulate(seed, units=1729, periods=6, intercept=intercept)
            model = PanelTobit("arable ~ rain + east", panel, **_layout(graph))
            row = {"true intercept": intercept, "censored": (panel.arable == 0).mean()}
            for method in METHODS:
                params = model.fit(method).params["arable"]
                row |= {f"{method} {t}": params[t] for t in ("rho", "permanence", "Intercept")}
            rows.append(row | {"pairwise |error|": abs(row["pairwise rho"] - 0.5)})
    print(pd.DataFrame(rows).groupby("true intercept").mean().round(3).to_string())


def coverage() -> None:
    """Two heteroskedastic equations, 1,000 units and four periods."""
    for method, draws, intercept, rho in (
        ("pairwise", 150, 0.0, (0.5, 0.3)),
        ("pairwise", 50, 0.0, (0.85, 0.85)),
        ("wongsart", 75, 0.5, (0.5, 0.3)),
        ("wongsart", 25, 0.0, (0.5, 0.3)),
    ):
        covered = []
        for seed in range(draws):
            panel, graph, truth = simulate(
                seed, units=1000, spread=0.2, intercept=intercept, rho=rho
            )
            formula = "arable + grass ~ rain + east"
            fit = PanelTobit(formula, panel, scale="rain", **_layout(graph)).fit(method)
            bounds = fit.conf_int().loc[truth.index]
            covered.append(truth.between(bounds.lower, bounds.upper))
        rates = pd.concat(covered).groupby(level=1).mean()
        print(f"Coverage of 95% intervals: {method}, {draws} draws, {intercept=}, {rho=}")
        print(rates.round(3).to_dict(), f"all {rates.mean():.3f}", flush=True)


def unbalanced() -> None:
    """As `coverage`, with five periods of which `unbalance` loses two shares in five."""
    for draws, carry in (100, 0.0), (50, 0.7):
        rows = []
        for seed in range(draws):
            panel, graph, truth = simulate(seed, units=1000, periods=5, spread=0.2, carry=carry)
            if carry:  # permanence then takes in the noise that carries over
                truth = truth.drop("permanence", level="term")
            formula, panel = "arable + grass ~ rain + east", unbalance(panel, seed)
            fit = PanelTobit(formula, panel, scale="rain", **_layout(graph)).fit()
            bounds = fit.conf_int().loc[truth.index]
            covered = truth.between(bounds.lower, bounds.upper)
            rows.append(pd.DataFrame({"bias": fit.params[truth.index] - truth, "covered": covered}))
        table = pd.concat(rows)
        print(f"Unbalanced, {draws} draws, {carry=}: coverage {table.covered.mean():.3f}")
        print(table.groupby(level=1).mean().round(4).T.to_string(), flush=True)


def _layout(graph: object) -> dict:
    return {"unit": "cell", "time": "year", "weights": graph}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
    )
    parser.add_argument("--data", type=Path, default=CHECKOUT.parent / "shared" / "data")
    arguments = parser.parse_args()
    parts = {
        "brazil": lambda: brazil(*read_brazil(arguments.data / "brazil")),
        "origins": lambda: origins(*read_brazil(arguments.data / "brazil")),
        "recovery": recovery,
        "coverage": coverage,
        "unbalanced": unbalanced,
    }
    for part in arguments.parts or parts:
        parts[part]()


if __name__ == "__main__":
    main()
