"""Decide which classes a run allocates, and bring the points' classes in line."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from geodisagg.errors import InputError, listing
from geodisagg.io.layout import key
from geodisagg.io.presets import crop_classes
from geodisagg.io.recoding import respellings
from geodisagg.limits import refuse_beyond_limit
from geodisagg.notes import Notes
from geodisagg.settings import OTHER
from geodisagg.survey.join import Survey


def choose_classes(survey: Survey, with_total: set[str], notes: Notes) -> tuple[list[str], Survey]:
    """The classes with a total, or all surveyed ones if there are no totals; ``OTHER`` last."""
    points = survey.points
    if respelt := respellings(points["class"].dropna().unique(), with_total):
        notes.info("classes", f"Matched to the totals despite letter case: {listing(respelt)}.")
    point_class = points["class"].replace(respelt)
    surveyed = set(point_class[points["dropped"].isna()]) - {OTHER}
    crops = with_total - {OTHER} or surveyed
    if not crops:
        raise InputError("The study has no class to allocate. Give it [points] or [totals].")
    refuse_beyond_limit("classes", len(crops) + 1, "Check the column named by `class`.")
    _warn_of_twins(crops, notes)
    if joining := sorted(surveyed - crops):
        text = f"Surveyed classes with no total join {OTHER}: {listing(joining, most=30)}."
        if surveyed & crops:
            notes.info("classes", text)
        else:
            remedy = "No surveyed class has a total: translate the survey's codes with `recode`."
            notes.warn("classes", f"{text} {remedy}")
    point_class = point_class.where(point_class.isin(crops) | point_class.isna(), OTHER)
    return [*_ordered(crops), OTHER], replace(
        survey, points=points.assign(**{"class": point_class})
    )


def _warn_of_twins(crops: set[str], notes: Notes) -> None:
    by_key: dict[str, list[str]] = defaultdict(list)
    for name in [*sorted(crops), OTHER]:
        by_key[key(name)].append(name)
    for twins in by_key.values():
        if len(twins) > 1:
            notes.warn(
                "classes",
                f"{' and '.join(twins)} are separate classes, though only letter case tells them "
                f"apart. If they are the same land, `recode` {twins[0]} to {twins[-1]}.",
            )


def _ordered(classes: Iterable[str]) -> list[str]:
    """Known crops in their groups, then the rest by name."""
    rank = {name: position for position, name in enumerate(crop_classes().index)}
    return sorted(classes, key=lambda name: (rank.get(name, len(rank)), name))
