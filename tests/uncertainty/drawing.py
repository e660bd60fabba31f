import numpy as np

from geodisagg.uncertainty.draws import MapSampler


def draws(error, n):
    """Draws of one season's map, without a result around it."""
    sampler, rng = MapSampler(error), np.random.default_rng(0)
    return [error.labelled(sampler.draw(error.fields.draw(rng), rng)) for _ in range(n)]
