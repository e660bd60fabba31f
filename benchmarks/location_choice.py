"""The location model on Murcia and on US firm births, and the coverage of its intervals.

python -m benchmarks.location_choice [DATA_FOLDER]
"""

import sys
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import softmax, xlogy

from geodisagg.models import LocationChoice, spatial_weights

MURCIA = "LOC + DIV + HC + TPOP + NIND + NSERV + INDSURF"
US = (
    "subirths ~ log(pop) + msemp + pel10emp + pem100emp + log(mhhi) + cclass + uer + pedas"
    " + log(avg_wage) + proad + log(1 + interst) + avland + bci + metro + micro"
)
FOLDS, SIMULATIONS = 5, 400


def murcia(data: Path) -> None:
    table = pd.read_csv(data / "murcia" / "municipalities.csv", index_col="municipality")
    table[["plain", "spatial"]] = 8429 * table[["p_plain", "p_spatial"]]
    print(LocationChoice(f"plain ~ {MURCIA}", table).fit().summary(), end="\n\n")
    model = LocationChoice(f"spatial ~ {MURCIA}", table)
    print(model.search_radius(np.arange(25_000, 120_000, 500)).summary(), end="\n\n")


def us_firm_births(data: Path) -> None:
    table = pd.read_csv(data / "us_firm_births" / "counties.csv", dtype={"FIPS": str})
    points = gpd.points_from_xy(table["X_COORD"], table["Y_COORD"], crs=4326)
    counties = gpd.GeoDataFrame(table, geometry=points).set_index("FIPS").to_crs(5070)
    started = time.process_time()
    best = LocationChoice(US, counties).search_radius(cov_type="HC3")
    searched = time.process_time()
    graph = spatial_weights(counties, "inverse_distance", radius=best.radius)
    LocationChoice(US, counties, graph).fit()
    print(best.summary())
    print(
        f"Search {searched - started:.1f} s, weights and fit {time.process_time() - searched:.1f} s"
    )

    # Whole states are held out, and the radius is searched again without them.
    states = np.random.default_rng(0).permutation(np.unique(counties["State"]))
    scores = []
    for fold in range(FOLDS):
        held = counties["State"].isin(states[fold::FOLDS])
        plain = LocationChoice(US, counties[~held])
        spatial = plain.search_radius()
        graph = spatial_weights(counties, "inverse_distance", radius=spatial.radius)
        predictions = {
            "by population": counties["pop"],
            "plain": plain.fit().predict(counties),
            "spatial": spatial.predict(counties, weights=graph),
        }
        births = counties.loc[held, "subirths"]
        for name, weight in predictions.items():
            expected = births.sum() * weight[held] / weight[held].sum()
            deviance = 2 * xlogy(births, births / expected).sum()
            scores.append((name, fold, deviance, (births - expected).abs().sum() / 2))
        print(f"Fold {fold}: radius {spatial.radius:,.0f}, delta {spatial.params['delta']:.3f}")
    scores = pd.DataFrame(scores, columns=["model", "fold", "deviance", "misplaced"])
    print(scores.pivot_table("deviance", "model", "fold").round())
    totals = scores.groupby("model")[["deviance", "misplaced"]].sum()
    print((totals / [len(counties), counties["subirths"].sum()]).round(4), end="\n\n")


def coverage() -> None:
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(size=(400, 2)), columns=["x", "y"])
    places[["wage", "land"]] = rng.normal(size=(400, 2))
    graph = spatial_weights(places, "nearest", k=6).transform("r")
    truth = pd.Series({"wage": -0.5, "land": 0.4, "delta": 0.6})
    own = places[["wage", "land"]].to_numpy() @ truth.iloc[:2].to_numpy()
    utility = own + truth["delta"] * graph.lag(own)
    for unobserved in (0.0, 0.4):
        covered = {"nonrobust": [], "HC0": [], "HC3": []}
        for _ in range(SIMULATIONS):
            firms = rng.multinomial(10_000, softmax(utility + rng.normal(0, unobserved, 400)))
            model = LocationChoice("firms ~ wage + land", places.assign(firms=firms), graph)
            for cov_type, found in covered.items():
                interval = model.fit(cov_type).conf_int()
                found.append(truth.between(interval["lower"], interval["upper"]))
        print(f"Coverage of 95% intervals, unobserved attributes of sd {unobserved}")
        print(pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in covered.items()}).T)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared/data")
    murcia(folder)
    us_firm_births(folder)
    coverage()
