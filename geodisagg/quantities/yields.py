"""Learn how a quantity's yield, or its density, differs from place to place.

One pattern serves all years, so that a map changes only where its figures do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from geodisagg.core.runner import Runner
from geodisagg.io import scratch
from geodisagg.models.sums.ridge import FEWEST_ROWS, Regression, choose_variances
from geodisagg.priors.interface import Evidence
from geodisagg.quantities.land import Land
from geodisagg.quantities.raking import incidence
from geodisagg.quantities.reading import Figure, Published

NO_LAND_HA = 1e-3
_FARTHEST = 3.0  # standard deviations of a layer, beyond which its effect is not followed
# Where the variances start, as parts of that between zones: layers, their squares, categories and
# the error. Yields differ much by how regions farm, which says little of the land within one.
_OF_YIELDS, _OF_DENSITIES = (0.01, 0.002, 0.01, 0.5), (0.1, 0.02, 0.1, 0.5)
_MOST_KEPT = 0.95  # of a zone's own departure, since even a well-measured one drifts
_USUAL_NOISE = 0.2  # a year's variance, as a part of that between zones, until repeats tell it
_USUAL_NOISE_WEIGHT = 5  # repeats
_SMALL = 0.05  # a zone with this part of the usual land is twice as noisy


class Terms(NamedTuple):
    """Units x terms, with the constant first, and the columns of each block."""

    matrix: sparse.csr_array
    spans: list[slice]

    @classmethod
    def of(cls, evidence: Evidence, hectares: np.ndarray) -> "Terms":
        """The layers, standardised on the land that `hectares` gives, and the covers."""
        rows, count = evidence.positions
        layers, weights = evidence.unit_layers, hectares[rows] + 1e-12
        values = layers.select_dtypes(exclude="category").to_numpy(dtype=float)
        values = values - weights @ values / weights.sum()
        spread = np.sqrt(weights @ values**2 / weights.sum())
        standard = (values / np.maximum(spread, 1e-9)).clip(-_FARTHEST, _FARTHEST)
        standard /= max(standard.shape[1], 1) ** 0.5
        named = [evidence.units["cover"], *dict(layers.select_dtypes("category")).values()]
        codes = [pd.factorize(np.asarray(column), sort=True)[0] for column in named]
        indicators = [
            sparse.coo_array((np.ones(len(rows)), (np.arange(len(rows)), one))) for one in codes
        ]
        blocks = [np.ones((len(rows), 1)), standard, standard**2, sparse.hstack(indicators)]
        ends = np.cumsum([block.shape[1] for block in blocks])
        terms = sparse.hstack(list(map(sparse.coo_array, blocks)), format="coo")
        matrix = sparse.csr_array((terms.data, (rows[terms.row], terms.col)), (count, ends[-1]))
        return cls(matrix, list(map(slice, ends[:-1], ends[1:])))


@dataclass(frozen=True)
class Yields:
    """What the figures of all years say of the amount on a hectare.

    Attributes
    ----------
    expected
        Units x the quantity's classes.
    highest
        By class, the highest yield of any zone. It is infinite if no figure tells a yield.
    observed
        A row for each figure that lay on land: among its columns ``figure``, ``year``, ``binding``
        and ``per_ha``.
    """

    expected: pd.DataFrame
    highest: np.ndarray
    observed: pd.DataFrame


def learn_yields(quantity: Published, land: Land, evidence: Evidence, runner: Runner) -> Yields:
    observed = _observed(quantity, land)
    positive = observed[observed["per_ha"] > 0]
    zones = [_Zones(rows, quantity, land) for _, rows in positive.groupby("name")]
    every_class = sorted({name for own in quantity.lands.values() for name in own})
    terms = Terms.of(evidence, land.usual(every_class))
    start = np.log(_OF_DENSITIES if quantity.settings.over else _OF_YIELDS)

    # A class without figures of its own follows the smallest group that has some.
    zones.sort(key=lambda own: -len(own.classes))
    index, classes = pd.RangeIndex(terms.matrix.shape[0]), list(quantity.lands)
    expected, highest = scratch.Filling(index, classes), np.full(len(classes), np.inf)
    for own, pattern in zip(zones, _patterns(zones, land, terms, start, runner), strict=True):
        for k in map(classes.index, own.classes):
            shared_by = len(own.classes) if quantity.settings.over else 1
            expected.values[:, k], highest[k] = pattern / shared_by, own.highest
            scratch.release()
    for column in np.flatnonzero(np.isinf(highest)):
        expected.values[:, column] = 1
        scratch.release()
    return Yields(expected.table, highest, observed)


def _observed(quantity: Published, land: Land) -> pd.DataFrame:
    records = [*quantity.by_year.items(), *quantity.earlier]
    rows = []
    for number, (year, figures) in enumerate(records):
        binding = number < len(quantity.by_year)
        hectares = land.under(figures, year, quantity, earlier=not binding)
        rows += [
            (one, one.name, id(one.units), number, year, binding, ha, one.amount / ha)
            for one, ha in zip(figures, hectares, strict=True)
            if ha > NO_LAND_HA
        ]
    columns = ["figure", "name", "zone", "record", "year", "binding", "land_ha", "per_ha"]
    return pd.DataFrame(rows, columns=columns)


class _Zones:
    """The finest zones with figures for one class or group, and the log of their usual yields."""

    def __init__(self, rows: pd.DataFrame, quantity: Published, land: Land) -> None:
        zone, record = pd.factorize(rows["zone"])[0], pd.factorize(rows["record"])[0]
        figures: list[Figure] = list(rows.drop_duplicates("zone")["figure"])
        logs, hectares = np.log(rows["per_ha"].to_numpy()), rows["land_ha"].to_numpy()
        self.classes, self.highest = figures[0].classes, rows["per_ha"].max()

        # Good and bad years are taken out, so that zones known in different years compare.
        of_record = np.zeros(record.max() + 1)
        for _ in range(20):
            usual = _means(logs - of_record[record], zone, hectares)
            of_record = _means(logs - usual[zone], record, hectares)
        years = np.bincount(zone)

        atoms = incidence([land.cells.atoms_of(one.units) for one in figures], land.cells.shape[0])
        shared, sizes = (atoms @ atoms.T).tocoo(), np.diff(atoms.indptr)
        holds = (shared.data == sizes[shared.col]) & (shared.row != shared.col)
        finest = np.setdiff1d(np.arange(len(figures)), shared.row[holds])
        self.units = [figures[k].units for k in finest]
        self.logs, self.years = usual[finest], years[finest]
        self.hectares = (np.bincount(zone, hectares) / years)[finest]
        self.size = self.hectares / self.hectares.mean()
        scatter = (logs - of_record[record] - usual[zone]) ** 2
        self._scatter = len(logs) * np.average(scatter, weights=hectares)
        self._repeats = max(len(logs) - len(usual) - len(of_record) + 1, 0)
        self.grown_on = quantity.on_land(figures[0]).classes
        self.level = np.average(self.logs, weights=self.size)
        self.spread = max(
            np.average((self.logs - self.level) ** 2, weights=self.size**0.5) ** 0.5, 1e-6
        )

    def kept(self, departures: np.ndarray) -> np.ndarray:
        """The part of each zone's departure that lasts, by how much zones vary between years."""
        between = np.average(departures**2, weights=self.size**0.5) + 1e-12
        usual = _USUAL_NOISE_WEIGHT * _USUAL_NOISE * between
        noise = (self._scatter + usual) / (self._repeats + _USUAL_NOISE_WEIGHT)
        noise = noise * (1 + _SMALL / self.size) / self.years
        lasting = max(between - np.average(noise, weights=self.size**0.5), 0.1 * between)
        return _MOST_KEPT * lasting / (lasting + noise)


