"""What a cover's legend tells about its land, before any total or point is seen."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.settings import Settings
from geodisagg.io.cells import without_accents
from geodisagg.io.presets import read_preset
from geodisagg.survey.classes import crop_classes
from geodisagg.units.cover import CoverPreset

_ANY_FARMLAND = {"arable": 0.6, "permanent": 0.3, "grass": 0.1}
_ATYPICAL = 0.25  # the room for a class that a preset does not list among a cover's typical ones


class _Entry(Settings):
    words: re.Pattern[str]
    parts: list[float]


class _WordFile(Settings):
    kinds: list[str]
    unknown: list[float]
    covers: dict[str, _Entry]
    classes: dict[str, re.Pattern[str]]


class Legend(NamedTuple):
    """Tables with a row for each cover.

    Attributes
    ----------
    parts
        The part of the cover that each kind of use takes.
    room
        The part of the cover that suits each class.
    words
        Whether its label holds each word that several labels share.
    understood
        Whether its label or the preset told anything.
    """

    parts: pd.DataFrame
    room: pd.DataFrame
    words: pd.DataFrame
    understood: pd.Series


def read_legend(labels: pd.Series, crops: list[str], preset: CoverPreset | None) -> Legend:
    """Interpret the covers' labels, which are indexed by code."""
    file, texts = read_preset("legend_words", _WordFile), labels.map(_plain)
    parts = pd.DataFrame([_parts(text, file) for text in texts], labels.index, file.kinds)
    if preset and preset.covers["agricultural"].any():
        flags = preset.covers["agricultural"].reindex(labels.index)
        mute = parts.isna().any(axis="columns")
        parts.loc[mute & flags.eq(True)] = file.covers["mixed_farmland"].parts
        parts.loc[mute & flags.eq(False)] = file.covers["shrub"].parts
    understood = parts.notna().all(axis="columns")
    parts.loc[~understood] = file.unknown

    room = pd.DataFrame({name: _room(kind, parts) for name, kind in _kinds(crops, file).items()})
    typical = {
        code: room.columns.str.casefold().isin([name.casefold() for name in names])
        for code, names in (preset.typical if preset else {}).items()
    }
    if any(held.any() for held in typical.values()):  # or else the classes have other names
        for code in room.index.intersection(list(typical)):
            most = parts.loc[code].max()
            room.loc[code] = np.where(typical[code], most, _ATYPICAL * room.loc[code])
            understood[code] = True
    return Legend(parts, room, _shared_words(texts), understood)


def _plain(label: object) -> str:
    return without_accents(str(label).casefold().replace("_", " "))


def _parts(label: str, file: _WordFile) -> np.ndarray:
    found = []
    for entry in file.covers.values():
        label, matches = entry.words.subn(" ", label)
        found += [entry.parts] * (matches > 0)
    return np.mean(found, axis=0) if found else np.full(len(file.kinds), np.nan)


def permanent_classes(classes: list[str]) -> list[str]:
    """Those whose names tell that they stay for years: trees, vines and permanent grass."""
    file = read_preset("legend_words", _WordFile)
    return [name for name, kind in _kinds(classes, file).items() if kind not in (None, "arable")]


def _kinds(classes: list[str], file: _WordFile) -> dict[str, str | None]:
    known, kinds = crop_classes()[["label", "group"]].T.to_dict("list"), {}
    for name in classes:
        plain = list(map(_plain, [name, *known.get(name, ())]))
        found = (kind for kind, words in file.classes.items() if any(map(words.search, plain)))
        kinds[name] = next(found, None)
    return kinds


def _room(kind: str | None, parts: pd.DataFrame) -> pd.Series:
    return parts[kind] if kind else parts[list(_ANY_FARMLAND)] @ pd.Series(_ANY_FARMLAND)


def _shared_words(texts: pd.Series) -> pd.DataFrame:
    """Covers that share a word, such as "irrigated" or "intensity", may share an effect."""
    own = [{word[:6] for word in re.findall(r"[^\W\d]{3,}", text)} for text in texts]
    counts = Counter(word for words in own for word in words)
    shared = sorted(word for word, count in counts.items() if 1 < count < len(own))
    held = [[word in words for word in shared] for words in own]
    return pd.DataFrame(held, texts.index, shared, dtype=float)
