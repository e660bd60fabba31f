"""One year's map: from the prior that all years share to shares that meet the year's totals."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import geopandas as gpd
import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import SERIAL, Outcome, Runner, Task
from geodisagg.io import scratch
from geodisagg.pipeline.batch import Batch, Judging, Steady, joined, main_season_of, map_batch
from geodisagg.pipeline.inputs import Inputs, Year
from geodisagg.priors.dated import for_year
from geodisagg.priors.earlier import patches, with_earlier
from geodisagg.priors.interface import Evidence, Prior, Stratum
from geodisagg.priors.seasons import in_each_season
from geodisagg.quantities.tables import AmountMapper
from geodisagg.reconciliation import Constraints
from geodisagg.reconciliation.groups import Cuts
from geodisagg.reconciliation.solver import Method
from geodisagg.reconciliation.unknown import in_line_with_totals, with_unknown_totals
from geodisagg.study import Study
from geodisagg.totals.years import in_year
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.expected import EXPECTED_ERROR, Forecast, squares
from geodisagg.uncertainty.fields import SHARED_ERROR, Places
from geodisagg.uncertainty.measure import measure_fields
from geodisagg.validation.compare import Comparison


@dataclass(frozen=True)
class YearMap:
    """All that a run finds for one year. ``tables`` are the small ones that differ by year."""

    year: int | None
    shares: pd.DataFrame
    dominant: pd.Series
    prior: pd.DataFrame
    sd: pd.DataFrame
    conditions: Conditions
    balance: pd.DataFrame
    validation: pd.DataFrame
    validation_zones: gpd.GeoSeries
    tables: dict[str, pd.DataFrame]
    notes: Notes
    amounts: pd.DataFrame | None = None


class Mapper:
    """Maps any of a study's years, each by itself, so that their order changes nothing."""

    def __init__(self, study: Study, inputs: Inputs, model: Prior, runner: Runner) -> None:
        self.study, self.inputs, self.runner = study, inputs, runner
        self.seasons = inputs.evidence.seasons
        self.model = replace(model, tables={})
        self.left_out = {name: table for name, table in model.tables.items() if name == "left_out"}
        with runner.beside(partial(squares, inputs.units)) as cut:
            self.places = Places.of_units(inputs.units.footprints, inputs.units.table["cover"])
            self.squares = cut()
        self.settled = self._settled()
        self.amounts = AmountMapper(
            inputs.quantities, inputs.units, inputs.evidence, model.shares, runner
        )

    def map(self, year: Year) -> YearMap:
        notes, units, constraints = Notes(year.notes), self.inputs.units, year.constraints
        classes = constraints.classes

        # Move the prior toward what finer zones held in other years.
        model = self._model_in(year)
        prior = self._prior(model, year, notes)

        # Measure the error that its neighbouring units share, on what it has not seen.
        tested = replace(prior, tables=self.left_out)
        fields = measure_fields(tested, constraints, self.places, notes, self.runner)
        comparison = Comparison(units, year.validation, list(classes), notes, self.runner)
        forecast = Forecast(self.squares, units, comparison, self.seasons)

        # Batch by batch, move the shares as little as possible to meet the totals, and judge them.
        if self.study.reconcile.method == "coefficients" and not prior.strata:
            text = "No logit was fitted, so shares are adjusted, not coefficients."
            notes.warn("reconcile", text)
        cuts = self._cut(year)
        batches = self._batches(cuts, prior, year, self._steady(model, year))
        judging = (
            Judging(fields.at(rows), forecast.fractions_at(rows), self.study.uncertainty)
            for rows in cuts.rows
        )
        with in_year(year.year):
            maps = self._each(map_batch, zip(batches, judging, strict=True), cuts)
            whole = joined(maps, cuts, prior.shares.index, classes)
        shares, errors = whole.shares, forecast.to_table(zip(cuts.rows, whole.sums, strict=True))
        notes += whole.notes
        balance = with_unknown_totals(shares, whole.balance, constraints.totals, units.table, notes)

        # Compare them with finer statistics, and place production and other amounts on them.
        validation = comparison.of(self.seasons.harvested(shares))
        amounts, of_amounts = self.amounts.map(year.year, shares, notes)

        tables = {SHARED_ERROR: fields.to_table(classes), EXPECTED_ERROR: errors}
        scores = {"scores": validation.scores.reset_index()} if len(validation.table) else {}
        return YearMap(
            year.year,
            shares,
            whole.dominant,
            prior.shares,
            whole.sd,
            Conditions.of(constraints, self.study.uncertainty.field_ha),
            self._as_harvested(balance, constraints),
            validation.table,
            comparison.zones,
            prior.tables | tables | scores | of_amounts,
            notes,
            amounts,
        )

    def _model_in(self, year: Year) -> Prior:
        date, evidence = year.year or year.aged_to, self.inputs.evidence
        return in_each_season(
            lambda prior, own, _: for_year(prior, own, date, self.runner), self.model, evidence
        )

    def _prior(self, model: Prior, year: Year, notes: Notes) -> Prior:
        evidence, constraints = self.inputs.evidence_of(year), year.constraints

        def levelled(prior: Prior, own: Evidence, season: int) -> Prior:
            return in_line_with_totals(prior, own, year.by_season[season], self.runner)

        prior = in_each_season(levelled, model, evidence)
        return with_earlier(
            prior, evidence, constraints.totals, constraints.bounds, notes, self.runner
        )

    def _each(
        self, function: Callable[[Task], Outcome], tasks: Iterable[Task], cuts: Cuts
    ) -> Iterator[Outcome]:
        count = len(cuts.rows)
        return self.runner.for_tasks(count).map(function, tasks, "Reconciling", count)

    def _cut(self, year: Year) -> Cuts:
        return Cuts.of(self.inputs.units.table["region"], year.by_season)

    def _batches(
        self, cuts: Cuts, prior: Prior, year: Year, steady: Steady | None
    ) -> Iterator[Batch]:
        settings = self.study.reconcile
        methods: dict[str, Method] = {"shares": "shares", "coefficients": "shares"}
        each = zip(cuts.each(year.by_season), self._strata(prior, cuts), strict=True)
        for (rows, by_season), strata in each:
            yield Batch(
                replace(prior.at(rows), strata=strata),
                by_season,
                self.seasons,
                methods.get(settings.method, "entropy"),
                settings.conflicts,
                steady and Steady(scratch.rows_at(steady.pattern, rows), steady.patch[rows]),
                SERIAL if cuts.rows[1:] else self.runner,
            )

    def _strata(self, prior: Prior, cuts: Cuts) -> list[tuple[Stratum, ...]]:
        """Those of each batch, if their coefficients are to be adjusted."""
        strata = prior.strata if self.study.reconcile.method == "coefficients" else ()
        firsts = prior.shares.index.get_indexer([stratum.unit_ids[0] for stratum in strata])
        return [tuple(compress(strata, np.isin(firsts, rows))) for rows in cuts.rows]

    def _steady(self, model: Prior, year: Year) -> Steady | None:
        if self.settled is None:
            return None
        patch = patches(len(self.settled), year.constraints.totals, year.earlier)
        pattern = (own * model.shares[name] for name, own in self.settled.items())
        return Steady(scratch.from_columns(pattern, *self.settled.axes), patch)

    def _settled(self) -> pd.DataFrame | None:
        """The permanent classes in a series' middle year, as multiples of the model's shares."""
        years, permanent = self.inputs.years, self.seasons.permanent
        if len(years) < 2 or not permanent or self.study.reconcile.method == "coefficients":
            return None
        middle = years[len(years) // 2]
        model = self._model_in(middle)
        prior = self._prior(model, middle, Notes())
        cuts = self._cut(middle)
        batches = self._batches(cuts, prior, middle, None)
        maps = self._each(main_season_of, batches, cuts)
        multiples = (
            (
                rows,
                own[permanent] / scratch.rows_at(model.shares, rows)[permanent].clip(lower=1e-12),
            )
            for rows, own in zip(cuts.rows, maps, strict=True)
        )
        return scratch.from_rows(multiples, model.shares.index, permanent)

    def _as_harvested(self, balance: pd.DataFrame, constraints: Constraints) -> pd.DataFrame:
        """The balance in the hectares that were published. Unknown totals follow the known."""
        names = [total.classes[0] for total in constraints.totals]
        times = self.seasons.harvests[[*names, *balance["class"][len(names) :]]].to_numpy()
        return balance.assign(**balance.filter(like="_ha").mul(times, axis="index"))
