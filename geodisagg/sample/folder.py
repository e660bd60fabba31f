"""Put the sample's files into a folder without overwriting anyone's work."""

import hashlib
import shutil
from pathlib import Path

from geodisagg.errors import InputError, OutputError, listing

CHECKSUMS = "checksums.txt"
HEADER = "# Files written by geodisagg sample, which overwrites them only while they are unchanged."


def deliver(source: Path, folder: Path) -> None:
    """Copy the files of ``source`` into ``folder``, and record their checksums there."""
    files = sorted(source.iterdir())
    try:
        _refuse_to_overwrite(folder, [file.name for file in files])
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            shutil.copyfile(file, folder / file.name)
        lines = [HEADER, *map(_checksum_line, files), ""]
        (folder / CHECKSUMS).write_text("\n".join(lines), encoding="utf-8", newline="\n")
    except OSError as error:
        raise OutputError(
            f"Cannot write the sample to {folder}: {error.strerror}. Choose another folder."
        ) from error


def _refuse_to_overwrite(folder: Path, names: list[str]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose a new or empty folder for the sample.")
    record = folder / CHECKSUMS
    written = record.read_text("utf-8", errors="replace").splitlines() if record.is_file() else []
    foreign = [
        name
        for name in names
        if (file := folder / name).exists()
        and not (file.is_file() and _checksum_line(file) in written)
    ]
    if record.exists() and HEADER not in written:
        foreign.insert(0, CHECKSUMS)
    if foreign:
        raise InputError(
            f"The sample would overwrite files in {folder} that it did not write, or that have "
            f"changed since: {listing(foreign)}. Move them, or choose a new or empty folder."
        )


def _checksum_line(file: Path) -> str:
    return f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}"
