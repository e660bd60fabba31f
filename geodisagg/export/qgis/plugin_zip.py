"""Pack the QGIS plug-in for "Install from ZIP"."""

import zipfile
from importlib.metadata import distribution
from pathlib import Path
from string import Template

from geodisagg import __version__
from geodisagg.errors import InputError
from geodisagg.io.atomic import replacing

SOURCE = Path(__file__).parents[2] / "qgis_plugin"
# QGIS imports a plug-in by its folder's name, and "geodisagg" would hide the package itself.
FOLDER = "geodisagg_qgis"
_PACKED = {".py", ".txt", ".svg", ".png", ".html", ".md"}


def write_plugin(path: Path) -> None:
    """The same sources give the same bytes, on any system and at any time."""
    if path.suffix.lower() != ".zip":
        raise InputError(f"{path} must end in .zip, which is what QGIS installs.")
    texts = {"LICENSE": distribution("geodisagg").read_text("licenses/LICENSE") or ""}
    metadata = Template((SOURCE / "metadata.txt").read_text(encoding="utf-8"))
    texts["metadata.txt"] = metadata.substitute(version=__version__)
    files = {
        file.relative_to(SOURCE).as_posix(): file.read_bytes()
        for file in SOURCE.rglob("*")
        if file.suffix in _PACKED
    }
    files |= {name: text.encode() for name, text in texts.items()}
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        for name, content in sorted(files.items()):
            entry = zipfile.ZipInfo(f"{FOLDER}/{name}")  # dated 1980
            entry.create_system, entry.external_attr = 3, 0o100644 << 16  # Unix, rw-r--r--
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
