"""Reading a recorded link: which of its packets arrived."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.arrays import Bools, Floats
from ..model.channels import Trace
from ..scenario.limits import MAX_TRACE_PACKETS
from .files import OBJECT, read_sheet
from .grid import LATE_PACKETS, unwrapped
from .layout import MOMENT
from .numbers import blank, numbers
from .sheet import Sheet

_YES = r"(?i)^(?:1(?:[.,]0*)?(?:e\+?0+)?|true|yes)$"
_NO = r"(?i)^(?:0(?:[.,]0*)?(?:e\+?0+)?|false|no)$"
_LOST = re.compile(r"los[st]|drop|miss|fail|err|(?:^|[^a-z])(?:not|no)[^a-z]|^un[dr]", re.IGNORECASE)
_DELIVERED = re.compile(r"rec|rx|deliver|arriv|success|ack(?!et)|ok", re.IGNORECASE)
_SEQUENCE = re.compile(
    r"seq|f_?cnt|count|^(?:(?:packet|pkt|frame|msg)[ _]?)?(?:id|no|num\w*)$|^packet$", re.I
)
_USUAL_WRAPS = (2**8, 2**12, 2**16, 2**32)


class LinkTrace(NamedTuple):
    delivered: Bools
    notes: list[str]

    def pattern(self) -> str:
        return (self.delivered.astype(np.uint8) + ord("0")).tobytes().decode()


def burst_lengths(delivered: Bools) -> Floats:
    """The length of each run of lost packets."""
    edges = np.flatnonzero(np.diff(delivered, prepend=True, append=True))
    return np.asarray(edges[1::2] - edges[::2], dtype=float)


def read_trace(channel: Trace, folder: Path) -> LinkTrace:
    assert channel.file is not None
    wanted = [channel.column] if isinstance(channel.column, str) else []
    sheet = read_sheet(folder / channel.file, None, wanted)
    if sheet.unit == "line":
        sheet.skip(sheet.empty_rows(), "blank")
    if len(sheet) == 1 and not any(sheet.names):  # a vector saved as one row
        cells = sheet.cells.transpose().filter(sheet.cells.transpose().to_series() != "")
        sheet = Sheet([""], cells, np.arange(1, len(cells) + 1), unit="cell")
    holds: str | None = channel.holds or ("sequence" if channel.wrap or channel.stride else None)
    position = _column(sheet, holds) if channel.column is None else sheet.find(channel.column, "column")
    holds = holds or _holds(sheet, position)
    if holds == "sequence":
        delivered, merged = _from_sequence(sheet, position, channel)
    else:
        delivered, merged = _from_flags(sheet, position) == (holds == "delivered"), 0
    if len(delivered) > MAX_TRACE_PACKETS:
        raise InputError(f"has {len(delivered):,} packets; the limit is {MAX_TRACE_PACKETS:,}")
    bursts = burst_lengths(delivered)
    text = (
        f"{len(sheet):,} rows read, {sheet.skipped_text()}, {merged:,} merged; {sheet.label(position)} "
        f'holds "{holds}"; {delivered.sum():,} of {len(delivered):,} packets delivered '
        f"({delivered.mean():.1%})"
    )
    if len(bursts):
        text += f", mean loss burst {bursts.mean():.2f}, longest {bursts.max():.0f}"
    return LinkTrace(delivered, [text, *sheet.remarks])


def _is_flags(sheet: Sheet, position: int) -> bool:
    """Nearly all of it, so that a stray cell is reported as such and not taken for a sequence number."""
    cells = sheet[position].filter(~blank(sheet[position]))
    flags = cells.str.contains(_YES) | cells.str.contains(_NO)
    return len(cells) > 0 and (flags.all() or 2 * flags.sum() > len(cells) > 4)


def _is_object(sheet: Sheet, position: int) -> bool:
    return bool((sheet[position] == OBJECT).any())


def _column(sheet: Sheet, holds: str | None) -> int:
    """The one column that can be the trace, by its contents and its name."""
    filled = [at for at in range(len(sheet.names)) if not blank(sheet[at]).all()]
    if len(filled) == 1:
        return filled[0]
    flags = [at for at in filled if _is_flags(sheet, at) and "." not in sheet.names[at]]
    found = [at for at in flags if _LOST.search(sheet.names[at]) or _DELIVERED.search(sheet.names[at])]
    found += [at for at in filled if _is_object(sheet, at) and blank(sheet[at]).any()]
    found = [at for at in found if "." not in sheet.names[at]]
    counters = [at for at in filled if _SEQUENCE.search(sheet.names[at]) and sheet[at].n_unique() > 2]
    if holds == "sequence":
        found = counters
    elif not found and holds:
        found = flags
    elif not found:
        found = counters + [at for at in flags if sheet[at].n_unique() > 1]
    elif not holds and len(found) == 1:  # flags beside a counter with holes tell only of the packets logged
        found += [at for at in counters if "." not in sheet.names[at] and _has_holes(sheet, at)]
    if len(found) != 1:
        raise InputError(
            f"nothing tells which column is the trace; set column to one of {sheet.listing(found or filled)}"
        )
    return found[0]


def _has_holes(sheet: Sheet, position: int) -> bool:
    moves = sheet[position].cast(float, strict=False).diff().drop_nulls()
    return moves.filter(moves >= 0).n_unique() > 1


def _holds(sheet: Sheet, position: int) -> str:
    name = sheet.names[position]
    if _is_flags(sheet, position) or _is_object(sheet, position):
        return "lost" if _LOST.search(name) else "delivered"
    if _LOST.search(name) or (blank(sheet[position]).any() and not _SEQUENCE.search(name)):
        raise InputError(
            f'{sheet.label(position)} can be read in several ways; set holds to "sequence" for the numbers '
            'of the packets received, or to "delivered" or "lost" for a cell that is filled for those packets'
        )
    return "sequence"


def _from_flags(sheet: Sheet, position: int) -> Bools:
    """A column of 0 and 1; or any other column, which then says yes wherever it is filled."""
    cells, absent = sheet[position], blank(sheet[position])
    yes, no = cells.str.contains(_YES).to_numpy(), cells.str.contains(_NO).to_numpy()
    if absent.any() and not no.any() and not (yes.any() and _is_flags(sheet, position)):
        return ~absent
    if not _is_object(sheet, position):
        sheet.refuse(position, ~(yes | no), "is neither 0 nor 1")
        _refuse_if_newest_first(sheet)
        return np.asarray(yes)
    return ~absent


def _refuse_if_newest_first(sheet: Sheet) -> None:
    for position, name in enumerate(sheet.names):
        counter = sheet[position].cast(float, strict=False)
        ordered = counter if _SEQUENCE.search(name) else sheet[position]
        iso = MOMENT.fullmatch(sheet[position][0]) and sheet[position][0][:4].isdigit()
        if (
            (iso or ordered is counter)
            and len(sheet) > 2
            and (ordered[1:] < ordered[:-1]).fill_null(False).all()
        ):
            raise InputError(f"{sheet.label(position)} runs backwards; save the oldest packet first")


def _from_sequence(sheet: Sheet, position: int, channel: Trace) -> tuple[Bools, int]:
    """The packets from the first number received to the last, and how many rows were repeats."""
    values = numbers(sheet, position)
    absent = np.isnan(values)
    whole = (values >= 0) & (values == np.floor(values)) & (values < (channel.wrap or 2**53))
    below = f" below wrap = {channel.wrap}" if channel.wrap else ""
    sheet.refuse(position, ~absent & ~whole, f"is not a sequence number{below}")
    rows = np.flatnonzero(~absent)
    if not len(rows):
        raise InputError(f"{sheet.label(position)} holds no sequence numbers")
    if (np.diff(values[rows]) < 0).sum() > 9 * (np.diff(values[rows]) > 0).sum():
        rows = rows[::-1]
        sheet.remarks.append("The newest packet comes first, so the rows were read from the last")
    wrap = channel.wrap or _wrap(sheet, values, rows)
    rising = unwrapped(values[rows], wrap) if wrap else values[rows]
    received = np.unique(rising - rising.min()).astype(np.int64)
    common = int(np.gcd.reduce(received))
    stride = channel.stride or 1
    if channel.stride is None and common > 1 and len(received) > 10:
        raise InputError(
            f"the numbers in {sheet.label(position)} move in multiples of {common}; set stride = {common} "
            "if each packet adds that much, or stride = 1 if the numbers between were lost"
        )
    if common % stride:
        raise InputError(
            f"stride is {stride}, but the numbers in {sheet.label(position)} move by other amounts"
        )
    if received[-1] // stride >= MAX_TRACE_PACKETS:
        jump = sheet.place(rows[np.abs(np.diff(rising)).argmax() + 1])
        raise InputError(
            f"spans {received[-1] // stride + 1:,} packets, above the limit of {MAX_TRACE_PACKETS:,}; "
            f"the largest jump is at {jump}"
        )
    delivered = np.zeros(received[-1] // stride + 1, dtype=bool)
    delivered[received // stride] = True
    sheet.skipped["with no number"] += int(absent.sum())
    return delivered, len(rows) - len(received)


def _wrap(sheet: Sheet, values: Floats, rows: np.ndarray) -> int | None:
    """A counter is taken to wrap only if it falls from the very top of a usual range to the very bottom."""
    moves = np.diff(values[rows])
    falls = np.flatnonzero(-moves > min(LATE_PACKETS, max(3, np.ptp(values[rows]) / 2)))
    if not len(falls):
        return None
    wrap = next((each for each in _USUAL_WRAPS if values[rows].max() < each), 0)
    if wrap and ((moves[falls] + wrap) <= LATE_PACKETS).all():
        sheet.remarks.append(f"The sequence number wraps around, taken to be at {wrap}; wrap overrides that")
        return wrap
    before, after = rows[falls[0]], rows[falls[0] + 1]
    raise InputError(
        f"the sequence number falls from {values[before]:.0f} to {values[after]:.0f} "
        f"at {sheet.place(after)}. "
        "If it wraps around, set wrap to the count of its values, such as 256; if the rows are out of "
        "order, sort them; if the node restarted, split the file there"
    )
