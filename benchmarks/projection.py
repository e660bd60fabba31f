"""Argentina: a hindcast of where land changed, and a projection to the scenario's targets.

python -m benchmarks.projection [DATA_FOLDER [OUTPUT.gpkg]]
"""

import sys
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import geodisagg as gd
from geodisagg.models import TransitionModel

FORMULA = (
    "end ~ Slope + Altitude + MeanPrecip + MeanTemp + MEANYLD + GRASYLD + HarvWood"
    " + log(1 + meanTimeToMarket) + log(1 + totPop)"
)
HECTARES = 1000  # in the data's unit of area
COLOURS = {
    "Cropland": "#e6b800",
    "Forest": "#1b7837",
    "OtherLand": "#d9d9d9",
    "Pasture": "#a6d96a",
    "Plantations": "#8073ac",
    "Urban": "#cc0000",
}


def observed_flows(shares: pd.DataFrame, areas: pd.DataFrame) -> pd.DataFrame:
    """Hectares by unit and start, with a column for each end."""
    land = areas.rename_axis(columns="start").stack()
    return shares.reindex(land.index).mul(land, axis="index")[land > 0]


def fit(flows: pd.DataFrame, units: pd.DataFrame, formula: str = FORMULA):
    plots = flows.rename_axis(columns="end").stack().rename("ha").reset_index().query("ha > 0")
    plots = plots.join(units, on="unit")
    return TransitionModel(formula, plots, irreversible=["Urban"], sample_weights="ha").fit()


def hindcast(first: pd.DataFrame, truth: pd.DataFrame, units: pd.DataFrame) -> None:
    """Fit the first decade, and place the second's national transitions."""
    start = truth.sum(axis="columns").unstack(fill_value=0).reindex(units.index, fill_value=0)
    national = truth.groupby("start").sum().rename_axis(columns="end").stack()
    targets = national.rename("area").reset_index().query("start != end").assign(period=2010)
    placed = {
        name: gd.project(
            start, fit(first, units, formula), targets, units=units, conflicts="relax"
        ).flows.loc[2010]
        for name, formula in {"in proportion to area": "end ~ 1", "model": FORMULA}.items()
    }
    changes = truth.index.get_level_values("start").to_numpy()[:, None] != truth.columns.to_numpy()
    placed["no change"] = truth * 0
    changed = (truth * changes).sum(axis=None)
    print(f"Hindcast of {changed:,.0f} ha of change")
    for name, flows in placed.items():
        flows = flows.reindex_like(truth).fillna(0)
        right = (np.minimum(flows, truth) * changes).sum(axis=None) / changed
        rmse = np.sqrt(((flows - truth).to_numpy()[changes] ** 2).mean())
        print(f"{name:>22}: {right:.1%} in the right cell and transition, RMSE {rmse:.0f} ha")


def main(data: Path, output: str | None) -> None:
    units = pd.read_csv(data / "units.csv", index_col="unit")
    start = HECTARES * units.filter(like="area_").rename(columns=lambda name: name[5:])
    shares = pd.read_csv(data / "transition_shares.csv", index_col=["period", "unit", "start"])
    shares = shares.sort_index()
    first = observed_flows(shares.loc[2000], start)
    second = observed_flows(shares.loc[2010], first.groupby("unit").sum())
    hindcast(first, second, units)

    started = time.process_time()
    model = fit(pd.concat([first, second]), units)
    fitted = time.process_time()
    targets = pd.read_csv(data / "scenario_targets.csv").rename(columns={"year": "period"})
    targets["area"] *= HECTARES
    points = gpd.GeoDataFrame(units, geometry=gpd.points_from_xy(units.lon, units.lat, crs=4326))
    future = gd.project(start, model, targets, units=points, allow=[("OtherLand", "Forest")])
    print(
        f"{future}: fit {fitted - started:.1f} s, projection {time.process_time() - fitted:.1f} s"
    )
    balance = future.balance
    missed = (balance["allocated_ha"] - balance["target_ha"]).abs()
    met = missed[missed < 1]
    print(f"{len(met)} of {len(balance)} targets met, within {met.max():.1g} ha")
    for note in future.notes:
        print(note.text)
    print(pd.DataFrame({year: areas.sum() / 1e6 for year, areas in future.areas.items()}).round(2))
    if output:
        future.to_geopackage(output, COLOURS)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared/data")
    main(folder / "argentina", sys.argv[2] if len(sys.argv) > 2 else None)
