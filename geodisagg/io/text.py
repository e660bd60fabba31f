"""From a file to its bytes, and from those to text."""

import codecs
import gzip
import re
import zipfile
import zlib
from pathlib import Path

from geodisagg.errors import InputError, listing
from geodisagg.io import formats

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages look like in Windows-1252: symbols within words, or runs of accents.
_NOT_WESTERN = re.compile(r"\ufffd|[À-ÿ]{4}|[^\W\d][¡-¬®-³µ-¿×÷ƒ„…†‡ˆ‰‹˜™›][^\W\d]|[£¥][a-zà-ÿ]")


def read_bytes(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped or is the one table in a zip archive."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        content = path.read_bytes()
        if content.startswith(b"PK\x03\x04") and path.suffix.lower() == ".zip":
            return _unzip(path)
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} cannot be read: {error}. Use a fresh copy.") from error


def _unzip(path: Path) -> bytes:
    tables = next(filter(None, (formats.zipped(path, kind) for kind in formats.ZIPPED_TABLES)), [])
    if len(tables) != 1:
        raise InputError(
            f"{path.name} holds {'several tables' if tables else 'no table'}: "
            f"{listing(tables or formats.zipped(path))}. Unpack it, and give the path of one table."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.read(tables[0])
    except RuntimeError as error:
        raise InputError(
            f"{path.name} is encrypted, or its compression is not supported. Unpack it first."
        ) from error


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str | None]:
    """The text of a file, and a remark if its encoding had to be assumed."""
    stated = _marked_encoding(content) or encoding
    try:
        return content.decode(stated or "utf-8").lstrip("\ufeff").rstrip("\x1a"), None
    except LookupError:
        raise InputError(
            f"{name}: the encoding '{encoding}' is unknown. Use a name such as 'utf-8' or 'cp1250'."
        ) from None
    except UnicodeDecodeError as error:
        if stated:
            line = content[: error.start].decode(stated, errors="replace").count("\n") + 1
            raise InputError(
                f"{name}, line {line} is not valid {stated}. "
                "Correct `encoding`, or save the file as UTF-8."
            ) from None
        return _decode_western(content, name)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:400]
    for encoding, high_bytes in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return None


def _decode_western(content: bytes, name: str) -> tuple[str, str]:
    text = content.decode("cp1252", errors="replace")
    remedy = "Set `encoding` (such as 'cp1250' or 'cp1251'), or save the file as UTF-8."
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{name}, line {line}: {odd[0]!r} is neither UTF-8 nor Western European text. {remedy}"
        )
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    return text, f"{name} is not UTF-8 and was read as Windows-1252. Is '{example}' wrong? {remedy}"
