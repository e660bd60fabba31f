"""The QGIS plug-in. It runs in QGIS's Python, and calls the command in another environment.

So it imports only QGIS, the standard library and, by relative imports, itself. It keeps to
Python 3.9, and to what Qt 5 and Qt 6 share. ``geodisagg plugin`` packs this folder.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """QGIS calls this by name. Without a window, ``iface`` is None."""
    from .plugin import Plugin

    return Plugin(iface)
