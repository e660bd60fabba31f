"""Projections against what happened in Argentina and on Plum Island, and against a synthetic truth.

Run from the checkout:  python -m benchmarks.projection [argentina scenario plum_island coverage]

Seconds are those of the processor. No setting is chosen on the periods that are scored.
"""

import argparse
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.special import softmax
from sklearn.ensemble import RandomForestClassifier

import geodisagg as gd
from benchmarks.transitions import plum_island_plots
from geodisagg.models import TransitionModel
from geodisagg.projection.surroundings import composition, neighbours

# MeanTemp and MeanPrecip are left out: in this table they are not those of their cells.
DRIVERS = (
    "Slope + Altitude + MEANYLD + GRASYLD + HarvWood + log(1 + meanTimeToMarket) + log(1 + totPop)"
)
HECTARES = 1000  # in Argentina's unit of area
HIGH = 2000  # metres
DRAWS = 39


def read_argentina(data: Path):
    """The cells, and the flows of the two observed decades."""
    units = pd.read_csv(data / "argentina/units.csv", index_col="unit")
    units = gpd.GeoDataFrame(units, geometry=gpd.points_from_xy(units.lon, units.lat, crs=4326))
    areas = HECTARES * units.filter(like="area_").rename(columns=lambda name: name[5:])
    shares = pd.read_csv(data / "argentina/transition_shares.csv", index_col=[1, 0, 2]).sort_index()
    decades = []
    for period in 2000, 2010:
        land = areas.rename_axis(columns="start").stack()
        decades.append(shares.loc[period].reindex(land.index).mul(land, axis="index")[land > 0])
        areas = decades[-1].groupby("unit").sum()
    return units, *decades


def plain_logit(flows: pd.DataFrame, units: pd.DataFrame, drivers: str, irreversible: str):
    plots = flows.rename_axis(columns="end").stack().rename("ha").reset_index().query("ha > 0")
    plots = plots.join(units.drop(columns=["start", "end"], errors="ignore"), on="unit")
    model = TransitionModel(
        f"end ~ {drivers}", plots, irreversible=[irreversible], sample_weights="ha"
    )
    return model.fit()


def first_map(flows: pd.DataFrame, units: pd.DataFrame) -> pd.DataFrame:
    return flows.sum(axis="columns").unstack(fill_value=0).reindex(units.index, fill_value=0)


def hindcast(model, truth: pd.DataFrame, units: pd.DataFrame, **options) -> gd.Projection:
    """Place the true total of each transition."""
    totals = truth.groupby("start").sum().rename_axis(columns="end").stack()
    targets = totals.rename("area").reset_index().query("start != end").assign(period=1)
    start = first_map(truth, units)
    return gd.project(start, model, targets, units=units, conflicts="relax", **options)


def covered(future: gd.Projection, period: int, truth: pd.DataFrame) -> pd.DataFrame:
    """Whether each 90% interval holds the truth, to a ten-thousandth of the unit."""
    lower, upper = future.interval(period)
    truth = truth.reindex_like(lower).fillna(0)
    slack = 1e-4 * truth.to_numpy().sum(axis=1, keepdims=True)
    return (lower <= truth + slack) & (truth - slack <= upper)


def argentina(data: Path) -> None:
    units, first, second = read_argentina(data)
    began = time.process_time()
    model = gd.fit_transitions(first, units, DRIVERS, irreversible=["Urban"])
    print(f"{model} in {time.process_time() - began:.0f} s")
    plain = plain_logit(first, units, f"{DRIVERS} + MeanPrecip + MeanTemp", "Urban")
    futures = {
        "in proportion to area": hindcast(plain_logit(first, units, "1", "Urban"), second, units),
        "TransitionModel": hindcast(plain, second, units),
        "fit_transitions, spread=False": hindcast(model, second, units, spread=False),
        "fit_transitions": hindcast(model, second, units, draws=DRAWS),
    }
    scores = {name: gd.score_flows(each.flows.loc[1], second) for name, each in futures.items()}
    print(pd.DataFrame(scores).T.iloc[:, :3].round(4))

    future, last = futures["fit_transitions"], second.groupby("unit").sum()
    inside = covered(future, 1, last)
    changed = (last - future.start).abs().reindex_like(inside) > 100
    print(
        f"90% intervals hold {inside.mean(axis=None):.1%} of the areas, and "
        f"{inside.to_numpy()[changed].mean():.1%} of those that changed by more than 100 ha"
    )
    cleared = [each.xs("OtherLand", level="start")["Cropland"] for each in (first, second)]
    high = [each[units["Altitude"] > HIGH].sum() for each in cleared]
    print(f"Other land to cropland above {HIGH} m: {high[0]:,.0f} ha, then {high[1]:,.0f} ha")
    errors = (future.flows.loc[1, :, "OtherLand"]["Cropland"] - cleared[1]) ** 2
    total = scores["fit_transitions"]["rmse_ha"] ** 2 * len(second) * (second.shape[1] - 1)
    part = errors[units["Altitude"] > 1000].sum() / total
    print(f"That transition above 1000 m makes {part:.0%} of the squared error")


def scenario(data: Path) -> dict[str, gd.Projection]:
    units, first, second = read_argentina(data)
    targets = pd.read_csv(data / "argentina/scenario_targets.csv")
    targets = targets.rename(columns={"year": "period"}).assign(area=targets["area"] * HECTARES)
    decades = {"both decades": pd.concat({1: first, 2: second}), "the first decade": first}
    futures = {}
    for name, flows in decades.items():
        model = gd.fit_transitions(flows, units, DRIVERS, irreversible=["Urban"])
        began = time.process_time()
        futures[name] = future = gd.project(
            first_map(first, units), model, targets, units=units, allow=[("OtherLand", "Forest")]
        )
        missed = (future.balance["allocated_ha"] - future.balance["target_ha"]).abs().max()
        high = [a.loc[units["Altitude"] > HIGH, "Cropland"].sum() for a in future.areas.values()]
        print(
            f"Fitted to {name}: {time.process_time() - began:.1f} s, targets met within "
            f"{missed:.1g} ha, million ha of cropland above {HIGH} m {np.round(high, -4) / 1e6}"
        )
    return futures


