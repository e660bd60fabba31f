"""The rows of an Excel workbook's sheets."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.cells import Merged, key
from geodisagg.io.rows import HEADER_WITHIN, Row, filled, matches

_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')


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
