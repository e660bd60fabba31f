"""The units that areas are published in."""

import re
import unicodedata

_HECTARES = {
    r"ha|hectares?|hektar|ettari": 1.0,
    r"kha": 1e3,
    r"km2|(sq|square)(km|kilomet(re|er)s?)": 100.0,
    r"m2|(sq|square)(m|met(re|er)s?)": 1e-4,
    r"ac|acres?": 0.40468564224,
}
_MULTIPLES = {"": 1.0, r"1?000s?|ths|thsd|thousands?(of)?": 1e3, r"1000000|mio|millions?(of)?": 1e6}


def hectares_in(unit: str) -> float | None:
    """The hectares in one `unit`, such as "km²" or "1000 ha", or None if it is not an area."""
    spelling = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", unit)).casefold()
    for base, hectares in _HECTARES.items():
        for prefix, multiple in _MULTIPLES.items():
            if re.fullmatch(f"({prefix})({base})", spelling):
                return multiple * hectares
    return None


def checked_unit(unit: str) -> str:
    """For settings: the unit, if it is one of area."""
    if hectares_in(unit) is None:
        raise ValueError(f"unknown unit '{unit}'. Use ha, 1000 ha, km2, m2 or acres.")
    return unit
