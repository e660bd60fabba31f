"""Decide which classes a run allocates, and bring the points' classes in line."""

from collections.abc import Iterable
from dataclasses import replace

from geodisagg.errors import InputError, listing
from geodisagg.io.presets import crop_classes
from geodisagg.limits import refuse_beyond_limit
from geodisagg.notes import Notes
from geodisagg.settings import OTHER
from geodisagg.survey.join import Survey


def choose_classes(survey: Survey, with_total: set[str], notes: Notes) -> tuple[list[str], Survey]:
    """The classes with a total, or all surveyed ones if there are no totals; ``OTHER`` last."""
    points = survey.points
    spelling = {name.casefold(): name for name in with_total}
    respelt = {
        name: spelling[name.casefold()]
        for name in points["class"].dropna().unique()
        if name not in with_total and name.casefold() in spelling
    }
    if respelt:
        notes.info("classes", f"Matched to the totals despite letter case: {listing(respelt)}.")
    point_class = points["class"].replace(respelt)
    surveyed = set(point_class[points["dropped"].isna()]) - {OTHER}
    crops = with_total - {OTHER} or surveyed
    if not crops:
        raise InputError("The study has no class to allocate. Give it [points] or [totals].")
    refuse_beyond_limit("classes", len(crops) + 1, "Check the column named by `class`.")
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


def _ordered(classes: Iterable[str]) -> list[str]:
    """Known crops in their groups, then the rest by name."""
    rank = {name: position for position, name in enumerate(crop_classes().index)}
    return sorted(classes, key=lambda name: (rank.get(name, len(rank)), name))
