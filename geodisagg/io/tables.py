"""Read a table from delimited text, a workbook, a Parquet file or a DataFrame."""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geodisagg.core.notes import Notes
from geodisagg.core.settings import describe
from geodisagg.errors import InputError, listing, suggestion
from geodisagg.io.cells import (
    NIL,
    all_match,
    as_codes,
    as_text,
    bare_figures,
    cell_text,
    doubtful_point,
    evident_marks,
    has_unquoted_number,
    key,
    lookalikes,
    parse_numbers,
    stored_as_number,
    unparsed_text,
)
from geodisagg.io.rows import (
    Row,
    filled,
    find_delimiter,
    find_header,
    read_body,
    read_text_body,
    text_rows,
)
from geodisagg.io.text import decode, read_bytes
from geodisagg.io.workbooks import choose_sheet, workbook_rows

_ReadBody = Callable[[Row, Iterator[Row], str], tuple[pd.DataFrame, list[Row]]]


@dataclass(frozen=True, eq=False)
class Table:
    """A table whose columns are read as text or as numbers on request.

    Every Series is indexed by the line in the file. The rows of a DataFrame or a Parquet file
    count from 1.
    """

    name: str
    """How messages refer to the table."""
    _cells: pd.DataFrame
    _decimal: str | None = None
    _unquoted_numbers: bool = False
    _assumptions: Sequence[str] = ()
    _footer: Sequence[Row] = ()
    _required: Sequence[str] = ()
    _tiers: Sequence[Sequence[Any]] = ()
    titles: Sequence[str] = ()
    """The text above the header, and a heading that spans all columns of figures."""

    def __len__(self) -> int:
        return len(self._cells)

    @property
    def columns(self) -> list[str]:
        """The columns that have a name, in the file's order."""
        return [column for column in self._cells.columns if column]

    @property
    def footer(self) -> list[str]:
        """The remarks below the data."""
        return [" ".join(filled(cells)) for _, cells in self._footer]

    def find(self, *candidates: str) -> str | None:
        """The first candidate that is a column, as the file spells it; case and spaces aside."""
        for candidate in candidates:
            alike = [name for name in self.columns if key(name) == key(candidate)]
            exact = [name for name in alike if name == candidate]
            if len(exact or alike) > 1:
                raise InputError(
                    f"{self.name} has several columns called '{candidate}'. Rename all but one."
                )
            if alike:
                return (exact or alike)[0]
        return None

    def require(self, column: str) -> str:
        """Like `find`, for a column that must exist."""
        found = self.find(column)
        if found is None:
            advice = suggestion(column, self.columns)
            raise InputError(f"{self.name} has no column '{column}'. {advice}")
        return found

    def heading(self, column: str) -> str:
        """A column's name, with all else that a header of several rows says of it."""
        name = self.require(column)
        place = list(self._cells.columns).index(name)
        texts = (cell_text(tier[place]) for tier in self._tiers)
        return " ".join([name, *(f"({text})" for text in texts if text and text != name)])

    def with_longer_header(self) -> "Table":
        """The table with its first row taken as part of the header."""
        tier = [self._cells.iloc[0].fillna("").tolist()]
        return replace(self, _cells=self._cells.iloc[1:], _tiers=[*self._tiers, *tier])

    def cell(self, column: str, line: int) -> str:
        """One cell as stripped text."""
        return as_codes(self._cells[self.require(column)].loc[[line]]).fillna("").iloc[0]

    def text(self, column: str) -> pd.Series:
        """A column as stripped text, NA where blank. Codes keep their leading zeros."""
        return as_codes(self._cells[self.require(column)])

    def numbers(self, column: str) -> pd.Series:
        """A column as floats: NaN where missing or suppressed, and 0 where a dash says nil."""
        cells = self._cells[self.require(column)]
        stored = stored_as_number(cells)
        values = pd.Series(np.nan, index=cells.index, name=cells.name)
        if stored.any():
            values[stored] = cells[stored].astype(float)
        written = self._parse(bare_figures(unparsed_text(cells)))
        values.loc[written.index] = written
        if (infinite := np.isinf(values)).any():
            raise self._fault(cells[infinite], "is not finite. Correct it, or leave it blank.")
        return values

    def coordinates(self, column: str) -> pd.Series:
        """Like `numbers`, but a dash is a missing value, not zero."""
        values = self.numbers(column)
        zeros = as_text(self._cells.loc[values == 0, self.require(column)])
        values.loc[zeros.index[zeros.isin(NIL)]] = np.nan
        return values

    def is_text(self, column: str) -> bool:
        """Whether a column holds words alone: no number, and no mark for nil or missing."""
        texts = self.text(column).dropna()
        figures = bare_figures(texts)
        return 0 < len(figures) == len(texts) and not figures.str.match(r"[+-]?[.,]?\d").any()

    def report(self, notes: Notes, stage: str) -> None:
        """Record what the reader assumed, what it took for a footer, and likely typing errors."""
        for assumption in self._assumptions:
            notes.warn(stage, assumption)
        for column in self._required:
            if groups := lookalikes(unparsed_text(self._cells[column])):
                pairs = (" and ".join(f"'{text}'" for text in group) for group in groups)
                notes.warn(
                    stage,
                    f"{self.name}, column '{column}' holds both {listing(pairs)}. "
                    "If they mean the same, spell them alike.",
                )
        if self._footer:
            line, cells = self._footer[0]
            start = filled(cells)[0][:60]
            notes.info(stage, f"{self.name}: skipped the footer from line {line} ('{start}').")

    def _parse(self, texts: pd.Series) -> pd.Series:
        if all_match(texts, "[0-9]+") or self._has_decimal_points(texts):
            return texts.astype("float64[pyarrow]").astype(float)
        readings = {mark: parse_numbers(texts, mark) for mark in ".,"}
        mark = self._decimal or self._decimal_mark(texts, readings["."], readings[","])
        if (unread := readings[mark].isna()).any():
            raise self._fault(
                texts[unread],
                f"is not a number with the decimal mark '{mark}'. "
                "Correct it, set `decimal`, or leave the cell blank if the figure is unknown.",
            )
        return readings[mark]

    def _has_decimal_points(self, texts: pd.Series) -> bool:
        """Whether the numbers are plain, and the point in some cannot part thousands."""
        may_part_thousands = r"-?[0-9]+(\.[0-9]{3})?"
        is_plain = self._decimal != "," and all_match(texts, r"-?[0-9]+(\.[0-9]+)?")
        return is_plain and not all_match(texts, may_part_thousands)

    def _decimal_mark(self, texts: pd.Series, with_point: pd.Series, with_comma: pd.Series) -> str:
        if evident_marks(with_point, with_comma):
            # If the column mixes both, the rarer spelling is the one to report.
            return "." if with_point.count() >= with_comma.count() else ","
        ambiguous = with_point.notna() & (with_point != with_comma)
        if not ambiguous.any():
            return "."
        marks = self._marks_in_all_columns()
        if len(marks) == 1:
            return marks.pop()
        # Where commas separate the cells, a bare point is decimal; a quoted comma may be either.
        if self._unquoted_numbers and not texts[ambiguous].str.contains(",").any():
            return "."
        raise self._fault(
            texts[ambiguous],
            f"could mean {with_point[ambiguous].iloc[0]:g} or {with_comma[ambiguous].iloc[0]:g}. "
            'Set decimal = "." for the first, or decimal = "," for the second.',
        )

    def _marks_in_all_columns(self) -> set[str]:
        marks = set()
        for _, cells in self._cells.items():
            texts = bare_figures(unparsed_text(cells))
            with_point, with_comma = (parse_numbers(texts, mark) for mark in ".,")
            if (with_point.notna() | with_comma.notna()).all():  # Otherwise these are codes.
                marks |= evident_marks(with_point, with_comma)
        return marks

    def _fault(self, cells: pd.Series, problem: str) -> InputError:
        others = f" See also line {listing(cells.index[1:], most=5)}." if len(cells) > 1 else ""
        return InputError(
            f"{self.name}, line {cells.index[0]}, column '{cells.name}': "
            f"'{cells.iloc[0]}' {problem}{others}"
        )


