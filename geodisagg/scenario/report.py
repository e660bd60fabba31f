"""A scenario's report: its maps, and the tables that its template shows."""

from pathlib import Path
from typing import Any

import pandas as pd

from geodisagg import __version__
from geodisagg.export.plotting.canvas import Canvas
from geodisagg.export.plotting.themes import (
    AMOUNT,
    CHANGE,
    UNCERTAINTY,
    Scale,
    Theme,
    categories,
    from_zero,
)
from geodisagg.export.report.page import flatten, inputs, number, render, write_page
from geodisagg.export.report.painter import Painter
from geodisagg.scenario.hindcast import BY_AREA, CHANGES, MODEL
from geodisagg.scenario.outcome import LEVEL, Outcome

_MOST_USES = 6


def write_report(outcome: Outcome, path: Path) -> None:
    projection, land = outcome.projection, outcome.land
    areas = {year: land.areas(year) for year in outcome.years} | projection.areas
    hectares = pd.DataFrame({year: table.sum() for year, table in areas.items()})
    net = hectares.iloc[:, -1] - hectares[outcome.years[-1]]
    uses = land.uses.assign(by_year=hectares.to_numpy().tolist(), net=net)
    page = render(
        "scenario.html",
        outcome.name,
        projection.notes,
        summary=outcome.summary(),
        version=__version__,
        headlines=_headlines(outcome),
        years=outcome.years,
        periods=list(projection.areas),
        side=land.side,
        level=LEVEL,
        uses=uses,
        hindcast=outcome.hindcast,
        targets=outcome.balance.fillna({"region": "All", "start": "Any"}),
        maps=_maps(outcome, net.abs()[net.abs() >= 1].nlargest(_MOST_USES).index),
        settings=flatten(outcome.settings, outcome.checksums),
        inputs=inputs(outcome.settings, outcome.checksums),
    )
    write_page(page, path)


def _headlines(outcome: Outcome) -> list[tuple[str, str]]:
    projection, gaps = outcome.projection, outcome.balance["gap_ha"]
    last = [*projection.areas][-1]
    table = projection.map(last)
    land = table["area_ha"].sum()
    found = [
        (number(len(table)), f"units on {number(land)} ha"),
        (f"{table['changed_ha'].sum() / land:.1%}", f"of the land has another use by {last}"),
        (number((gaps == 0).sum()), f"of {number(len(gaps))} targets met"),
    ]
    if outcome.hindcast:
        model, rule = outcome.hindcast.scores.loc[[MODEL, BY_AREA], "figure_of_merit"]
        words = f"figure of merit in the hindcast; {number(rule, '.1%')} by area alone"
        found.append((number(model, ".1%"), words))
    return found


def _maps(outcome: Outcome, main: pd.Index) -> dict[str, Any]:
    """The pictures of each part of the page. `main` are the uses that get maps of their own."""
    projection, units, uses = outcome.projection, outcome.land.units, outcome.land.uses
    painter = Painter(Canvas.over(units.footprints, units.table.index, units.regions, 700))
    area, last = units.table["area_ha"], [*projection.areas][-1]

    def on_one_scale(shares: dict[str, pd.Series], gradient: tuple[str, ...] = AMOUNT) -> list:
        if not shares:
            return []
        every = pd.concat(shares.values(), ignore_index=True).abs()
        top = from_zero(every, pd.concat([area] * len(shares), ignore_index=True)).high
        scale = Scale(-top if gradient == CHANGE else 0, top)
        return [
            painter.picture(Theme(title, values, scale, True, gradient), title)
            for title, values in shares.items()
        ]

    tables = {outcome.years[-1]: projection.map()} | {
        p: projection.map(p) for p in projection.areas
    }
    dominant = [
        painter.picture(categories("", table["dominant"], area, {}, uses["colour"]), str(year))
        for year, table in tables.items()
    ]
    moved = {f"By {period}": tables[period]["changed_ha"] / area for period in projection.areas}
    gains = {use: (projection.areas[last][use] - projection.start[use]) / area for use in main}
    widths, past = {}, {}
    if projection.draws:
        lower, upper = projection.interval(last, LEVEL)
        widths = {use: (upper[use] - lower[use]) / area for use in main}
    if outcome.hindcast:
        past = {name.capitalize(): outcome.hindcast.change[name] for name in CHANGES}
    return {
        "dominant": dominant,
        "moved": on_one_scale(moved),
        "gains": on_one_scale(gains, CHANGE),
        "widths": on_one_scale(widths, UNCERTAINTY),
        "past": [picture for name in past for picture in on_one_scale({name: past[name]})],
    }
