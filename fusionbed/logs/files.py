"""Reading a CSV or JSON file, as it was saved, into a sheet."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..errors import InputError
from ..scenario.decoding import decode, line_of, other_format
from ..scenario.limits import MAX_LOG_BYTES
from ..scenario.readings import Readings
from .layout import COMMENT, Layout, find_layout, is_value
from .sheet import Sheet

OBJECT = "{...}"
"""The cell of a JSON key that holds an object. The object's own keys are columns too, as in `rx.snr`."""

_LAYOUT_HINT = (
    ". If its commas are decimal marks, or the header is another line, "
    "set readings.separator or readings.header_line (0 for none)"
)
_HEAD_LINES = 400
_MOST_JSON_COLUMNS = 1000
_FOOTER = re.compile(r"(grand )?(totals?|sum|mean|average|avg|min|max|count|end)\b", re.IGNORECASE)


def read_sheet(path: Path, settings: Readings | None, wanted: Collection[str] = ()) -> Sheet:
    """`wanted` are the names of the columns that will be asked for, as far as they are known.

    A trace has no `settings`, so its messages suggest none.
    """
    text, remarks = _text(path, settings)
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson") or re.match(r'\s*(\{\s*"|\[\s*[{\[])', text):
        sheet = _from_json(text)
    else:
        lines = pl.Series("text", [text]).str.split("\n").explode().to_frame().with_row_index("line", 1)
        del text
        sheet = _from_lines(lines, settings, wanted)
    sheet.remarks[:0] = remarks
    if not len(sheet):
        raise InputError("has no rows of data")
    return sheet


def _text(path: Path, settings: Readings | None) -> tuple[str, list[str]]:
    encoding = settings.encoding if settings else None
    try:
        if not path.is_file():
            raise InputError(f"is not a file in {path.absolute().parent}")
        if path.stat().st_size > MAX_LOG_BYTES:
            raise InputError(f"is larger than the limit of {MAX_LOG_BYTES // 2**30} GiB")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if kind := other_format(raw):
        raise InputError(f"is {kind}, not text; save it as CSV")
    remarks = []
    try:
        text = decode(raw, encoding)
    except UnicodeDecodeError as error:
        if encoding is not None or error.encoding != "utf-8":
            raise InputError(f"is not {error.encoding} text (line {line_of(error)})") from None
        # Numbers and dates are the same in every such code page, so only names can come out wrong.
        stray = raw.decode("utf-8-sig", "surrogateescape")
        western = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
        text = decode(stray.translate(western).encode())
        cure = "set readings.encoding" if settings else "save it as UTF-8"
        remarks.append(
            f"Line {line_of(error)} is not UTF-8, and was read as Windows-1252; if names look wrong, {cure}"
        )
    text = text.rstrip("\0\x1a")  # what a logger that lost power, or DOS, leaves at the end
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"is not text: line {line} holds a zero byte")
    if not text or text.isspace():
        raise InputError("is empty")
    return text, remarks


def _from_lines(lines: pl.DataFrame, given: Readings | None, wanted: Collection[str]) -> Sheet:
    text, settings = pl.col("text"), given or Readings(file="-")
    layout = find_layout(
        lines["text"].head(_HEAD_LINES + (settings.header_line or 0)).to_list(),
        separator=settings.separator,
        header_line=settings.header_line,
        wanted=wanted,
        missing=settings.missing,
    )
    skipped = Counter({"above the table": layout.first - (layout.header is not None)})
    unwanted = {"comment": text.str.contains(COMMENT) & ~text.str.contains(r"^#[A-Z/0]+[!?]")}
    if layout.header is not None:
        unwanted["repeated header"] = text.str.strip_chars("\ufeff") == lines["text"][layout.header]
    if len(layout.names) > 1:  # in a single column, a blank line is an empty cell
        unwanted["blank"] = text.str.strip_chars(" " if layout.separator == "\t" else None) == ""
    lines = lines.slice(layout.first, max(0, len(lines) - layout.first - (lines["text"][-1] == "")))
    for reason, test in unwanted.items():
        before, lines = len(lines), lines.filter(~test)
        skipped[reason] += before - len(lines)
    if lines.is_empty():
        raise InputError("has no rows of data")
    sheet = _cells(lines, layout, _LAYOUT_HINT if given else "")
    sheet.skipped = skipped + sheet.skipped
    _drop_footer(sheet)
    return sheet


def _cells(lines: pl.DataFrame, layout: Layout, hint: str) -> Sheet:
    separator, width, text = layout.separator, len(layout.names), pl.col("text")
    if separator == " ":
        lines = lines.with_columns(text.str.strip_chars().str.replace_all(r"[ \t]+", " "))
    mark = f"\\x{ord(separator):02x}"
    cell = f'(?:"(?:[^"]|"")*"|[^"{mark}]*)'
    regular = f"^{cell}(?:{mark}{cell})*$"
    if not lines.filter(text.str.contains('"', literal=True))["text"].str.contains(regular).all():
        lines = _requoted(lines, separator)
    # Under a header of our own with room to spare, a row with too many cells shows itself.
    header = separator.join(f"c{column}" for column in range(width + 2))
    body = f"{header}\n".encode() + (lines["text"] + separator).str.join("\n").cast(pl.Binary).item()
    cells = pl.read_csv(body, separator=separator, infer_schema=False, truncate_ragged_lines=True)
    cells = cells.select(pl.all().fill_null("").str.strip_chars())
    sheet = Sheet(layout.names, cells[:, :width], lines["line"].to_numpy().astype(np.int64))
    extra = ((cells[:, width] != "") | (cells[:, width + 1] != "")).to_numpy()
    if extra.any():
        row = int(extra.argmax())
        expected = "other rows have" if layout.header is None else f"line {layout.header + 1} names"
        raise InputError(
            f"{sheet.place(row)} has more than the {width} cell(s) that {expected}: "
            f"{lines['text'][row]!r:.70}{hint}"
        )
    if separator == " " and width > 1:  # nothing tells which of a short row's cells is the absent one
        sheet.skip((sheet[width - 1] == "").to_numpy(), "with too few cells")
    return sheet


def _requoted(lines: pl.DataFrame, separator: str) -> pl.DataFrame:
    """One row to a line, where a quoted cell spans lines or a quote stands inside a cell."""
    numbers = lines["line"].to_list()
    reader = csv.reader(lines["text"], delimiter=separator, skipinitialspace=True, strict=True)
    rewritten, starts, done = io.StringIO(), [], 0
    writer = csv.writer(rewritten, delimiter=separator, lineterminator="\n")
    try:
        for row in reader:
            writer.writerow(row)
            starts.append(numbers[done])
            done = reader.line_num
    except csv.Error:
        raise InputError(f"line {numbers[done]} opens a quote that does not close with its cell") from None
    return pl.DataFrame({"line": starts, "text": rewritten.getvalue().split("\n")[:-1]})


def _drop_footer(sheet: Sheet) -> None:
    """Empty rows and totals below the table."""
    filled = np.flatnonzero(~sheet.empty_rows())
    kept = len(filled)
    while kept:
        row = int(filled[kept - 1])
        cells = sheet.cells.row(row)
        labels = [(at, cell) for at, cell in enumerate(cells) if _FOOTER.match(cell)]
        # A label leads its row or stands among values; the same word in a column of remarks is none.
        labels = [(at, cell) for at, cell in labels if not any(cells[:at]) or is_value(sheet[at][0])]
        if not any((sheet[at] == cell).sum() == 1 for at, cell in labels):
            break
        kept -= 1
    sheet.skip(np.arange(len(sheet)) > (filled[kept - 1] if kept else -1), "below the table")


def _from_json(text: str) -> Sheet:
    records = _records(text)
    columns: dict[str, list[str]] = {}
    try:
        for row, record in enumerate(records):
            for name, cell in _flattened(record, ""):
                if name not in columns:
                    if len(columns) == _MOST_JSON_COLUMNS:
                        raise InputError(f"has records with more than {_MOST_JSON_COLUMNS} different keys")
                    columns[name] = [""] * len(records)
                columns[name][row] = cell
        cells = pl.DataFrame({f"c{at}": column for at, column in enumerate(columns.values())})
    except (RecursionError, UnicodeError) as error:
        raise InputError(f"is not valid JSON: {error}") from None
    if not columns:
        raise InputError("has no rows of data")
    return Sheet(list(columns), cells, np.arange(1, len(records) + 1), unit="record")


def _records(text: str) -> list[Any]:
    """A list, an object around one list or around columns of equal length, or one value after another."""
    decoder, values, space = json.JSONDecoder(parse_float=str, parse_int=str), [], re.compile(r"\s*")
    at = len(text) - len(text.lstrip())
    try:
        while at < len(text):
            value, at = decoder.raw_decode(text, at)
            values.append(value)
            at = gap.end() if (gap := space.match(text, at)) else at
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON: {error}") from None
    if len(values) > 1 or not isinstance(values[0], list | dict):
        return values
    whole = values[0]
    while isinstance(whole, dict) and len(whole) == 1 and isinstance(next(iter(whole.values())), dict):
        whole = next(iter(whole.values()))
    if isinstance(whole, list):
        return whole
    lists = {key: value for key, value in whole.items() if isinstance(value, list)}
    if len(set(map(len, lists.values()))) != 1:
        raise InputError("must hold one list of records or values, or lists of equal length")
    rows = list(zip(*lists.values(), strict=True))
    if len(lists) == 1 and any(isinstance(row[0], dict | list) for row in rows):
        return [row[0] for row in rows]
    return [dict(zip(lists, row, strict=True)) for row in rows]


def _flattened(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        if name and value:
            yield name, OBJECT
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, start=1):
            yield from _flattened(item, f"{name}.{key}" if name else str(key))
    elif value is not None:
        yield name, str(value).strip()
