"""Where do new firms settle? A synthetic country whose spillovers reach 15 km, with δ = 0.6."""

import numpy as np
import pandas as pd

import geodisagg as gd
from geodisagg.models import LocationChoice, spatial_weights

rng = np.random.default_rng(0)
places = pd.DataFrame(rng.uniform(0, 100, (300, 2)), columns=["x", "y"])
places["wage"], places["land"] = rng.normal(10, 1, 300), rng.lognormal(0, 0.5, 300)
neighbours = spatial_weights(places, "inverse_distance", radius=15).transform("r")
own = (-0.5 * places["wage"] + 0.8 * np.log(places["land"])).to_numpy()
odds = np.exp(own + 0.6 * neighbours.lag(own))
places["firms"] = rng.multinomial(20_000, odds / odds.sum())

result = LocationChoice("firms ~ wage + log(land)", places).search_radius([10, 15, 20, 30])
print(result.summary(), result.radius_profile, sep="\n\n")
print("\nMean elasticities:", result.elasticities().mean().round(2).to_dict())

# Site 9,000 ha of new industry where firms would go, on places with 100 ha to spare.
area = pd.Series(100.0, places.index)
prior = result.predict_shares(area, 9_000)
shares = gd.reconcile(prior, area, pd.Series({"firms": 9_000.0})).shares
print(f"Sited {shares['firms'] @ area:,.0f} ha; {(shares['firms'] > 0.99).sum()} places are full.")
