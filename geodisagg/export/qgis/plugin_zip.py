"""Pack the QGIS plug-in for "Install from ZIP"."""

import zipfile
from email.utils import getaddresses
from importlib.metadata import PackageMetadata, distribution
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
    """The same sources give the same bytes: no date, owner or order of files gets in."""
    if path.suffix.lower() != ".zip":
        raise InputError(f"{path} must end in .zip, which is what QGIS installs.")
    package = distribution("geodisagg")
    metadata = Template((SOURCE / "metadata.txt").read_text(encoding="utf-8"))
    texts = {
        "LICENSE": package.read_text("licenses/LICENSE") or "",
        "metadata.txt": metadata.substitute(contacts(package.metadata), version=__version__),
    }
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
            archive.writestr(entry, content)  # stored, as builds of zlib differ


def contacts(metadata: PackageMetadata) -> dict[str, str]:
    """What the QGIS plug-in repository asks for, as far as pyproject.toml gives it."""
    pairs = (entry.split(", ", 1) for entry in metadata.get_all("Project-URL") or [])
    urls = {label.lower(): url for label, url in pairs}
    authors = getaddresses(metadata.get_all("Author-email") or [])
    found = {
        "email": authors[0][1] if authors else "",
        "homepage": urls.get("homepage", ""),
        "repository": urls.get("repository", ""),
        "tracker": urls.get("issues", ""),
    }
    return {key: value.replace("%", "%%") for key, value in found.items()}  # as in any INI file
