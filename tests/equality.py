"""Whether two results are the same, to the last bit."""

import numpy as np
import pandas as pd

from geodisagg.export.geopackage.result_file import FRAMES


def assert_same(first, second):
    """Everything but the cache's own notes."""
    assert list(first.tables) == list(second.tables)
    pairs = [(getattr(first, name), getattr(second, name)) for name in FRAMES]
    for one, other in [*pairs, *zip(first.tables.values(), second.tables.values(), strict=True)]:
        assert getattr(one, "crs", None) == getattr(other, "crs", None)
        one, other = (part.to_wkb() if hasattr(part, "crs") else part for part in (one, other))
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    np.testing.assert_array_equal(first.footprints.runs, second.footprints.runs)
    assert first.conditions == second.conditions
    assert first.checksums == second.checksums
    notes = [[note for note in each.notes if note.stage != "cache"] for each in (first, second)]
    assert notes[0] == notes[1]
