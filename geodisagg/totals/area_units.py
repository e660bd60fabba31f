"""The units that areas are published in, and the places where a table states its own."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.errors import InputError, listing
from geodisagg.io.cells import without_accents
from geodisagg.io.tables import Table

# Spellings are in lower case, without accents, spaces and punctuation.
_SQUARED = "(quadrados?|cuadrados?|carres?|quadrati)"
_HECTARES = {
    r"ha|hect?ar(e|es|ea|eas|en)?|hektar(e|en|er|y|ow)?|ettari": 1.0,
    r"kha": 1e3,
    r"mha": 1e6,
    rf"km2|qkm|(sq|square|quadrat)(km|kilomet(re|er)s?)|(k|qu)ilometr(o|e)s?{_SQUARED}": 100.0,
    rf"m2|qm|(sq|square|quadrat)(m|met(re|er)s?)|metr(os?|es?|i){_SQUARED}": 1e-4,
    r"ac|acres?|acreage": 0.40468564224,
    r"mi2|(sq|square)(mi|miles?)": 258.9988110336,
    r"(sq|square)(ft|feet)": 0.3048**2 / 1e4,
    r"daa|decares?|dekar": 0.1,
}
_MULTIPLES = {
    r"": 1.0,
    r"100|hundreds?": 1e2,
    r"1?000s?|103|ths|thsd|thous|thousands?|tsd|tausend|tys|mil|miles|milliers?|migliaia": 1e3,
    r"10000|104": 1e4,
    r"lakhs?": 1e5,
    r"1?000000|106|mio|mln|millions?|millionen|milhoes|millones": 1e6,
}
_BARE_MULTIPLE = re.compile(
    r"(?i)(?:\bin |[(\[_])'?(thousands?|millions?|tausend|1?[ ,]?000s?)[)\]]?$"
)
_NAMED_NO_AREA = re.compile(r"MEASURED IN|OPERATIONS WITH|(?i:(^|[ _])(tonnes|tons|bushels|kg)$)")
_LARGEST_BASE = 300  # hectares: a larger unit has its multiple in it already
_LONGEST = 5  # words in a unit
_NO_AREA = re.compile(
    r"(.* )?(k?t|dt|q|kg|hg|tonn(es?|en)|tons?|toneladas|bu|bushels|cwt|lbs?|bales|heads?"
    r"|number|anzahl|operations|pct|percent|percentual|prozent|reais|eur|usd)( ha)?"
)
_RATE = re.compile(r"(/|\b(per|por|pro|par|je)\b|\b(t|dt|kg|hg|bu) )\W*(ha|he[ck]tar\w*|acre)\b")
_SET_APART = re.compile(r"[(\[]([^()\[\]]+)[)\]]|(?:\b(?:in|en|em) |[:,] )([^()\[\]:,]+)$")
_OTHER_AREA = re.compile(
    r"(?i)(?:^|[\W_])(mu|rai|ares|dunu?a?ms?|donums?|feddans?|stremmata|alqueires?|manzanas?"
    r"|bighas?|(?<=\()a(?=\)))(?:$|[\W_])"
)
_STATE_OF_ACRE = ("ac", "acre")  # in Brazil

UNIT_COLUMNS = (
    *("unit", "units", "uom", "unit_measure", "unit of measure", "unit_desc", "value_unit"),
    *("einheit", "maßeinheit", "unidade", "unidade de medida", "unidad", "unité", "unità"),
)
SCALE_COLUMNS = ("unit_mult", "scalar_id")
"""Columns with the power of ten that the figures are in: in SDMX, and at Statistics Canada."""
_MEASURE_COLUMNS = ("data item", "short_desc", "variável", "variable", "measure", "element")


def hectares_in(unit: str) -> float | None:
    """The hectares in one `unit`, such as "km²" or "1000 ha", or None if it is not an area."""
    spelling = "".join(_words(unit))
    for one in (one for one in _HECTARES if re.search(one, spelling)):
        for many, count in _MULTIPLES.items():
            forms = f"(in|en|em)?(x?({many})(of|de|d|di)?({one})|({one})(x|in)?({many}))"
            if re.fullmatch(forms, spelling):
                return _HECTARES[one] * count
    return None


def checked_unit(unit: str) -> str:
    """For settings: the unit, if it is one of area."""
    if hectares_in(unit) is None:
        raise ValueError(f"unknown unit '{unit}'. Use ha, 1000 ha, km2, m2 or acres.")
    return unit


def _words(text: str) -> list[str]:
    plain = without_accents(text)
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold())


# What a text says of its unit: the hectares in it, NaN if it is no area, or None if nothing.


def _as_unit(text: str) -> float | None:
    """The text is a unit and nothing else."""
    words = " ".join(_words(text))
    if text.strip() in ("%", "$") or _RATE.search(text.casefold()) or _NO_AREA.fullmatch(words):
        return np.nan
    return hectares_in(text)


def _in_prose(text: str) -> float | None:
    """A unit counts only where it is set apart, so that "farms of 100 ha" states none."""
    parts = [text, *("".join(found) for found in _SET_APART.findall(text.rstrip(". ")))]
    parts = [part for part in parts if part.strip().casefold() not in _STATE_OF_ACRE]
    if areas := {size for part in parts if (size := hectares_in(part))}:
        return areas.pop() if len(areas) == 1 else None
    units = (part for part in parts[1:] if len(_words(part)) <= 3 and not part.isupper())
    return np.nan if any(_as_unit(part) is not None for part in units) else None


def _in_name(text: str) -> float | None:
    """The name of a measure, such as "area_1000ha" or "CORN - ACRES PLANTED"."""
    if _RATE.search(text.casefold().replace("_", " ")):
        return np.nan
    words = _words(text)[:40]
    for length in range(_LONGEST, 0, -1):
        for start in range(len(words) - length + 1):
            if size := hectares_in(" ".join(words[start : start + length])):
                return size
    return np.nan if _NAMED_NO_AREA.search(text) else _in_prose(text)


class _Statement(NamedTuple):
    """What one place in a table says of each figure's unit."""

    place: str
    texts: pd.Series
    hectares: dict[str, float | None]


