"""One year's map: from the prior that all years share to shares that meet the year's totals."""

from dataclasses import dataclass, replace

import geopandas as gpd
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.pipeline.inputs import Inputs, Year
from geodisagg.priors.dated import for_year
from geodisagg.priors.earlier import patches, with_earlier
from geodisagg.priors.interface import Prior
from geodisagg.priors.totals.legend import permanent_classes
from geodisagg.quantities.tables import AmountMapper
from geodisagg.reconciliation import Constraints, Reconciled, solve
from geodisagg.reconciliation.coefficients import solve_coefficients
from geodisagg.reconciliation.steady import held_steady
from geodisagg.reconciliation.unknown import in_line_with_totals, with_unknown_totals
from geodisagg.study import Study
from geodisagg.uncertainty.conditions import Conditions
from geodisagg.uncertainty.expected import EXPECTED_ERROR, expected_error
from geodisagg.uncertainty.fields import SHARED_ERROR, Places
from geodisagg.uncertainty.measure import measure_fields
from geodisagg.uncertainty.spread import standard_deviations
from geodisagg.uncertainty.sums import MapError
from geodisagg.validation.compare import Validation, compare_all


@dataclass(frozen=True)
class YearMap:
    """All that a run finds for one year. ``tables`` are the small ones that differ by year."""

    year: int | None
    shares: pd.DataFrame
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

        # Compare them with finer statistics, and say how far the truth may lie from them.
        shares = reconciled.shares
        validation, zones = compare_all(units, shares, year.validation, notes)
        conditions = Conditions.of(constraints, self.study.uncertainty.field_ha)
        sd, errors = self._judge(shares, prior, year, conditions, validation, zones, notes)

        # Place production and other amounts on that land.
        amounts, of_amounts = self.amounts.map(year.year, shares, notes)

        scores = {"scores": validation.scores.reset_index()} if len(validation.table) else {}
        return YearMap(
            year.year,
            shares,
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
        return for_year(self.model, self.inputs.evidence, year.year or year.aged_to)

    def _prior(self, year: Year, notes: Notes) -> Prior:
        evidence, constraints = self.inputs.evidence_of(year), year.constraints
        prior = in_line_with_totals(self._model_in(year), evidence, constraints, self.runner)
        return with_earlier(prior, evidence, constraints.totals, year.allowed, notes)

    def _reconcile(self, prior: Prior, year: Year, notes: Notes) -> Reconciled:
        if self.settled is None:
            return self._solve(prior, year.constraints, notes)
        area = year.constraints.area
        return held_steady(
            lambda shares: self._solve(replace(prior, shares=shares), year.constraints, notes),
            prior.shares,
            self.settled * self._model_in(year).shares[self.settled.columns],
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
        years, permanent = self.inputs.years, permanent_classes(self.inputs.evidence.crops)
        if len(years) < 2 or not permanent or self.study.reconcile.method == "coefficients":
            return None
        middle = years[len(years) // 2]
        shares = self._solve(self._prior(middle, Notes()), middle.constraints, Notes()).shares
        return shares[permanent] / self._model_in(middle).shares[permanent].clip(lower=1e-12)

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
        sd = standard_deviations(shares, area, conditions, prior.shares, prior.variance, settings)
        tested = replace(prior, tables=self.left_out)
        fields = measure_fields(tested, year.constraints, self.places, notes)
        error = MapError(shares, area, conditions, sd, fields)
        compared, units = validation.table[["zone", "class"]], self.inputs.units
        groups = {name: own for table in year.validation for name, own in table.groups.items()}
        return error.widened_sd(), {
            SHARED_ERROR: fields.to_table(conditions.classes),
            EXPECTED_ERROR: expected_error(error, units, settings, compared, zones, groups),
        }
