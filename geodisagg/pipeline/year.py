"""One year's map: from the prior that all years share to shares that meet the year's totals."""

from dataclasses import dataclass, replace

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.core.settings import OTHER
from geodisagg.pipeline.inputs import Inputs, Year
from geodisagg.priors.dated import for_year
from geodisagg.priors.earlier import patches, with_earlier
from geodisagg.priors.interface import Evidence, Prior
from geodisagg.priors.seasons import in_each_season
from geodisagg.quantities.tables import AmountMapper
from geodisagg.reconciliation import Constraints, Reconciled, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.reconciliation.seasons import on_open_land
from geodisagg.reconciliation.steady import held_steady
from geodisagg.reconciliation.unknown import in_line_with_totals, with_unknown_totals
from geodisagg.study import Study
from geodisagg.totals.years import in_year
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.expected import EXPECTED_ERROR, expected_error
from geodisagg.uncertainty.fields import SHARED_ERROR, Places
from geodisagg.uncertainty.measure import measure_fields
from geodisagg.uncertainty.seasons import SeasonErrors, SeasonMaps
from geodisagg.validation.compare import Validation, compare_all

_LEAST_CROPLAND = 0.1
"""A unit with less than this share of crops has ``OTHER`` as its dominant class."""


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
        self.places = Places.of_units(inputs.units.footprints, inputs.units.table["cover"])
        self.settled = self._settled()
        self.amounts = AmountMapper(inputs.quantities, inputs.units, inputs.evidence, model.shares)

    def map(self, year: Year) -> YearMap:
        notes, units, constraints = Notes(year.notes), self.inputs.units, year.constraints

        # Move the prior toward what finer zones held in other years.
        prior = self._prior(year, notes)

        # Move the shares as little as possible to meet the totals.
        reconciled = self._reconcile(prior, year, notes)
        balance = with_unknown_totals(reconciled, constraints.totals, units.table, notes)
        balance = self._as_harvested(balance, constraints)

        # Compare them with finer statistics, and say how far the truth may lie from them.
        shares = reconciled.shares
        validation, zones = compare_all(
            units, self.seasons.harvested(shares), year.validation, notes
        )
        conditions = Conditions.of(constraints, self.study.uncertainty.field_ha)
        sd, errors = self._judge(shares, prior, year, conditions, validation, zones, notes)

        # Place production and other amounts on that land.
        amounts, of_amounts = self.amounts.map(year.year, shares, notes)

        scores = {"scores": validation.scores.reset_index()} if len(validation.table) else {}
        return YearMap(
            year.year,
            shares,
            _dominant(self.seasons.split(shares)[0]),
            prior.shares,
            sd,
            conditions,
            balance,
            validation.table,
            zones,
            prior.tables | errors | scores | of_amounts,
            notes,
            amounts,
        )

    def _model_in(self, year: Year) -> Prior:
        date, evidence = year.year or year.aged_to, self.inputs.evidence
        return in_each_season(
            lambda prior, own, _: for_year(prior, own, date), self.model, evidence
        )

    def _prior(self, year: Year, notes: Notes) -> Prior:
        evidence, constraints = self.inputs.evidence_of(year), year.constraints

        def levelled(prior: Prior, own: Evidence, season: int) -> Prior:
            return in_line_with_totals(prior, own, year.by_season[season], self.runner)

        prior = in_each_season(levelled, self._model_in(year), evidence)
        return with_earlier(prior, evidence, constraints.totals, year.allowed, notes)

    def _reconcile(self, prior: Prior, year: Year, notes: Notes) -> Reconciled:
        """The main season, and then a second on the land that permanent classes leave."""
        seasons = self.seasons
        main = self._main_season(prior, year, notes, self.settled)
        if not seasons.second:
            return main
        variance = seasons.split_variance(prior.variance)[1]
        with in_year(year.year):
            second = on_open_land(
                lambda shares, own: self._solve(Prior(shares, variance), own, notes),
                prior.shares,
                main.shares,
                seasons,
                year.by_season[1],
                self.study.reconcile.conflicts,
                notes,
            )
        balance = pd.concat([main.balance, second.balance], ignore_index=True)
        return replace(main, shares=seasons.join([main.shares, second.shares]), balance=balance)

    def _main_season(
        self, prior: Prior, year: Year, notes: Notes, settled: pd.DataFrame | None = None
    ) -> Reconciled:
        constraints, split = year.by_season[0], self.seasons.split
        prior = replace(prior, shares=split(prior.shares)[0], variance=split(prior.variance)[0])
        if settled is None:
            return self._solve(prior, constraints, notes)
        area = constraints.area
        return held_steady(
            lambda shares: self._solve(replace(prior, shares=shares), constraints, notes),
            prior.shares,
            settled * self._model_in(year).shares[settled.columns],
            area,
            patches(len(area), year.constraints.totals, year.earlier),
        )

    def _solve(self, prior: Prior, constraints: Constraints, notes: Notes) -> Reconciled:
        method, runner = self.study.reconcile.method, self.runner
        if method == "coefficients":
            if prior.strata:
                return solve_coefficients(prior, constraints, runner, notes)
            notes.warn(
                "reconcile", "No logit was fitted, so shares are adjusted, not coefficients."
            )
            method = "shares"
        method = "entropy" if method == "auto" else method
        variance = prior.variance
        return solve(prior.shares, constraints, variance=variance, method=method, runner=runner)

    def _settled(self) -> pd.DataFrame | None:
        """The permanent classes in a series' middle year, as multiples of the model's shares."""
        years, permanent = self.inputs.years, self.seasons.permanent
        if len(years) < 2 or not permanent or self.study.reconcile.method == "coefficients":
            return None
        middle = years[len(years) // 2]
        shares = self._main_season(self._prior(middle, Notes()), middle, Notes()).shares
        return shares[permanent] / self._model_in(middle).shares[permanent].clip(lower=1e-12)

    def _as_harvested(self, balance: pd.DataFrame, constraints: Constraints) -> pd.DataFrame:
        """The balance in the hectares that were published. Unknown totals follow the known."""
        names = [total.classes[0] for total in constraints.totals]
        times = self.seasons.harvests[[*names, *balance["class"][len(names) :]]].to_numpy()
        return balance.assign(**balance.filter(like="_ha").mul(times, axis="index"))

    def _judge(
        self,
        shares: pd.DataFrame,
        prior: Prior,
        year: Year,
        conditions: Conditions,
        validation: Validation,
        zones: gpd.GeoSeries,
        notes: Notes,
    ) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """Each share's sd, and the tables of the shared error and of the misplaced share to expect.

        Of the validation, only the zones and the names of the classes are used.
        """
        area, settings = year.constraints.area, self.study.uncertainty
        maps = SeasonMaps(shares, area, conditions, self.seasons)
        sd = maps.sd(prior.shares, prior.variance, settings)
        tested = replace(prior, tables=self.left_out)
        fields = measure_fields(tested, year.constraints, self.places, notes)
        error = SeasonErrors(maps, sd, fields, conditions.classes)
        compared, units = validation.table[["zone", "class"]], self.inputs.units
        groups = {name: own for table in year.validation for name, own in table.groups.items()}
        return error.widened_sd(), {
            SHARED_ERROR: fields.to_table(conditions.classes),
            EXPECTED_ERROR: expected_error(error, units, settings, compared, zones, groups),
        }


def _dominant(shares: pd.DataFrame) -> pd.Series:
    largest = shares.drop(columns=OTHER).idxmax(axis="columns")
    return largest.where(1 - shares[OTHER] >= _LEAST_CROPLAND, OTHER)
