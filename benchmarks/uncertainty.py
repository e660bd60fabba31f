"""Time and memory for the uncertainty of a synthetic study as large as Europe. Linux only.

Run from the checkout:  python -m benchmarks.uncertainty
"""

import numpy as np
import pandas as pd

from benchmarks.result_file import measured
from geodisagg.core.batches import positions_by_code
from geodisagg.core.runner import SERIAL
from geodisagg.reconciliation import constrain
from geodisagg.totals.cropping import Seasons
from geodisagg.totals.placement import Total
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.draws import draws
from geodisagg.uncertainty.fields import Fields, Places
from geodisagg.uncertainty.spread import Uncertainty, standard_deviations
from geodisagg.uncertainty.sums import summing
from geodisagg.uncertainty.zones import StudyError, StudyMap

UNITS, CLASSES, REGIONS, ZONES = 440_000, 31, 293, 1400

if __name__ == "__main__":
    rng, settings = np.random.default_rng(0), Uncertainty()
    shares = pd.DataFrame(rng.dirichlet([0.2] * (CLASSES - 1) + [6], UNITS)).add_prefix("C")
    area, variance = pd.Series(rng.lognormal(6, 1.3, UNITS)), 0.05 * shares * (1 - shares)
    hectares = shares.mul(area, axis=0)
    region, along = np.divmod(np.arange(UNITS) * REGIONS / UNITS, 1)
    totals = [
        Total(str(number), name, (name,), units, area_ha)
        for number, units in enumerate(positions_by_code(region.astype(int)))
        for name, area_ha in hectares.iloc[units, :-1].sum().items()
    ]
    conditions = Conditions.of(constrain(area, shares.columns, totals), settings.field_ha)
    sd = standard_deviations(shares, area, conditions, shares, variance, settings)
    # Regions are squares of 128 km, and each is cut into strips as zones.
    xy = 128e3 * np.column_stack([region % 17 + along, region // 17 + rng.random(UNITS)])
    places = Places(xy, np.full(UNITS, 1e8), rng.integers(20, size=UNITS))
    zones = summing(np.arange(UNITS) * ZONES // UNITS, np.arange(UNITS), 1.0, (ZONES, UNITS))
    units = pd.DataFrame({"region": region, "area_ha": area})
    whole = StudyMap(shares, sd, units, conditions, Seasons(list(shares)))
    error = StudyError(whole, Fields.by_default(places, area.sum(), CLASSES))
    with measured("intervals"):
        whole.intervals(0.9, SERIAL)
    with measured("intervals of zones"):
        error.sums(zones, settings).interval(0.9, settings.field_ha)
    with measured("preparing draws"):
        maps = draws(error, 2, 0, SERIAL)
    for step in "the first draw", "a further draw":
        with measured(step):
            next(maps)
