"""Reading text files in any common encoding, and with any line ends."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from dphi_mpi.problem.status import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: float, limit: str) -> str:
    """A file's text with Unix line ends. `limit` names the size limit in the error for it."""
    try:
        with path.open("rb") as file:
            raw = bytearray()
            while len(raw) <= most_bytes and (more := file.read(1 << 20)):
                raw += more
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(raw) > most_bytes:
        raise InputError(f"the file is larger than {limit}")
    text = _decode(raw).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError("this is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode(raw: bytearray) -> str:
    """Decode by the byte order mark; without one, as UTF-16, UTF-8 or else Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    even, odd = raw[0:200:2], raw[1:200:2]
    if encoding is None and 2 * max(even.count(0), odd.count(0)) > len(even):
        encoding = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"the file is cut short, or is not the {encoding} it seems") from None
    # Keys and numbers are ASCII in every legacy code page, so a wrong guess here can change only
    # a comment, or give a file name that is then reported as missing.
    return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
