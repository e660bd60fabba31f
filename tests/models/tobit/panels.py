"""Synthetic panels drawn from the spatial Tobit model."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from geodisagg.models import spatial_weights
from geodisagg.models.weights import weight_matrix


def simulate(
    seed, *, units=400, periods=4, intercept=0.0, rho=(0.5, 0.3), permanence=0.5, spread=0.0,
    sd=0.1, limits=(0, 1), islands=0, carry=0.0,
):  # fmt: skip
    """A panel, its weights, and the true parameters. An intercept of 0 censors half the shares.

    `rain` is drawn anew for each row; `east` is as smooth as a covariate can be. `carry` is
    the correlation of the noise from one period to the next.
    """
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((units, 2)), columns=["x", "y"])
    graph = spatial_weights(places, "nearest", k=5)
    if islands:
        linked = sparse.diags_array((places.index >= islands) * 1.0)
        matrix = sparse.csr_array(linked @ weight_matrix(graph, places.index) @ linked)
        matrix.eliminate_zeros()
        graph = type(graph).from_sparse(matrix, ids=places.index)
    weights = weight_matrix(graph, places.index)
    panel = pd.DataFrame(
        {
            "cell": np.tile(places.index, periods),
            "year": np.repeat(2000 + np.arange(periods), units),
            "rain": rng.normal(size=units * periods),
            "east": np.tile(places.x - 0.5, periods),
        }
    )
    effects, noise = (
        rng.multivariate_normal([0, 0], [[1, -0.4], [-0.4, 1]], (count, units))
        for count in (1, periods)
    )
    for period in range(1, periods):
        noise[period] = carry * noise[period - 1] + np.sqrt(1 - carry**2) * noise[period]
    innovations = sd * (np.sqrt(permanence) * effects + np.sqrt(1 - permanence) * noise)
    truth = {}
    for k, (name, slope) in enumerate({"arable": 0.08, "grass": -0.05}.items()):
        spatial_filter = sparse.csc_array(sparse.eye_array(units) - rho[k] * weights)
        errors = spsolve(spatial_filter, innovations[..., k].T).T.ravel()
        mean = intercept + slope * panel.rain + 0.1 * panel.east
        panel[name] = np.clip(mean + np.exp(spread * panel.rain) * errors, *limits)
        own = {"Intercept": intercept, "rain": slope, "east": 0.1, "rho": rho[k]}
        truth |= {(name, term): value for term, value in (own | {"permanence": permanence}).items()}
    return panel, graph, pd.Series(truth).rename_axis(["equation", "term"])


def unbalance(panel, seed=0):
    """Lose about two shares in five: the far east joins late, and rows and shares go missing."""
    rng = np.random.default_rng([seed, 1])
    late = (panel.east > 0.2) & (panel.year < 2002)
    kept = panel[~late & (rng.random(len(panel)) > 0.2)]
    lost = {use: kept[use].mask(rng.random(len(kept)) < 0.15) for use in ("arable", "grass")}
    return kept.assign(**lost)
