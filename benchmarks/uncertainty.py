"""Time and memory for the uncertainty of a synthetic study as large as Europe. Linux only.

Run from the checkout:  python -m benchmarks.uncertainty
"""

import numpy as np
import pandas as pd

from benchmarks.result_file import measured
from geodisagg.reconciliation import constrain
from geodisagg.totals.placement import Total
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.draws import draws
from geodisagg.uncertainty.intervals import intervals
from geodisagg.uncertainty.spread import Uncertainty, standard_deviations

UNITS, CLASSES, REGIONS = 440_000, 31, 293

if __name__ == "__main__":
    rng, settings = np.random.default_rng(0), Uncertainty()
    shares = pd.DataFrame(rng.dirichlet([0.2] * (CLASSES - 1) + [6], UNITS)).add_prefix("C")
    area, variance = pd.Series(rng.lognormal(6, 1.3, UNITS)), 0.05 * shares * (1 - shares)
    hectares = shares.mul(area, axis=0)
    totals = [
        Total(str(region), name, (name,), units, area_ha)
        for region, units in enumerate(np.array_split(np.arange(UNITS), REGIONS))
        for name, area_ha in hectares.iloc[units, :-1].sum().items()
    ]
    with measured("sd"):
        given = (
            shares,
            area,
            Conditions.of(constrain(area, shares.columns, totals), settings.field_ha),
        )
        sd = standard_deviations(*given, shares, variance, settings)
    with measured("intervals"):
        intervals(*given, sd, 0.9)
    with measured("preparing draws"):
        maps = draws(*given, sd, 1, 0)
    with measured("one draw"):
        next(maps)
