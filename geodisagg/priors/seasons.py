"""Let a model that knows one season learn from the totals of each."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import listing
from geodisagg.io import scratch
from geodisagg.priors.interface import Evidence, Prior
from geodisagg.priors.totals.legend import permanent_classes
from geodisagg.totals.cropping import STAGE, Cropping, Seasons


def seasons_of(cropping: Cropping, classes: list[str], notes: Notes) -> Seasons:
    """Sort the classes, and say what that means for the result."""
    second = [name for name in classes if name in cropping.second_season]
    permanent = permanent_classes([name for name in classes if name not in (*second, OTHER)])
    if second:
        notes.info(
            STAGE,
            f"The second season ({', '.join(second)}) takes no land from the other classes. It "
            f"keeps off {listing(['excluded covers', *permanent], 30)}.",
        )
    if cropping.intensity:
        times = ", ".join(f"{name} {number:g}" for name, number in cropping.intensity.items())
        notes.info(
            STAGE,
            f"Harvests a year: {times}. Published figures, the balance and the validation are "
            "hectares harvested. Shares, maps, sums and the notes on totals are land.",
        )
    return Seasons(classes, second, permanent, cropping.intensity)


def in_each_season(
    step: Callable[[Prior, Evidence, int], Prior], prior: Prior, evidence: Evidence
) -> Prior:
    """Take a `step` with each season's prior, evidence and number, and join the results.

    Tables that both seasons make anew are stacked, but response curves are the main season's.
    """
    seasons = evidence.seasons
    if not seasons.second:
        return step(prior, evidence, 0)
    main, second = (
        step(own, _evidence(evidence, number), number)
        for number, own in enumerate(_split(prior, seasons))
    )
    tables = dict(main.tables)
    for name, table in second.tables.items():
        if name != "curves" and table is not prior.tables.get(name):
            tables[name] = pd.concat([tables.get(name), table], ignore_index=True)

    def joined(first: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
        return scratch.side_by_side(dict(later.items()) | dict(first.items()), seasons.classes)

    return replace(
        main,
        shares=joined(main.shares, second.shares),
        variance=joined(main.variance, second.variance),
        tables=tables,
    )


def _split(prior: Prior, seasons: Seasons) -> Iterator[Prior]:
    """Each season's prior. The main one has most of the columns, so it shares them with `prior`."""
    shares, variance = dict(prior.shares.items()), dict(prior.variance.items())
    # A survey's classes add up to one, and so leave the main season short.
    shares[OTHER] = shares[OTHER] + (1 - scratch.row_sums(prior.shares, seasons.each[0])).clip(0)
    main, second = (
        [scratch.side_by_side(columns, own) for columns in (shares, variance)]
        for own in seasons.each
    )
    yield replace(prior, shares=main[0], variance=main[1])
    alone = replace(seasons, classes=seasons.each[1])
    yield replace(
        prior,
        shares=scratch.map_rows(lambda part: alone.split(part)[1], second[0]),
        variance=scratch.map_rows(lambda part: alone.split_variance(part)[1], second[1]),
    )


def _evidence(evidence: Evidence, season: int) -> Evidence:
    seasons, seen = evidence.seasons, evidence.points["class"]
    classes = seasons.each[season]
    earlier = [
        replace(one, totals=seasons.split_totals(one.totals)[season]) for one in evidence.earlier
    ]
    return replace(
        evidence,
        classes=classes,
        cropping=None,
        points=evidence.points.assign(**{"class": seen.where(seen.isin(classes), OTHER)}),
        totals=seasons.split_totals(evidence.totals)[season],
        earlier=[one for one in earlier if one.totals],
    )
