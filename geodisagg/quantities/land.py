"""The land that figures of any year were grown on, without mapping that year."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.io import scratch
from geodisagg.quantities.raking import Cells, rake, remainders
from geodisagg.quantities.reading import Figure, Published
from geodisagg.totals.earlier import Earlier
from geodisagg.totals.placement import Total, incidence


class Land:
    """The prior's hectares, scaled to the areas that are published for a year."""

    def __init__(
        self,
        prior: pd.DataFrame,
        area: np.ndarray,
        means: Sequence[Total],
        by_year: Mapping[int | None, Sequence[Total]],
        earlier: Sequence[Earlier],
        zones: Iterable[np.ndarray],
    ) -> None:
        self._prior, self._area, self._by_year, self._earlier = prior, area, by_year, earlier
        tables = [*(one.totals for one in earlier), means]
        areas = [total.units for table in (*tables, *by_year.values()) for total in table]
        self.cells = cells = Cells(len(prior), [*zones, *areas], prior.columns)
        start = self._usual = cells.summed(area * own for own in scratch.each_column(prior))
        # A zero of one year must not rule the class out in the others.
        for totals in tables:
            self._usual = np.maximum(self._scaled(totals), 1e-6 * start)
        self._factors = np.divide(self._usual, start, out=np.zeros(cells.shape), where=start > 0)

    def usual(self, classes: Iterable[str]) -> np.ndarray:
        """Each unit's hectares of these classes, at the mean of the years' totals."""
        hectares = np.zeros(len(self._area))
        for name in classes:
            factors = self._factors[:, self.cells.column[name]][self.cells.atom]
            hectares += self._prior[name].to_numpy() * self._area * factors
            scratch.release()
        return hectares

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
        hectares = self.usual(classes)
        matrix = incidence(zones, len(hectares))
        matrix.data = hectares[matrix.indices]
        matrix.data /= np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
        return matrix

    def _scaled(self, totals: Sequence[Total]) -> np.ndarray:
        targets = np.array([total.area_ha for total in totals])
        return rake(self._usual, remainders(self.cells.matrix(totals), targets))
