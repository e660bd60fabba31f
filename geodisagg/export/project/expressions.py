"""QGIS expressions and map tips, in which users' names stay text."""

import html
from collections.abc import Mapping

from geodisagg.export.symbols import NOT_IN_XML


def column(field: str) -> str:
    return '"' + field.replace('"', '""') + '"'


def literal(text: object) -> str:
    """Text as an expression. ``%]`` is split, since it would end the expression in a map tip."""
    quoted = str(text).replace("\\", "\\\\").replace("'", "''").replace("%]", "%' || ']")
    return "'" + NOT_IN_XML.sub(lambda found: f"' || char({ord(found[0])}) || '", quoted) + "'"


def attribute(field: str) -> str:
    """A field's value, in a form that is safe in a map tip whatever its name."""
    return f"attribute({literal(field)})"


def lookup(key: str, values: Mapping[object, str]) -> str:
    """The expression listed under the value of ``key``. A map compares as text; ``=`` may not."""
    pairs = ", ".join(f"{literal(name)}, {value}" for name, value in values.items())
    return f"map_get(map({pairs}), to_string({key}))"


def percent(fraction: str) -> str:
    return f"format_number(100 * {fraction}, 1) || '%'"


def hectares(area: str) -> str:
    return f"format_number({area}, 0) || ' ha'"


def map_tip(rows: Mapping[str, str]) -> str:
    """HTML that shows the value of each expression beside its caption."""
    cells = []
    for caption, expression in rows.items():
        shown = html.escape(caption).replace("%", "&#37;")
        value = f"replace(to_string({expression}), array('&', '<'), array('&amp;', '&lt;'))"
        cells.append(f"<tr><td>{shown}</td><td><b>[% {value} %]</b></td></tr>")
    return f"<table>{''.join(cells)}</table>"
