import pickle

import numpy as np

from geodisagg.priors.features import Described, Describer
from tests.priors.test_auto import evidence


def test_places_travel_with_their_own_surroundings_alone():
    given = evidence(200)
    units = given.units.assign(x=given.units["x"].where(given.units.index > 0, -1e6))
    every = Described(Describer(given, tile=2000), units, given.unit_layers)
    corner = every.take(np.flatnonzero(units["x"] + units["y"] < 30e3))

    sent = pickle.dumps(corner)
    assert len(sent) < len(pickle.dumps(every)) / 3
    there, here = pickle.loads(sent).features(), corner.features()
    for name, block in here.blocks.items():
        np.testing.assert_array_equal(there.blocks[name], block)
