"""Names that a GeoPackage can hold."""

import re
from collections.abc import Iterable

# SQL cannot hold some of these, and GDAL and QGIS do not quote the others everywhere.
UNSAFE = re.compile(r'["\x00-\x1f]')


def storable_names(wanted: Iterable[object], reserved: Iterable[str]) -> list[str]:
    """Names that differ from each other and from ``reserved`` even when case is ignored.

    A name is kept where it can be. Otherwise it is numbered: ``sand``, ``SAND_2``.
    """
    cleaned = [UNSAFE.sub("_", str(name)).strip() or "unnamed" for name in wanted]
    asked_for = {name.casefold() for name in cleaned}
    taken = {name.casefold() for name in reserved}
    names = []
    for stem in cleaned:
        name, number = stem, 1
        while name.casefold() in taken or (number > 1 and name.casefold() in asked_for):
            number += 1
            name = f"{stem}_{number}"
        taken.add(name.casefold())
        names.append(name)
    return names
