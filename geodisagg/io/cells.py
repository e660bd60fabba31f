"""Read cells as text or as numbers, whatever type the file gave them."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# The padding of fixed-width exports, and the invisible marks that come with pasted text.
_CLEANING = {**dict.fromkeys(map(ord, "\0\u00ad\u200b\u200e\u200f\ufeff")), 0xA0: " "}

TEXT = pd.StringDtype("pyarrow")

MISSING = frozenset(
    {":", ".", "..", "...", "…", "x", "/", "*", "c", "na", "n/a", "n.a.", "n.d.", "#n/a"}
    | {"nan", "null", "none", "<na>"}
    | {"(d)", "(na)", "(s)", "(x)"}
)
"""What publishers write for a figure that is unknown or suppressed, in lower case."""

NIL = frozenset([*"-–—", "(Z)"])
"""What publishers write for nothing, or for less than half of the last digit."""

_SPACES = " \u00a0\u202f\u2009"
_EUROSTAT_FLAGS = r"^(:|.*[0-9] )\s*[bcdefnprsuz]{1,3}$"
_PLAIN = r"[+-]?[0-9]+(\.[0-9]+)?"


class Merged(str):
    """A cell that is merged with the one above: blank as a figure, and that cell as a label."""

    above: object

    @classmethod
    def below(cls, above: object) -> "Merged":
        cell = cls()
        cell.above = above
        return cell


def as_label(cell: object) -> object:
    """What a cell shows, be it merged with those above."""
    return cell.above if isinstance(cell, Merged) else cell


def stored_as_number(cells: pd.Series) -> pd.Series:
    """Which cells the file holds as numbers, so that no decimal mark is in doubt."""
    if cells.dtype == object:
        return cells.map(pd.api.types.is_number).astype(bool)
    return cells.notna() & pd.api.types.is_numeric_dtype(cells)


def cell_text(cell: object) -> str:
    """One cell as stripped text; a whole number has no decimal point."""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    return unicodedata.normalize("NFC", str(cell)).translate(_CLEANING).strip()


def key(name: object) -> str:
    """A column's name without its case, its stray spaces and the way its accents are stored."""
    return unicodedata.normalize("NFC", " ".join(str(name).split()).casefold())


def without_accents(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


def all_match(texts: pd.Series, pattern: str) -> bool:
    """Whether every text that is not NA matches whole. Through pandas, this takes far longer."""
    matches = pc.match_substring_regex(pa.array(texts.array), f"^(?:{pattern})$")
    return pc.all(matches, min_count=0).as_py()


def as_text(cells: pd.Series) -> pd.Series:
    """A table's column or a vector field as stripped text, NA where blank."""
    if cells.dtype == TEXT and all_match(cells, "[!-~]([ -~]*[!-~])?"):  # Most cells are clean.
        return cells.copy()
    if cells.dtype == TEXT and all_match(cells, "[ -~]*"):
        return cells.str.strip().replace("", pd.NA)
    codes, distinct = pd.factorize(cells)
    texts = pd.array([cell_text(cell) or None for cell in distinct.tolist()], dtype=TEXT)
    return pd.Series(texts.take(codes, allow_fill=True), index=cells.index, name=cells.name)


def unparsed_text(cells: pd.Series) -> pd.Series:
    """`as_text` of the cells that the file does not hold as numbers."""
    return as_text(cells if cells.dtype == TEXT else cells[~stored_as_number(cells)])


def as_codes(cells: pd.Series) -> pd.Series:
    """Like `as_text`, but a column of whole numbers that was saved as 12.0 reads 12."""
    if cells.dtype == object:
        cells = pd.Series([as_label(cell) for cell in cells], cells.index, object, cells.name)
    texts = as_text(cells)
    if all_match(texts, r"[0-9]+\.0"):
        return texts.str.removesuffix(".0")
    return texts


def lookalikes(texts: pd.Series) -> list[list[str]]:
    """Groups of words that differ only in case, width, spacing or a final full stop."""
    groups = defaultdict(list)
    for text in texts[texts.str.contains("[^0-9.,+ -]", na=False)].unique():
        if text.lower() not in MISSING:
            plain = unicodedata.normalize("NFKC", text).casefold()
            groups[re.sub(r"\s+|\.$", "", plain)].append(text)
    return [group for group in groups.values() if len(group) > 1]


def parse_numbers(texts: pd.Series, decimal: str) -> pd.Series:
    """Floats for the texts that are numbers with this decimal mark, and NaN for all others."""
    grouping = ("," if decimal == "." else ".") + _SPACES + "'’"
    mark, separator = f"[{decimal}]", f"[{grouping}]"
    thousands = rf"[1-9][0-9]{{0,2}}({separator}[0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?({separator}[0-9]{{2}})+{separator}[0-9]{{3}}"
    unsigned = rf"([0-9]+|{thousands}|{lakhs})({mark}[0-9]*)?|{mark}[0-9]+"
    valid = texts.str.fullmatch(rf"[+-]?({unsigned})([eE][+-]?[0-9]+)?")
    digits = texts.where(valid.fillna(False)).str.replace(f"[{grouping}+]", "", regex=True)
    values = digits.str.replace(",", ".").astype("float64[pyarrow]")
    return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), index=texts.index)


def bare_figures(texts: pd.Series) -> pd.Series:
    """The texts to parse as numbers: blanks, missing marks and flags removed, and nil as 0."""
    texts = texts.dropna()
    if all_match(texts, _PLAIN):
        return texts
    texts = texts.str.replace(_EUROSTAT_FLAGS, r"\1", regex=True).str.strip()
    texts = texts[~texts.str.lower().isin(MISSING)]
    return texts.mask(texts.isin(NIL), "0").str.replace("−", "-")


def evident_marks(with_point: pd.Series, with_comma: pd.Series) -> set[str]:
    """The decimal marks that some number needs, given how each reads with either."""
    needs = {
        ".": with_point.notna() & with_comma.isna(),
        ",": with_comma.notna() & with_point.isna(),
    }
    return {mark for mark, needed in needs.items() if needed.any()}


def has_unquoted_number(text: str) -> bool:
    """Whether comma-separated text writes any number without quotes."""
    outside_quotes = re.sub(r'"[^"]*"', '""', text[:100_000])
    return bool(_find_cell(r"\d[\d.]*", outside_quotes))


def doubtful_point(text: str) -> str | None:
    """A number like 1.234 in comma-separated text where no other number shows the decimal mark."""
    if not re.search(r"\.\d{3}", text):  # far quicker than the searches for whole cells
        return None
    decimals = r"(0|\d{4,})\.\d+|\d*\.(\d\d?|\d{4,})"
    grouped_or_quoted = r'\d{1,3}(\.\d{3}){2,}|"[\d.]+,[\d.,]+"'
    if _find_cell(f"{decimals}|{grouped_or_quoted}", text):
        return None
    return _find_cell(r"[1-9]\d{0,2}\.\d{3}", text)


def _find_cell(number: str, text: str) -> str | None:
    found = re.search(rf"(?m)(?:^|,) *-?({number})(?: [a-z]{{1,3}})? *(?:,|\r|$)", text)
    return found[1] if found else None