def read_table(
    source: Path | pd.DataFrame,
    columns: Sequence[str] = (),
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table, detecting its format, encoding, delimiter, header and footer.

    Parameters
    ----------
    source
        Delimited text, an Excel workbook or a Parquet file, gzipped, zipped or neither,
        or a DataFrame.
    columns
        Columns that must exist, whatever their case. They also tell the header from titles.
    sheet
        The worksheet. Needed only if several have the columns.
    decimal
        "." or ",". Needed only if the file leaves open what a number such as 1.234 means.
    encoding
        Needed only for text that is neither Unicode nor Western European.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"{describe(source)}: `decimal` must be '.' or ',', not '{decimal}'.")
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, describe(source), decimal)
    else:
        table = _from_file(source, columns, sheet, decimal, encoding)
    return replace(table, _required=[table.require(column) for column in columns])


def _from_file(
    path: Path, columns: Sequence[str], sheet: str | None, decimal: str | None, encoding: str | None
) -> Table:
    content, name = read_bytes(path), path.name
    if content.startswith(b"PK\x03\x04"):
        title, rows = choose_sheet(workbook_rows(content, name), sheet, columns, name)
        name = f"{name} (sheet '{title}')"
        table = _from_rows(iter(rows), columns, name, partial(read_body, dtype=object))
        return replace(table, _decimal=decimal)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PAR1"):
        import pyarrow.parquet as pq  # Slow to import, and most studies have no such file.

        try:
            frame = pd.read_parquet(io.BytesIO(content))
            pq.read_table(io.BytesIO(content)).validate(full=True)  # Its text may not be UTF-8.
        except Exception as error:  # Damaged metadata fails in any way within pyarrow and pandas.
            raise InputError(f"{name} is a damaged Parquet file. Use a fresh copy.") from error
        return _from_frame(frame, name, decimal)
    if b"\0\0\0\0" in content[:1000]:
        raise InputError(f"{name} is not a table. Use CSV, Excel (.xlsx) or Parquet.")
    text, assumption = decode(content, name, encoding)
    delimiter = find_delimiter(text, columns)
    read = partial(read_text_body, text=text, delimiter=delimiter)
    table = _from_rows(text_rows(text, delimiter, name), columns, name, read)
    unquoted = delimiter == "," and has_unquoted_number(text)
    assumptions = [assumption] if assumption else []
    if unquoted and decimal is None and (number := doubtful_point(text)):
        assumptions.append(
            f"{name}: the point in {number} is read as a decimal mark, since commas separate the "
            'cells. Set decimal = "." to confirm that, or decimal = "," if it marks thousands.'
        )
    return replace(table, _decimal=decimal, _unquoted_numbers=unquoted, _assumptions=assumptions)


def _from_rows(rows: Iterator[Row], columns: Sequence[str], name: str, read: _ReadBody) -> Table:
    header, rest = find_header(rows, columns, name)
    cells, footer = read(header.row, rest, name)
    cells.columns = [cell_text(cell) for cell in header.row[1][: cells.shape[1]]]
    spanning = [
        text for tier in header.tiers[:-1] if len(filled(tier)) <= 2 for text in filled(tier)
    ]
    titles = [*header.titles, *spanning]
    return Table(name, cells, _footer=footer, _tiers=header.tiers, titles=titles)


def _from_frame(frame: pd.DataFrame, name: str, decimal: str | None) -> Table:
    labels = [label for label in frame.index.names if label and label not in frame.columns]
    cells = pd.DataFrame(frame.reset_index(labels) if labels else frame)
    cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="line"))
    cells.columns = [cell_text(column) for column in cells.columns]
    return Table(name, cells[cells.notna().any(axis="columns")], decimal)
