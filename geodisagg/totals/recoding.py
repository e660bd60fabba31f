"""Turn the names that a table publishes into classes and groups of classes."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import OTHER
from geodisagg.errors import listing, suggestion
from geodisagg.io.cells import key
from geodisagg.survey.classes import crop_classes, crop_groups

_STAGE = "statistics"


def recode_names(
    areas: pd.DataFrame, recode: Mapping[str, str], skip: Sequence[str], source: str, notes: Notes
) -> pd.DataFrame:
    """Sum the names of each class. A sum is unknown in a zone that lacks any of its names."""
    names = list(areas["class"].unique())
    # OTHER is all the rest of the land, so the names sent there are no total of it.
    asked = dict(recode) | dict.fromkeys(skip, OTHER)
    report_absent(asked, names, source, notes)
    class_by_key = {key(name): class_ for name, class_ in asked.items()}
    listed = {name: class_by_key[key(name)] for name in names if key(name) in class_by_key}
    if recode and (unlisted := [name for name in names if name not in listed]):
        notes.warn(
            _STAGE,
            f"{source}: names that `recode` does not list are classes of their own: "
            f"{listing(unlisted, 30)}. Put any that repeat the land of others in `skip`.",
        )
    if skipped := [name for name in listed if listed[name] == OTHER]:
        notes.info(_STAGE, f"{source}: skipped {listing(skipped, 30)}.")
    classes = pd.Series({name: listed.get(name, name) for name in names if name not in skipped})
    parts = areas[areas["class"].isin(classes.index)]
    parts = parts.assign(**{"class": parts["class"].map(classes), "sd_ha": parts["sd_ha"] ** 2})
    sums = parts.groupby(["zone", "class"], as_index=False).agg(
        area_ha=("area_ha", "sum"), variance=("sd_ha", "sum"), known=("area_ha", "count")
    )
    whole = sums["known"] == sums["class"].map(classes.value_counts())
    if partial := (~whole & (sums["known"] > 0)).sum():
        notes.info(_STAGE, f"{source}: {partial} sums lack a part, and so count as unknown.")
    return sums[["zone", "class"]].assign(
        area_ha=sums["area_ha"].where(whole), sd_ha=np.sqrt(sums["variance"])
    )


def report_absent(
    asked: Collection[str], names: Collection[str], source: str, notes: Notes
) -> None:
    """Warn of each name in `recode` or `skip` that the table does not hold."""
    held = set(map(key, names))
    for name in asked:
        if key(name) not in held:
            advice = suggestion(name, names)
            notes.warn(_STAGE, f"{source} has no '{name}' to recode or skip. {advice}")


def groups_among(
    names: Collection[str], declared: Mapping[str, tuple[str, ...]], source: str, notes: Notes
) -> dict[str, tuple[str, ...]]:
    """The members of each name that is a group, declared or known from the crop classes."""
    by_key = {key(name): members for name, members in declared.items()}
    groups = {name: by_key[key(name)] for name in names if key(name) in by_key}
    for name in declared:
        if key(name) not in map(key, names):
            advice = suggestion(name, names)
            notes.warn(_STAGE, f"{source} has no figure for the group '{name}'. {advice}")
    known = crop_groups()
    # Beside classes of the user's own, a name such as CERE may well be one too.
    if set(names) <= {*crop_classes().index, *known, *groups}:
        for name in sorted((set(names) & set(known)) - set(groups)):
            groups[name] = known[name]
            notes.info(
                _STAGE,
                f"{source}: {name} is the sum of {listing(known[name])}. "
                "Set `groups` to change that.",
            )
    return {name: members for name, members in groups.items() if members != (name,)}
