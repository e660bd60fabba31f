"""Read a column's cells as text, whatever type the file gave them."""

import re
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd

from geodisagg.io.numbers import MISSING, TEXT

# The padding of fixed-width exports, and the invisible marks that come with pasted text.
_CLEANING = {**dict.fromkeys(map(ord, "\0\u00ad\u200b\u200e\u200f\ufeff")), 0xA0: " "}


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


def as_text(cells: pd.Series) -> pd.Series:
    """Cells as stripped text, NA where blank."""
    if cells.dtype == TEXT and not cells.str.contains("[^ -~]").any():  # Plain ASCII is quick.
        return cells.str.strip().replace("", pd.NA)
    codes, distinct = pd.factorize(cells)
    texts = pd.array([cell_text(cell) or None for cell in distinct.tolist()], dtype=TEXT)
    return pd.Series(texts.take(codes, allow_fill=True), index=cells.index, name=cells.name)


def as_codes(cells: pd.Series) -> pd.Series:
    """Like `as_text`, but a column of whole numbers that was saved as 12.0 reads 12."""
    texts = as_text(cells)
    if texts.dropna().str.fullmatch(r"[0-9]+\.0").all():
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