def hectares_per_figure(
    table: Table, figures: pd.DataFrame, value: str | None, unit: str | None, notes: Notes
) -> np.ndarray:
    """The hectares in one of each figure's unit: as the table states it, else `unit`, else one.

    `figures` have ``zone`` and ``class``, and are indexed by line. `value` is the column of a long
    table. A statement that contradicts `unit` or another statement is refused.
    """
    scale = _scale(table, figures, value)
    given = hectares_in(unit) if unit else None
    sizes, origin = np.full(len(figures), given or np.nan), np.full(len(figures), "", dtype=object)
    origin[:] = f"`unit` is '{unit}'"
    stated, used = np.zeros(len(figures), dtype=bool), []

    def take(statement: _Statement, among: np.ndarray) -> None:
        for text, size in statement.hectares.items():
            rows = among & statement.texts.isin([text]).to_numpy()
            if size is None or not rows.any():
                continue
            scaled = size * (scale if size < _LARGEST_BASE else np.ones(len(scale)))
            clash = rows & (np.abs(sizes / scaled - 1) > 1e-9)
            first = (clash if clash.any() else rows).argmax()
            where = f"{table.name}, {statement.place or f'line {figures.index[first]}'}"
            if np.isnan(size):
                raise InputError(
                    f"{where} is in '{text}', which is no area. "
                    "Choose areas with `filter`, `value` or `skip`."
                )
            if clash.any():
                remedy = "Remove `unit`" if given else "Give one unit"
                raise InputError(
                    f"{where} is in '{text}', but {origin[first]}. {remedy}, or correct the table."
                )
            sizes[rows], stated[rows] = scaled[rows], True
            origin[rows] = origin[rows] if given else f"it also says '{text}'"
            if (sizes[rows] != 1).any():
                used.append(f"'{text}' ({sizes[first]:g} ha each)")

    known = figures["value"].notna().to_numpy()
    for statement in _statements(table, figures, value):
        take(statement, known)
    if title := _title(table):
        take(_same_for_all("by its title,", title, _in_prose(title), figures), known & ~stated)
    if (scaled := known & ~stated & (scale != 1)).any():
        if given and given < _LARGEST_BASE:
            raise InputError(
                f"{table.name} counts in {scale[scaled][0]:,.0f}s, but `unit` is '{unit}'. "
                f"Set `unit` to '{scale[scaled][0]:.0f} {unit}', or correct the table."
            )
        used.append(f"its multiple ({scale[scaled][0]:g} ha each)")
    if used and not given:
        notes.info("statistics", f"{table.name}: the unit is read from {listing(used, most=3)}.")
    if not given and (bare := known & ~stated).any():
        _check_unstated(table, figures[bare], value, sizes[stated], notes)
    return np.where(np.isnan(sizes), scale, sizes)


def _scale(table: Table, figures: pd.DataFrame, value: str | None) -> np.ndarray:
    """The multiple that is stated apart from the unit: in a column, or as "in thousands"."""
    if column := table.find(*SCALE_COLUMNS):
        return 10 ** table.numbers(column).loc[figures.index].fillna(0).clip(-9, 9).to_numpy()
    for text in [*([table.heading(value)] if value else []), *table.titles]:
        if (found := _BARE_MULTIPLE.search(text)) and _in_name(text) is None:
            return np.full(len(figures), hectares_in(f"{found[1]} ha"))
    return np.ones(len(figures))