def _means(values: np.ndarray, group: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount(group, values * weights) / np.bincount(group, weights)


def _patterns(
    classes: list[_Zones], land: Land, terms: Terms, start: np.ndarray, runner: Runner
) -> Iterator[np.ndarray]:
    """For each class, every unit's yield."""
    if not classes:
        return

    def weighted() -> Iterator[tuple[_Zones, sparse.csr_array]]:
        return ((zones, land.weights(zones.units, zones.grown_on)) for zones in classes)

    regressions = list(runner.in_order(partial(_regression, terms), weighted()))
    chosen = choose_variances(regressions, start, np.tile(start, (len(classes), 1)))
    tasks = zip(weighted(), regressions, np.exp(chosen), strict=True)
    yield from runner.in_order(partial(_pattern, terms), tasks)


def _regression(terms: Terms, task: tuple[_Zones, sparse.csr_array]) -> Regression:
    zones, weights = task
    design = (weights @ terms.matrix).toarray()
    return Regression(design, (zones.logs - zones.level) / zones.spread, zones.size, terms.spans)


def _pattern(
    terms: Terms, task: tuple[tuple[_Zones, sparse.csr_array], Regression, np.ndarray]
) -> np.ndarray:
    (zones, weights), regression, variances = task
    logs = np.full(terms.matrix.shape[0], zones.level)
    if len(zones.logs) >= FEWEST_ROWS:
        logs += zones.spread * (terms.matrix @ regression.solve(variances))
    left = zones.logs - np.log(weights @ np.exp(logs))
    members = incidence(zones.units, len(logs)).T
    return np.exp(logs + members @ (zones.kept(left) * left) / members.sum(axis=1).clip(1))