class Forest:
    """A random forest for each starting use, with the model's own terms, as `project` takes one."""

    start, irreversible = "start", ("built",)

    def __init__(self, plots: pd.DataFrame, terms: list[str]) -> None:
        self._terms, self._forests = terms, {}
        for use, rows in plots[plots["start"] != "built"].groupby("start", observed=True):
            forest = RandomForestClassifier(100, min_samples_leaf=20, random_state=0)
            self._forests[use] = forest.fit(rows[terms], rows["end"].astype(str))

    def predict(self, plots: pd.DataFrame) -> pd.DataFrame:
        parts = []
        for use, rows in plots.reset_index(drop=True).groupby("start", observed=True):
            chances = self._forests[use].predict_proba(rows[self._terms])
            parts.append(pd.DataFrame(chances, rows.index, self._forests[use].classes_))
        return pd.concat(parts).sort_index().fillna(0)


def plum_island(_: Path) -> None:
    earlier, later = plum_island_plots(1985, 1991), plum_island_plots(1991, 1999)
    first, second = (gd.observed_flows(p["start"], p["end"], 1) for p in (earlier, later))
    drivers, links = "elevation + slope + log(1 + to_built)", neighbours(earlier, None)
    before, after = (
        plots.join(composition(first_map(flows, plots), first.columns, links))
        for plots, flows in ((earlier, first), (later, second))
    )
    columns = ["elevation", "slope", "to_built"]
    fits = {
        "at random": lambda: plain_logit(first, earlier, "1", "built"),
        "TransitionModel": lambda: plain_logit(first, earlier, drivers, "built"),
        "random forest, drivers": lambda: Forest(before, columns),
        "random forest, same terms": lambda: Forest(
            before, [*columns, *before.filter(regex="^(near|wide)_")]
        ),
        "fit_transitions": lambda: gd.fit_transitions(
            first, earlier, drivers, irreversible=["built"]
        ),
    }
    for name, fit in fits.items():
        began = time.process_time()
        model = fit()
        seconds = time.process_time() - began
        flows = hindcast(model, second, after).flows.loc[1]
        whole, expected = (gd.score_flows(flows, second, whole=whole) for whole in (True, False))
        print(
            f"{name:>26}: figure of merit {whole['figure_of_merit']:.2%}, of expected areas "
            f"{expected['figure_of_merit']:.2%}, fitted in {seconds:.0f} s",
            flush=True,
        )
    future = hindcast(model, second, after, draws=19)
    inside = covered(future, 1, second.groupby("unit").sum()).all(axis="columns")
    changed = later["start"].astype(str) != later["end"].astype(str)
    print(
        f"90% intervals hold {inside.mean():.1%} of pixels, {inside[changed].mean():.1%} of changed"
    )


def synthetic_flows(areas: pd.DataFrame, slope: np.ndarray, rng: np.random.Generator):
    """One period on a square grid, in which each use spreads from where it is."""
    side = round(len(areas) ** 0.5)
    around = uniform_filter(areas.to_numpy().reshape(side, side, -1) / 100, (3, 3, 1))
    pull = 3 * around.reshape(areas.shape) + np.outer(slope, [-0.5, 0, 0.5]) - 4
    flows = {}
    for place, use in enumerate(areas):
        chances = softmax(np.where(np.arange(3) == place, 0, pull), axis=1)
        shares = rng.gamma(20 * chances)
        flows[use] = areas[[use]].to_numpy() * shares / shares.sum(axis=1, keepdims=True)
    tables = {use: pd.DataFrame(each, columns=areas.columns) for use, each in flows.items()}
    return pd.concat(tables, names=["start", "unit"]).swaplevel().sort_index()


def synthetic_world(side: int, periods: int, rng: np.random.Generator):
    """Cells of 100 ha, and their flows in each period."""
    x, y = np.mgrid[:side, :side].reshape(2, -1)
    units = pd.DataFrame({"x": x, "y": y, "slope": rng.normal(size=side**2)})
    fields = gaussian_filter(rng.normal(size=(side, side, 3)), (2, 2, 0)).reshape(-1, 3)
    areas = pd.DataFrame(100 * softmax(8 * fields, axis=1), columns=["crop", "grass", "forest"])
    history = []
    for _ in range(periods):
        history.append(synthetic_flows(areas, units["slope"].to_numpy(), rng))
        areas = history[-1].groupby("unit").sum()
    return units, history


def coverage(_: Path) -> None:
    rates = []
    for seed in range(5):
        units, history = synthetic_world(30, 4, np.random.default_rng(seed))
        maps = [flows.groupby("unit").sum() for flows in history]
        model = gd.fit_transitions(history[0], units, "slope")
        future = gd.project(maps[0], model, units=units, periods=[1, 2, 3], draws=DRAWS)
        rates.append([covered(future, p, maps[p]).mean(axis=None) for p in future.areas])
    print(f"Synthetic: 90% intervals hold, by period, {np.mean(rates, axis=0).round(3)}")


def main() -> None:
    parts = {part.__name__: part for part in (argentina, scenario, plum_island, coverage)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.data.resolve())


if __name__ == "__main__":
    main()
