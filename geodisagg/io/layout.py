"""Tell a table's header and data from the titles, blank rows and footers around them."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from geodisagg.errors import InputError

Row = tuple[int, Sequence[Any]]
"""A line number, and the cells of the row that starts there."""

HEADER_WITHIN = 100
_FOOTER_WITHIN = 200
_BATCH = 5_000  # Rows held as Python objects at a time.

_NUMBER = re.compile(r"[+-]?\d[\d.,' ]*")
_RULE = re.compile(r"[_=-]{3}")
_REMARK = re.compile(
    rf"[#*©]|{_RULE.pattern}|\(?\d\) |\(?[\d., ]+ (rows?|records?)\b"
    r"|(sources?|notes?|quelle|fonte|fuente|bron|stand|last update)\s*:",
    re.IGNORECASE,
)
_OTHERWISE_DELIMITED = re.compile(r"[;,|\t][\d.]+$")


def key(name: object) -> str:
    """A column's name without its case and stray spaces."""
    return " ".join(str(name).split()).casefold()


def filled(cells: Sequence[Any]) -> list[str]:
    """The cells that are not blank, as text."""
    return [text for cell in cells if (text := str(cell).strip())]


def matches(cells: Sequence[Any], columns: Sequence[str]) -> int:
    """How many of the columns a row names."""
    return len(set(map(key, cells)) & set(map(key, columns)))


def find_header(
    rows: Iterator[Row], columns: Sequence[str], name: str
) -> tuple[Row, Iterator[Row]]:
    """The header, and the rows after it."""
    top = [row for row in islice(rows, HEADER_WITHIN) if filled(row[1])]
    if not top:
        raise InputError(f"{name} is empty. It needs a header and rows of data.")
    counts = Counter(count for _, cells in top if (count := len(filled(cells))) > 1)
    usual = max(counts, key=lambda count: (counts[count], count), default=1)

    def merit(row: Row) -> tuple[int, bool, bool]:
        texts = filled(row[1])
        # The corner above the row labels is often blank.
        corner = [str(cell).strip() for cell in row[1]].index(texts[0]) if len(texts) > 1 else 0
        return matches(row[1], columns), not _REMARK.match(texts[0]), len(texts) + corner >= usual

    tiers = _tiers(top, top.index(max(top, key=merit)))
    rest = (row for row in top if row[0] > tiers[-1][0])
    return (tiers[0][0], _merge([cells for _, cells in tiers])), chain(rest, rows)


def _tiers(top: list[Row], place: int) -> list[Row]:
    """The rows of a header that spans several, as merged cells leave it."""

    def continues(above: Row, below: Row) -> bool:
        return (
            below[0] == above[0] + 1
            and len(below[1]) == len(above[1])
            and not filled(below[1][:1])
            and not any(map(_NUMBER.fullmatch, filled(below[1])))
        )

    first = last = place
    while first and continues(top[first - 1], top[first]) and len(filled(top[first - 1][1])) > 1:
        first -= 1
    while last + 1 < len(top) and continues(top[last], top[last + 1]):
        last += 1
    tiers = top[first : last + 1]
    has_gaps = any(
        filled(column) and not filled(column[:1])
        for column in zip(*(cells for _, cells in tiers), strict=True)
    )
    return tiers if has_gaps else [top[place]]


def _merge(tiers: list[Sequence[Any]]) -> Sequence[Any]:
    """Name each column from the tier with the most distinct names; of equals, the lower."""
    ranked = sorted(tiers, key=lambda cells: len(set(filled(cells))))[::-1]
    columns = zip(*ranked, strict=True)
    return tuple(next((cell for cell in column if filled([cell])), "") for column in columns)


def read_body(
    header: Row, rows: Iterator[Row], name: str, dtype: Any
) -> tuple[pd.DataFrame, list[Row]]:
    """The data, indexed by line and with numbered columns, and the footer's rows."""
    batches = []
    pending: list[Row] = []
    while batch := list(islice(rows, _BATCH)):
        if pending:
            batches.append(_frame(pending[:-_FOOTER_WITHIN], header, name, dtype))
        pending = pending[-_FOOTER_WITHIN:] + batch
    pending = [row for row in pending if filled(row[1])]
    end = _footer_start(pending, header)
    batches.append(_frame(pending[:end], header, name, dtype))
    return pd.concat(batches), pending[end:]


def _frame(rows: list[Row], header: Row, name: str, dtype: Any) -> pd.DataFrame:
    names = header[1]
    width = max(place for place, cell in enumerate(names, start=1) if str(cell).strip())
    lines, data = [], []
    for line, cells in rows:
        if len(cells) != width or cells == names or not str(cells[0]).strip():
            if cells == names or not filled(cells) or _is_comment(cells, width):
                continue
            if len(cells) < width or filled(cells[len(names) if dtype is object else width :]):
                raise InputError(
                    f"{name}, line {line} has {len(cells)} cells, but the header on line "
                    f"{header[0]} has {width}: {list(cells[:12])}. Complete or delete the row, "
                    "and put quotes around any value that holds the separator."
                )
            cells = cells[:width]
        lines.append(line)
        data.append(cells)
    index = pd.Index(lines, dtype="int64", name="line")
    return pd.DataFrame(data, index=index, columns=range(width), dtype=object).astype(dtype)


def _is_comment(cells: Sequence[Any], width: int) -> bool:
    return len(cells) < width and cells[0].startswith("#")


def _footer_start(rows: list[Row], header: Row) -> int:
    """Where the closing remarks begin. Whatever could be a damaged row of data is not one."""
    width = len(filled(header[1]))
    start = len(rows)
    for place in reversed(range(len(rows))):
        line, cells = rows[place]
        texts = filled(cells)
        set_apart = line > (rows[place - 1] if place else header)[0] + 1
        if _is_remark(texts, width, set_apart):
            if set_apart or start == place + 1 or _RULE.match(texts[0]):
                start = place
        elif len(texts) >= min(width, 3) or any(map(_NUMBER.fullmatch, texts[1:])):
            break  # Short rows without figures may still be a key to the symbols.
    return start


def _is_remark(texts: list[str], width: int, set_apart: bool) -> bool:
    first = texts[0]
    if _REMARK.match(first):
        has_figures = any(map(_NUMBER.fullmatch, texts[1:]))
        return ":" in first or (len(texts) < max(width, 2) and not has_figures)
    if len(texts) > 1 or width == 1 or _OTHERWISE_DELIMITED.search(first):
        return False
    words = [word for word in first.split() if not _NUMBER.fullmatch(word)]
    return first.endswith(":") or ": " in first or len(words) >= (2 if set_apart else 4)
