"""Split delimited text and worksheets into numbered rows of cells."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any
from zipfile import BadZipFile

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.layout import HEADER_WITHIN, Row, filled, key, matches

_DELIMITERS = "\t;|,"  # A tie goes to the earlier: commas also occur in numbers and names.
_SAMPLE_CHARACTERS = 200_000
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[\r\n]', re.IGNORECASE)


def find_delimiter(text: str, columns: Sequence[str]) -> str:
    """The delimiter that reveals the wanted columns, or else splits the lines most evenly."""
    if declared := _DECLARED_DELIMITER.match(text):
        return declared[1]
    sample = text[:_SAMPLE_CHARACTERS]

    def merit(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(filter(filled, islice(_reader(sample, delimiter), HEADER_WITHIN)))
        except csv.Error:
            return 0, 0
        found = max((matches(cells, columns) for cells in rows), default=0)
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        return found, max(widths.values(), default=0)

    return max(_DELIMITERS, key=merit)


def text_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    """The rows of delimited text, each with the line that it starts on."""
    reader = _reader(text, delimiter)
    line = 1
    try:
        for cells in reader:
            # An open quote swallows the rows after it, and shows as a cell that holds them.
            if reader.line_num > line and _holds_rows(cells, delimiter):
                raise csv.Error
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


def workbook_rows(content: bytes, name: str) -> dict[str, list[Row]]:
    """The rows of each worksheet that holds anything. Numbers stay numbers."""
    import openpyxl  # Slow to import, and most studies have no workbook.

    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
    except (BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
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
    return [(line, (*row, *[""] * (width - len(row)))) for line, row in enumerate(rows, start=1)]


def _cell_value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return f"{cell.value:0{len(cell.number_format)}d}"  # A code shown with leading zeros.
    return cell.value
