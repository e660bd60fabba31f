"""From the bytes of a text file or workbook to its header, its data and its footer."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Iterator, Reversible, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io import formats
from geodisagg.io.cells import MISSING, NIL, Merged, as_label

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages look like in Windows-1252: symbols within words, or runs of accents.
_NOT_WESTERN = re.compile(r"\ufffd|[À-ÿ]{4}|[^\W\d][¡-¬®-³µ-¿×÷ƒ„…†‡ˆ‰‹˜™›][^\W\d]|[£¥][a-zà-ÿ]")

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
_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_OTHERWISE_DELIMITED = re.compile(r"[;,|\t][\d.]+$")


# Bytes to text


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped or is the one table in a zip archive."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        content = path.read_bytes()
        if content.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
            return _unzip(path)
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} cannot be read: {error}. Use a fresh copy.") from error


def _unzip(path: Path) -> bytes:
    tables = next(filter(None, (formats.zipped(path, kind) for kind in formats.ZIPPED_TABLES)), [])
    if len(tables) != 1:
        raise InputError(
            f"{path.name} holds {'several tables' if tables else 'no table'}: "
            f"{listing(tables or formats.zipped(path))}. Unpack it, and give the path of one table."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.read(tables[0])
    except RuntimeError as error:
        raise InputError(
            f"{path.name} is encrypted, or its compression is not supported. Unpack it first."
        ) from error


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str | None]:
    """The text of a file, and a remark if its encoding had to be assumed."""
    stated = _marked_encoding(content) or encoding
    try:
        return content.decode(stated or "utf-8").lstrip("\ufeff").rstrip("\x1a"), None
    except LookupError:
        raise InputError(
            f"{name}: the encoding '{encoding}' is unknown. Use a name such as 'utf-8' or 'cp1250'."
        ) from None
    except UnicodeDecodeError as error:
        if stated:
            line = content[: error.start].decode(stated, errors="replace").count("\n") + 1
            raise InputError(
                f"{name}, line {line} is not valid {stated}. "
                "Correct `encoding`, or save the file as UTF-8."
            ) from None
        return _decode_western(content, name)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:400]
    for encoding, high_bytes in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return None


def _decode_western(content: bytes, name: str) -> tuple[str, str]:
    text = content.decode("cp1252", errors="replace")
    remedy = "Set `encoding` (such as 'cp1250' or 'cp1251'), or save the file as UTF-8."
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{name}, line {line}: {odd[0]!r} is neither UTF-8 nor Western European text. {remedy}"
        )
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    return text, f"{name} is not UTF-8 and was read as Windows-1252. Is '{example}' wrong? {remedy}"


# Text and worksheets to rows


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


def text_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    """The rows of delimited text, each with the line that it starts on."""
    reader = _reader(text, delimiter)
    line = 1
    recent: deque[Sequence[str]] = deque(maxlen=_FOOTER_WITHIN)
    try:
        for cells in reader:
            # An open quote swallows the rows after it, and shows as a cell that holds them.
            if reader.line_num > line and _holds_rows(cells, delimiter):
                later = re.split(f"[\r\n{re.escape(delimiter)}]", "\n".join(cells))
                if _has_figures(filled(later)) or not _in_closing_notes(recent):
                    raise csv.Error
            recent.append(cells)
            yield line, tuple(cells)  # Unlike lists, these spare the garbage collector work.
            line = reader.line_num + 1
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


def workbook_rows(content: bytes, name: str) -> dict[str, list[Row]]:
    """The rows of each worksheet that holds anything. Numbers stay numbers."""
    import openpyxl  # Slow to import, and most studies have no workbook.

    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
    except Exception as error:  # A damaged part fails in any way within openpyxl.
        raise InputError(
            f"{name} is not a readable Excel workbook. Unpack it, or save it as .xlsx or CSV."
        ) from error
    return {title: rows for title, rows in sheets.items() if any(filled(row) for _, row in rows)}


def choose_sheet(
    sheets: dict[str, list[Row]], wanted: str | None, columns: Sequence[str], name: str
) -> tuple[str, list[Row]]:
    """The title and rows of the sheet that is wanted, or else of the one that has the columns."""
    if not sheets:
        raise InputError(f"{name} is empty. It needs a header and rows of data.")
    if wanted is not None:
        titles = [title for title in sheets if key(title) == key(wanted)]
        if not titles:
            raise InputError(f"{name} has no sheet '{wanted}'. {suggestion(wanted, sheets)}")
    else:
        found = {
            title: max(matches(cells, columns) for _, cells in rows[:HEADER_WITHIN])
            for title, rows in sheets.items()
        }
        titles = [title for title in sheets if found[title] == max(found.values())]
    if len(titles) > 1:
        raise InputError(f"{name} has several sheets. Set `sheet` to one of: {listing(titles)}.")
    return titles[0], sheets[titles[0]]


def _sheet_rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs state too small an extent.
    rows = [[_cell_value(cell) for cell in row] for row in sheet.iter_rows()]
    width = max(map(len, rows), default=0)
    rows = [[*row, *[""] * (width - len(row))] for row in rows]
    for column, top, _, bottom in _merged_ranges(sheet):
        if column <= width:
            for row in rows[top:bottom]:
                row[column - 1] = Merged.below(rows[top - 1][column - 1])
    return [(line, tuple(row)) for line, row in enumerate(rows, start=1)]


def _merged_ranges(sheet: Any) -> list[tuple[int, int, int, int]]:
    """openpyxl tells them only if it holds the whole workbook, which is slow for a large one."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        return [range_boundaries(cells.decode()) for cells in _MERGED_RANGE.findall(source.read())]


def _cell_value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return f"{cell.value:0{len(cell.number_format)}d}"  # A code shown with leading zeros.
    return cell.value


# Rows to header, data and footer


def key(name: object) -> str:
    """A column's name without its case, its stray spaces and the way its accents are stored."""
    return unicodedata.normalize("NFC", " ".join(str(name).split()).casefold())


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
