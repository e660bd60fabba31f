"""Find the header, the data and the footer among the rows of a table."""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator, Reversible, Sequence
from itertools import chain, islice, takewhile
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from geodisagg.errors import InputError
from geodisagg.io.cells import MISSING, NIL, TEXT, as_label, key

_DELIMITERS = "\t;|,"  # A tie goes to the earlier: commas also occur in numbers and names.
_SAMPLE_CHARACTERS = 200_000
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)

Row = tuple[int, Sequence[Any]]
"""A line number, and the cells of the row that starts there."""


class Header(NamedTuple):
    """The columns' names, the rows that those were taken from, and the cells above them."""

    row: Row
    tiers: list[Sequence[Any]]
    titles: list[str]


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
_CLOSING = re.compile(
    r"(sources?|(foot)?not[ae]s?|quelle|fonte|fuente|bron|legend[ae]?|légende|leyenda|key|flags"
    r"|s[yíi]mbol\w*|zeichenerklärung|special values?)\s*(:|$)|[_=-]{3}",
    re.IGNORECASE,
)
_OTHERWISE_DELIMITED = re.compile(r"[;,|\t][\d.]+$")


# Text to rows


def find_delimiter(text: str, columns: Sequence[str]) -> str:
    """The delimiter that reveals the wanted columns, or else splits the lines most evenly."""
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1]
    sample = text[:_SAMPLE_CHARACTERS]

    def score(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(filter(filled, islice(_reader(sample, delimiter), HEADER_WITHIN)))
        except csv.Error:
            return 0, 0
        found = max((matches(cells, columns) for cells in rows), default=0)
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        return found, max(widths.values(), default=0)

    return max(_DELIMITERS, key=score)


def text_rows(text: str, delimiter: str, name: str, first_line: int = 1) -> Iterator[Row]:
    """The rows of delimited text, each with the line that it starts on."""
    reader = _reader(text, delimiter)
    line = first_line
    recent: deque[Sequence[str]] = deque(maxlen=_FOOTER_WITHIN)
    try:
        for cells in reader:
            # An open quote swallows the rows after it, and shows as a cell that holds them.
            if reader.line_num + first_line - 1 > line and _holds_rows(cells, delimiter):
                later = re.split(f"[\r\n{re.escape(delimiter)}]", "\n".join(cells))
                if _has_figures(filled(later)) or not _in_closing_notes(recent):
                    raise csv.Error
            recent.append(cells)
            yield line, tuple(cells)  # Unlike lists, these spare the garbage collector work.
            line = reader.line_num + first_line
    except csv.Error:
        raise InputError(
            f'{name}, line {line}: a quotation mark (") is not closed. Close or remove it.'
        ) from None


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _holds_rows(cells: list[str], delimiter: str) -> bool:
    later_lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(line.count(delimiter) >= max(len(cells) - 1, 1) for line in later_lines)


def _in_closing_notes(before: Reversible[Sequence[str]]) -> bool:
    """Whether the rows so far end in notes, whose prose may run over lines and hold commas."""
    for texts in filter(None, map(filled, reversed(before))):
        if _CLOSING.match(texts[0]) and len(texts) <= 2:
            return True
        if _has_figures(texts) or len(texts) > 2:
            break
    return False


# Rows to header, data and footer


def filled(cells: Sequence[Any]) -> list[str]:
    """The cells that are not blank, as text."""
    return [text for cell in cells if (text := str(cell).strip())]


def matches(cells: Sequence[Any], columns: Sequence[str]) -> int:
    """How many of the columns a row names."""
    return len(set(map(key, cells)) & set(map(key, columns)))


def find_header(
    rows: Iterator[Row], columns: Sequence[str], name: str
) -> tuple[Header, Iterator[Row]]:
    """The header, and the rows after it."""
    top = [row for row in islice(rows, HEADER_WITHIN) if filled(row[1])]
    if not top:
        raise InputError(f"{name} is empty. It needs a header and rows of data.")
    counts = Counter(count for _, cells in top if (count := len(filled(cells))) > 1)
    usual = max(counts, key=lambda count: (counts[count], count), default=1)

    def score(row: Row) -> tuple[int, bool, bool]:
        texts = filled(row[1])
        # The corner above the row labels is often blank.
        corner = [str(cell).strip() for cell in row[1]].index(texts[0]) if len(texts) > 1 else 0
        return matches(row[1], columns), not _REMARK.match(texts[0]), len(texts) + corner >= usual

    place = top.index(max(top, key=score))
    tiers = _under_one_stub(top, place, columns) or _tiers(top, place)
    rest = (row for row in top if row[0] > tiers[-1][0])
    titles = [text for line, cells in top if line < tiers[0][0] for text in filled(cells)]
    names = [cells for _, cells in tiers]
    return Header((tiers[0][0], _merge(names)), names, titles), chain(rest, rows)


def _under_one_stub(top: list[Row], place: int, columns: Sequence[str]) -> list[Row]:
    """The rows of a header that all name the column of zones, as SIDRA's year and crops do."""
    stub = top[place][1][0]
    tiers: list[Row] = []
    for line, cells in top[place:]:
        labels = tuple(map(as_label, cells))
        if not filled([stub]) or labels[0] != stub or not matches(labels, columns):
            break
        tiers.append((line, labels))
    if len(tiers) < 2:
        return []
    # Years above the crops must not name the columns, even where they tell them apart.
    named = [row for row in tiers[:-1] if not any(map(_NUMBER.fullmatch, filled(row[1])))]
    width = max(len(cells) for _, cells in tiers)
    return [(line, (*cells, *[""] * (width - len(cells)))) for line, cells in [*named, tiers[-1]]]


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


def read_text_body(
    header: Row, rows: Iterator[Row], name: str, text: str, delimiter: str
) -> tuple[pd.DataFrame, list[Row]]:
    """`read_body` for the rows of this text. Arrow reads the middle of a long and plain one."""
    start, stop = _middle(text)
    plain = _plain_cells(text[start:stop], delimiter, header[1]) if start < stop else None
    if plain is None:
        return read_body(header, rows, name, TEXT)
    first, after = HEADER_WITHIN + 1, HEADER_WITHIN + 1 + len(plain)
    plain.index = pd.RangeIndex(first, after, name="line")
    top = _frame(list(takewhile(lambda row: row[0] < first, rows)), header, name, TEXT)
    end, footer = read_body(header, text_rows(text[stop:], delimiter, name, after), name, TEXT)
    return pd.concat([top, plain, end]), footer


def _middle(text: str) -> tuple[int, int]:
    """The span between the lines of header and footer, if each row up to its end is one line."""
    start, stop = 0, len(text)
    for _ in range(HEADER_WITHIN):
        start = text.find("\n", start) + 1 or stop
    for _ in range(_BATCH + _FOOTER_WITHIN):
        if (stop := text.rfind("\n", start, stop)) < 0:
            return 0, 0
    if text.find('"', 0, stop) >= 0 or text.count("\r", 0, start) != text.count("\r\n", 0, start):
        return 0, 0
    return start, stop + 1


def _plain_cells(text: str, delimiter: str, names: Sequence[str]) -> pd.DataFrame | None:
    """The cells of lines that are all full rows of data, or else None."""
    columns = list(map(str, range(len(names))))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=columns, use_threads=False),
            arrow_csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.large_string())),
        )
    except ValueError:  # a row of another width, which `_frame` explains
        return None
    cells = pd.DataFrame(
        {k: pd.array(pc.ascii_ltrim(one, " "), dtype=TEXT) for k, one in enumerate(table.columns)}
    )
    is_data = cells[0].str.strip().ne("") & cells[0].ne(names[0])
    return cells if is_data.all() and names[-1].strip() and delimiter != " " else None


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
    return min(start, _legend_start(rows, header))