def _check_unstated(
    table: Table, figures: pd.DataFrame, value: str | None, others: np.ndarray, notes: Notes
) -> None:
    """Hectares are the default, unless the table casts doubt on that."""
    if (others != 1).any():
        raise InputError(
            f"{table.name}, line {figures.index[0]}: {figures['class'].iloc[0]} has no unit, and "
            "other figures are not in hectares. State its unit, set `unit`, or leave it out."
        )
    if value and (found := _OTHER_AREA.search(table.heading(value))):
        raise InputError(
            f"{table.name}: the column of values is in '{found[1]}', which is no known unit. "
            "Convert it, or set `unit`, as in unit = '100 m2'."
        )
    column = table.find(*UNIT_COLUMNS)
    if column and len(unknown := table.text(column).loc[figures.index].dropna().unique()):
        notes.warn(
            "statistics",
            f"{table.name}: {listing(unknown, most=3)} in column '{column}' is no known unit, so "
            "those figures are read as hectares. Set `unit` to confirm or change that.",
        )


def _statements(table: Table, figures: pd.DataFrame, value: str | None) -> Iterator[_Statement]:
    """The columns that name a unit or a measure, and the headings of the figures."""
    naming = {table.find(name): _in_name for name in _MEASURE_COLUMNS}
    naming |= {table.find(name): _as_unit for name in UNIT_COLUMNS}
    for column in table.columns:
        if table.columns.count(column) > 1:
            continue
        read = naming.get(column)
        if read or _is_plain_unit(table.cell(column, figures.index[0])):
            texts = table.text(column).loc[figures.index]
            distinct = texts.dropna().unique()
            is_key = texts.equals(figures["zone"]) or texts.equals(figures["class"])
            if read or (not is_key and all(_as_unit(text) is not None for text in distinct)):
                yield _Statement("", texts, {text: (read or _as_unit)(text) for text in distinct})
    names = figures["class"].unique()
    if value:
        heading = table.heading(value)
        yield _same_for_all("the column of values", heading, _in_name(heading), figures)
        yield _Statement("", figures["class"], {n: _in_prose(n) for n in names if len(n) > 3})
    else:
        headings = {name: table.heading(name) for name in names}
        # A short name, such as HA or M2, is the code of a class.
        sizes = {text: _in_name(text) for text in headings.values() if len(text) > 3}
        yield _Statement("a column", figures["class"].map(headings), sizes)


def _is_plain_unit(text: str) -> bool:
    """Whether a cell of an unknown column is a unit, and not a code such as HA."""
    is_code = text.casefold() in _STATE_OF_ACRE or (len(text) <= 3 and text.isupper())
    return not is_code and hectares_in(text) is not None


def _title(table: Table) -> str | None:
    """The nearest title that states a unit of area, or else one that ends in another unit."""
    below = [text for text in table.footer if re.match(r"(?i)(unit\w*|einheit|unidade?) ?:", text)]
    sizes = {title: _in_prose(title) or 0 for title in [*table.titles[::-1], *below]}
    areas = [title for title, size in sizes.items() if size > 0]
    others = [title for title, size in sizes.items() if np.isnan(size) and title.count("(") <= 1]
    return next(iter(areas + [title for title in others if not re.search(r"\) \w", title)]), None)


def _same_for_all(place: str, text: str, size: float | None, figures: pd.DataFrame) -> _Statement:
    return _Statement(place, pd.Series(text, figures.index), {text: size})


def with_row_of_units(table: Table, region: str) -> Table:
    """The table with its first row as part of the header, if that names units and no zone."""
    zones = table.text(region)
    if zones.empty or not (pd.isna(zones.iloc[0]) or zones.iloc[0].casefold() in UNIT_COLUMNS):
        return table
    named = [column for column in table.columns if table.columns.count(column) == 1]
    cells = [table.cell(column, zones.index[0]) for column in named]
    is_units = any(map(hectares_in, cells)) and not any(cell.isdigit() for cell in cells)
    return table.with_longer_header() if is_units else table


def stated_multiples(table: Table, lines: pd.Index, unit: str, notes: Notes) -> np.ndarray:
    """For figures that are no areas: the power of ten that each line states, or else one.

    Their `unit` is free text, so the table's own is not converted, and must not vary.
    """
    if column := table.find(*UNIT_COLUMNS):
        stated = table.text(column).loc[lines].dropna().unique()
        if len(stated) > 1:
            raise InputError(
                f"{table.name} has figures in {listing(stated)}. Keep to one unit, as with "
                f"filter = {{ '{column}' = '{stated[0]}' }}."
            )
        if len(stated) and unit and _words(stated[0]) != _words(unit):
            text = (
                f"{table.name} states '{stated[0]}'. Its figures are taken as '{unit}', unchanged."
            )
            notes.warn("statistics", text)
    if not (column := table.find(*SCALE_COLUMNS)):
        return np.ones(len(lines))
    powers = table.numbers(column).loc[lines].fillna(0).to_numpy(dtype=float)
    if powers.any():
        notes.info("statistics", f"{table.name}: multiplied by the powers of ten in '{column}'.")
    return 10**powers
