"""From the bytes of a user's file to text with one kind of line end."""

import codecs

_OTHER_FORMATS = {
    b"PK\x03\x04": "a ZIP archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"MATLAB ": "a MATLAB file",
    b"SQLite format": "a SQLite database",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
}


def other_format(raw: bytes) -> str | None:
    """What a file is, if it is a well-known thing other than text."""
    found = next((name for mark, name in _OTHER_FORMATS.items() if raw.startswith(mark)), None)
    return found if b"\0" in raw[:1024] else None


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Follow a byte-order mark, or else `encoding`, or else read UTF-8. Raises UnicodeDecodeError."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.startswith(codecs.BOM_UTF8):
        encoding = "utf-8-sig"
    elif encoding is None and raw[:2].count(0) == 1:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding or "utf-8")
    if "\r" in text:  # Python's csv module writes CR CR LF on Windows, unless told not to
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def line_of(error: UnicodeDecodeError) -> int:
    return error.object.count(b"\n", 0, error.start) + 1