def _legend_start(rows: list[Row], header: Row) -> int:
    """Where a heading such as "Source:" or "Legend" has only prose and symbols after it."""
    width, start = len(filled(header[1])), len(rows)
    symbols_only = True
    for place in reversed(range(len(rows))):
        line, cells = rows[place]
        texts = filled(cells)
        if _has_figures(texts) or len(texts) > 2:
            break
        symbols_only &= len(texts) == 2 and (_is_mark(texts[0]) or texts[0] == "0")
        set_apart = place > 0 and line > rows[place - 1][0] + 1
        is_heading = _CLOSING.match(texts[0]) and (len(texts) < width or set_apart)
        if is_heading or (symbols_only and set_apart):
            start = place
    return start


def _has_figures(texts: Sequence[str]) -> bool:
    """Whether any cell after the first is a number, or a mark that stands for one."""
    return any(
        (_NUMBER.match(text) and len(text.split()) <= 3) or _is_mark(text) for text in texts[1:]
    )


def _is_mark(text: str) -> bool:
    return text in NIL or text.lower() in MISSING


def _is_remark(texts: list[str], width: int, set_apart: bool) -> bool:
    first = texts[0]
    if _REMARK.match(first):
        has_figures = any(map(_NUMBER.fullmatch, texts[1:]))
        return ":" in first or (len(texts) < max(width, 2) and not has_figures)
    if len(texts) > 1 or width == 1 or _OTHERWISE_DELIMITED.search(first):
        return False
    words = [word for word in first.split() if not _NUMBER.fullmatch(word)]
    return first.endswith(":") or ": " in first or len(words) >= (2 if set_apart else 4)
