"""Fit a spatial panel Tobit to synthetic shares, forecast a year, and meet its totals."""

import numpy as np
import pandas as pd

import geodisagg as gd
from geodisagg.models import PanelTobit, spatial_weights

rng = np.random.default_rng(0)
cells = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"]).rename_axis("cell")
graph = spatial_weights(cells, "nearest", k=5)

years = range(2015, 2021)
panel = pd.concat([cells.assign(year=year, rain=rng.uniform(300, 700, 600)) for year in years])
spread = np.linalg.inv(np.eye(600) - 0.6 * graph.transform("r").sparse.toarray())
for use, mean in {
    "arable": 0.15 - 0.001 * np.maximum(panel.rain - 450, 0),
    "grass": 0.0005 * (panel.rain - 450),
}.items():
    errors = (rng.normal(0, 0.1, 600) + rng.normal(0, 0.05, (len(years), 600))) @ spread.T
    panel[use] = np.clip(mean + errors.ravel(), 0, 1)
past, future = panel[panel.year < 2020], panel[panel.year == 2020]

model = PanelTobit(
    "arable + grass ~ rain", past, unit="cell", time="year", weights=graph, knots={"rain": [450]}
)
fit = model.fit()
print(fit.summary(), fit.marginal_effects(), sep="\n\n")
print(pd.DataFrame({"true rho": 0.6, "default": fit.rho, "paper": model.fit("wongsart").rho}))

observed = future[["arable", "grass"]]
for predictor in "ABCD":
    error = fit.predict(future, predictor=predictor)[observed.columns] - observed
    print(f"RMSE of predictor {predictor} in 2020: {np.sqrt(np.mean(error**2)):.3f}")

area = pd.Series(400.0, cells.index)
print(gd.reconcile(fit.predict(future), area, 400 * observed.sum()).shares.head())
