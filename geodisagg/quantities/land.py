"""The land that figures of any year were grown on, without mapping that year."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.quantities.raking import Cells, rake, remainders
from geodisagg.quantities.reading import Figure, Published
from geodisagg.totals.earlier import Earlier
from geodisagg.totals.placement import Total, incidence


class Land:
    """The prior's hectares, scaled to the areas that are published for a year.

    ``usual`` is units x classes, at the mean of the years' totals.
    """

    def __init__(
        self,
        prior_ha: pd.DataFrame,
        means: Sequence[Total],
        by_year: Mapping[int | None, Sequence[Total]],
        earlier: Sequence[Earlier],
        zones: Iterable[np.ndarray],
    ) -> None:
        self._by_year, self._earlier = by_year, earlier
        tables = [*(one.totals for one in earlier), means]
        areas = [total.units for table in (*tables, *by_year.values()) for total in table]
        self.cells = cells = Cells(len(prior_ha), [*zones, *areas], prior_ha.columns)
        start = self._usual = cells.summed(prior_ha.to_numpy())
        # A zero of one year must not rule the class out in the others.
        for totals in tables:
            self._usual = np.maximum(self._scaled(totals), 1e-6 * start)
        factors = np.divide(self._usual, start, out=np.zeros(cells.shape), where=start > 0)
        self.usual = prior_ha * factors[cells.atom]

    def under(
        self, figures: Sequence[Figure], year: int | None, quantity: Published, earlier: bool
    ) -> np.ndarray:
        """The hectares that each of a year's figures lay on."""
        totals = [] if earlier and year is None else list(self._by_year.get(year, ()))
        if earlier or year is not None:
            totals += [total for one in self._earlier if one.year == year for total in one.totals]
        on_land = list(map(quantity.on_land, figures))
        return self.cells.matrix(on_land) @ self._scaled(totals).ravel()

    def weights(self, zones: Sequence[np.ndarray], classes: Sequence[str]) -> sparse.csr_array:
        """Zones x units: each unit's part in the zone's usual land of these classes."""
        hectares = self.usual[list(classes)].to_numpy().sum(axis=1)
        matrix = incidence(zones, len(hectares))
        matrix.data = hectares[matrix.indices]
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return matrix

    def _scaled(self, totals: Sequence[Total]) -> np.ndarray:
        targets = np.array([total.area_ha for total in totals])
        return rake(self._usual, remainders(self.cells.matrix(totals), targets))
