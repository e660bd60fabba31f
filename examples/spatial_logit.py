"""Fit a spatial multinomial logit to synthetic shares, and reconcile a scenario with totals."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import softmax

import geodisagg as gd
from geodisagg.models import SpatialMultinomialLogit, spatial_weights

rng = np.random.default_rng(0)
cells = pd.DataFrame(rng.random((2000, 4)), columns=["x", "y", "slope", "rain"])
graph = spatial_weights(cells, "nearest", k=6)

# The truth: ρ is 0.7 for crop and 0.3 for grass, and the neighbours' rain favours grass.
lag, identity = graph.transform("r").sparse, sparse.eye_array(len(cells))
crop = spsolve(identity - 0.7 * lag, 1 - 2 * cells["slope"])
grass = spsolve(identity - 0.3 * lag, cells["rain"] + lag @ cells["rain"] - 1)
chances = softmax(np.column_stack([crop, grass, 0 * crop]), axis=1)
classes = ["crop", "grass", "forest"]
cells[classes] = rng.multinomial(50, chances) / 50

fit = SpatialMultinomialLogit("crop + grass + forest ~ slope + rain", cells, weights=graph).fit()
print(fit.summary(), fit.impacts().loc["slope"].round(3), sep="\n\n")

# A drier west, in which each half of the map keeps its hectares.
region = pd.Series(np.where(cells["x"] < 0.5, "west", "east"))
drier = fit.predict(cells.assign(rain=cells["rain"] - 0.3 * (region == "west")))
area = pd.Series(100.0, cells.index)
totals = cells[classes].mul(area, axis="index").groupby(region).sum()
print(gd.reconcile(drier, area, totals, region=region).shares.head().round(3))
