"""The known crop classes, and the choice of those that a run allocates."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cache

import pandas as pd

from geodisagg.core.limits import refuse_beyond_limit
from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER, Settings
from geodisagg.errors import InputError, listing
from geodisagg.io.cells import key
from geodisagg.io.presets import Colour, read_preset
from geodisagg.survey.join import Survey


class _Crop(Settings):
    label: str
    group: str
    colour: Colour


class _CropFile(Settings):
    classes: dict[str, _Crop]
    groups: dict[str, tuple[str, ...]]


@cache
def _crop_file() -> _CropFile:
    return read_preset("crops", _CropFile)


def crop_classes() -> pd.DataFrame:
    """The ``label``, ``group`` and ``colour`` of each class of Kempen et al. (2005), Table 2."""
    classes = _crop_file().model_dump()["classes"]
    return pd.DataFrame.from_dict(classes, orient="index").rename_axis("class")


def crop_groups() -> dict[str, tuple[str, ...]]:
    """The classes that names such as ``CERE`` stand for."""
    return dict(_crop_file().groups)


def respellings(names: Iterable[str], classes: Collection[str]) -> dict[str, str]:
    """The class of each name that differs from one only in letter case.

    ``OTHER`` takes no part, since a published "Other" tends to mean other crops.
    """
    spelling = {key(name): name for name in sorted(classes) if name != OTHER}
    return {
        name: spelling[key(name)]
        for name in names
        if name != OTHER and name not in classes and key(name) in spelling
    }


def choose_classes(survey: Survey, with_total: set[str], notes: Notes) -> tuple[list[str], Survey]:
    """The classes with a total, or all surveyed ones if there are no totals; ``OTHER`` last."""
    points = survey.points
    if respelt := respellings(points["class"].dropna().unique(), with_total):
        notes.info("classes", f"Matched to the totals despite letter case: {listing(respelt)}.")
    point_class = points["class"].replace(respelt)
    surveyed = set(point_class[points["dropped"].isna()].unique()) - {OTHER}
    crops = with_total - {OTHER} or surveyed
    if not crops:
        raise InputError("The study has no class to allocate. Give it [points] or [totals].")
    refuse_beyond_limit("classes", len(crops) + 1, "Check the column named by `class`.")
    _warn_of_case_variants(crops, notes)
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


def _warn_of_case_variants(crops: set[str], notes: Notes) -> None:
    by_key: dict[str, list[str]] = defaultdict(list)
    for name in [*sorted(crops), OTHER]:
        by_key[key(name)].append(name)
    for alike in by_key.values():
        if len(alike) > 1:
            notes.warn(
                "classes",
                f"{' and '.join(alike)} are separate classes, though only letter case tells them "
                f"apart. If they are the same land, `recode` {alike[0]} to {alike[-1]}.",
            )


def _ordered(classes: Iterable[str]) -> list[str]:
    """Known crops in their groups, then the rest by name."""
    rank = {name: position for position, name in enumerate(crop_classes().index)}
    return sorted(classes, key=lambda name: (rank.get(name, len(rank)), name))
