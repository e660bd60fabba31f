"""Predict change that the fit never saw, and score it beside two rules of thumb.

All three are told how much land made each transition in each region. So the scores measure where
change is put, as a scenario's targets settle how much there is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.runner import Runner
from geodisagg.errors import InputError
from geodisagg.projection import ChangeModel, project, score_flows
from geodisagg.projection.flows import staying
from geodisagg.scenario.land import Land

STAGE = "hindcast"
MODEL, BY_AREA, NO_CHANGE = "This model", "Allocation by area", "No change"
CHANGES = ("observed", "predicted")
BLOCKS = 4  # along each side of the map

Fit = Callable[[pd.DataFrame], ChangeModel]


@dataclass(frozen=True)
class Hindcast:
    """The change between two ``years``, predicted from that of the years ``fitted``.

    ``scores`` has a row for the model and for each rule. ``change`` has each unit's ``area_ha``,
    and the shares of it that changed: ``observed`` and ``predicted``.
    """

    years: tuple[int, int]
    fitted: tuple[int, int]
    scores: pd.DataFrame
    change: pd.DataFrame


def hindcast(
    land: Land, years: list[int], fit: Fit, kept: list[str], runner: Runner, notes: Notes
) -> Hindcast | None:
    """Score on the last two maps: with a fit on the first two of three, or else on other blocks.

    Land of the uses in `kept` never changes.
    """
    fitted, scored = (years[0], years[1]), (years[-2], years[-1])
    observed, earlier = land.flows(*scored), land.flows(*fitted)
    unit = observed.index.get_level_values("unit")
    fold = _chessboard(land.units.table) * (fitted == scored)
    zone = land.units.table.groupby(["region", fold]).ngroup()
    start = observed.sum(axis="columns").unstack(fill_value=0.0)
    start = start.reindex(zone.index, columns=observed.columns, fill_value=0.0)
    moves = _moves(observed, zone, kept)
    by_area = _by_area(observed, zone, moves)

    def predict(held: int) -> pd.DataFrame:
        own = fold[unit].to_numpy() == held
        seen = observed[~own] if fitted == scored else earlier
        # The model knows nothing of a use that its flows lack, so such land goes by area.
        known = start.columns.isin(seen.index.unique("start")) | seen.any().to_numpy()
        wanted = moves["region"].isin(zone[fold == held]) & moves["start"].isin(
            start.columns[known]
        )
        targets = moves[wanted].assign(period=scored[1])
        future = project(
            start * known,
            fit(seen),
            targets,
            units=land.places,
            region=zone,
            periods=[scored[1]],
            allow=set(zip(targets["start"], targets["end"], strict=True)),
            conflicts="relax",
        )
        return future.flows.loc[scored[1]].reindex(observed.index[own]).fillna(by_area)

    try:
        folds = fold.unique()
        predicted = pd.concat(runner.counting(map(predict, folds), "Hindcasting", len(folds)))
    except InputError as error:
        notes.warn(STAGE, f"There is no hindcast, since its own fit failed: {error}")
        return None
    predicted = predicted.reindex(observed.index, columns=observed.columns)
    rivals = {
        MODEL: predicted,
        BY_AREA: by_area,
        NO_CHANGE: _by_area(observed, zone, moves.iloc[:0]),
    }
    scores = pd.DataFrame({name: score_flows(flows, observed) for name, flows in rivals.items()}).T
    model, rule = scores.loc[[MODEL, BY_AREA], "figure_of_merit"]
    if not model > rule:
        notes.warn(
            STAGE,
            f"The model places past change no better than allocation by area (figure of merit "
            f"{model:.1%} against {rule:.1%}). Trust the totals only, or add drivers.",
        )
    area = observed.sum(axis="columns").groupby("unit").sum()
    change = {"observed": changed(observed) / area, "predicted": changed(predicted) / area}
    table = pd.DataFrame({"area_ha": area, **change}).reindex(land.units.table.index)
    return Hindcast(scored, fitted, scores.rename_axis("method"), table)


def changed(flows: pd.DataFrame) -> pd.Series:
    """Each unit's hectares that end in another use than they start in."""
    return flows.mask(staying(flows), 0).sum(axis="columns").groupby("unit").sum()


def _chessboard(units: pd.DataFrame) -> pd.Series:
    """0 or 1 for each unit, in blocks that hold about as many units each."""
    column = units["x"].rank(method="first").sub(1) * BLOCKS // len(units)
    rows = units["y"].groupby(column)
    row = rows.rank(method="first").sub(1) * BLOCKS // rows.transform("size")
    return ((row + column) % 2).astype(int)


def _moves(observed: pd.DataFrame, zone: pd.Series, kept: list[str]) -> pd.DataFrame:
    """The hectares of each transition in each zone, as targets."""
    unit, start = (observed.index.get_level_values(level) for level in ("unit", "start"))
    sums = observed.groupby([pd.Index(zone[unit], name="region"), start]).sum()
    moves = sums.rename_axis(columns="end").stack().rename("area").reset_index()
    return moves[(moves["start"] != moves["end"]) & ~moves["start"].isin(kept)]


def _by_area(observed: pd.DataFrame, zone: pd.Series, moves: pd.DataFrame) -> pd.DataFrame:
    """Each transition, spread evenly over its zone's land of the starting use."""
    unit, start = (observed.index.get_level_values(level) for level in ("unit", "start"))
    keys = pd.MultiIndex.from_arrays([zone[unit], start])
    area = observed.sum(axis="columns")
    part = area / area.groupby([zone[unit].to_numpy(), start]).transform("sum")
    totals = moves.pivot(index=["region", "start"], columns="end", values="area")
    moved = totals.reindex(keys, columns=observed.columns).fillna(0).set_axis(observed.index)
    moved = moved.mul(part, axis="index")
    return moved + staying(observed) * (area - moved.sum(axis="columns")).to_numpy()[:, None]
