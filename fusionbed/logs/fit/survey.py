"""Which columns of a log hold its time, its nodes and its readings. Every choice made here is reported."""

import fnmatch
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ...errors import InputError
from ...scenario.readings import Column, Readings
from ..layout import MOMENT, NUMBER, folded
from ..numbers import blank
from ..sensor_log import node_labels
from ..sheet import Sheet

_UNIT = r"(?:[ _]*[(\[]?(?:s|sec|seconds|ms|us|ns|min|h|utc|id|no|num|number)[)\]]?)?"
_CLOCK = re.compile(
    rf"(?:unix|epoch|elapsed)?[ _]?(?:t|ts|time|timestamp|date|datetime|epoch|unix|seconds|millis){_UNIT}"
)
_COUNTER = re.compile(
    rf"(?:k|n|i|#|step|seq|sequence|sample|reading|count|counter|index|tick|packet|fcnt|row|id|){_UNIT}"
)
_NODE = re.compile(r"(?:node|mote|sensor|device|dev|station|source|src)[ _]?(?:id|name|no|eui)?|id|name|mac")


class Choice(NamedTuple):
    """What the user chose. `columns` are names, positions or patterns.

    `timeless` and `wide` say that the log has no column for the time, or none for the node.
    """

    columns: Sequence[str] = ()
    nodes: Sequence[str] = ()
    timeless: bool = False
    wide: bool = False


class Survey(NamedTuple):
    """Positions count from 0. `nodes` are a long table's labels, and `remarks` explain the choices."""

    time: list[int]
    node: int | None
    nodes: list[str]
    readings: list[int]
    remarks: list[str]


def survey(sheet: Sheet, settings: Readings, choice: Choice) -> Survey:
    kinds = [_kind(sheet[position], settings.missing) for position in range(len(sheet.names))]
    chosen = list(dict.fromkeys(at for pattern in choice.columns for at in _matching(sheet, pattern)))
    free = [at for at, kind in enumerate(kinds) if kind != "empty" and at not in chosen]
    node = None if settings.node is None else locate(sheet, settings.node, "--node")
    time = [locate(sheet, column, "--time") for column in settings.time or ()]
    remarks = []
    if node is None and not choice.timeless and not choice.wide:
        node = _node(sheet, [at for at in free if at not in time], kinds, time)
        remarks += [] if node is None else [f"Took the node from {sheet.label(node)}; --node overrides that"]
    if not time and not choice.timeless:
        time = _time(sheet, [at for at in free if at != node], kinds)
        if time:
            remarks.append(f"Took the time from {sheet.listing(time)}; --time overrides that")
        elif node is not None:
            raise InputError(
                f"has a row for each node, so it needs --time; the columns are {sheet.listing()}"
            )
    if not chosen:
        numeric = [at for at in free if kinds[at] == "number" and at not in (*time, node)]
        chosen = _readings(sheet, [at for at in numeric if not _keeps_count(sheet, at)], node is not None)
        left = [at for at in free if at not in (*time, node, *chosen)]
        others = f", and left out {sheet.listing(left)}" if left else ""
        remarks.append(f"Took the readings from {sheet.listing(chosen)}{others}; --columns overrides that")
    if node is None and choice.nodes:
        raise InputError("--only chooses among the nodes of a long table; name their column with --node")
    nodes = [] if node is None else list(dict.fromkeys(choice.nodes)) or _nodes(sheet, node)
    return Survey(time, node, nodes, chosen, remarks)


def locate(sheet: Sheet, column: Column, flag: str) -> int:
    """On a command line, digits are a position unless a column has them for its name."""
    if isinstance(column, str) and column.isdecimal() and column not in sheet.names:
        column = int(column)
    return sheet.find(column, flag)


def _matching(sheet: Sheet, pattern: str) -> list[int]:
    if folded(pattern) in map(folded, sheet.names):
        return [sheet.find(pattern, "--columns")]
    if "," in pattern:
        return [at for part in pattern.split(",") for at in _matching(sheet, part.strip())]
    found = [at for at, name in enumerate(sheet.names) if fnmatch.fnmatchcase(folded(name), folded(pattern))]
    return found or [locate(sheet, pattern, "--columns")]


def _kind(cells: pl.Series, missing: Sequence[str]) -> str:
    filled = cells.filter(~blank(cells, missing))
    if filled.is_empty():
        return "empty"
    sample = filled.gather_every(len(filled) // 200 + 1).to_list()
    for kind, pattern in (("number", NUMBER), ("moment", MOMENT)):
        if 2 * sum(bool(pattern.fullmatch(cell)) for cell in sample) > len(sample):
            return kind
    return "text"


def _as_numbers(sheet: Sheet, position: int) -> pl.Series:
    return sheet[position].str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls().drop_nans()


def _mostly_rises(values: pl.Series) -> bool:
    moves = np.diff(values.to_numpy())
    moves = moves[moves != 0]
    return len(moves) > 0 and max((moves > 0).mean(), (moves < 0).mean()) > 0.9


def _keeps_count(sheet: Sheet, position: int) -> bool:
    """A clock or a counter: by its name and its rise, or by rising evenly all the way."""
    name, values = folded(sheet.names[position]), _as_numbers(sheet, position)
    if name != "t" and _CLOCK.fullmatch(name):  # T is as often a temperature
        return True
    spacings = np.diff(np.unique(values.to_numpy()))
    even = len(spacings) > 10 and np.mean(np.abs(spacings / np.median(spacings) - 1) < 0.1) > 0.5
    whole = bool((values == values.floor()).all())
    if name and (name == "t" or _COUNTER.fullmatch(name)):
        return (even or whole) and _mostly_rises(values)
    return bool(even) and 2 * len(spacings) > len(values) and _mostly_rises(values) and (whole or not name)


def _time(sheet: Sheet, free: list[int], kinds: list[str]) -> list[int]:
    moments = [at for at in free if kinds[at] == "moment"]
    if len(moments) == 2:
        clocks = [at for at in moments if sheet[at].str.contains(":").any()]
        if len(clocks) == 1 and not sheet[clocks[0]].str.contains(r"\d[-/.]\d+[-/.]\d|[A-Za-z]{3}").any():
            return moments
    named = [
        at for at in free if folded(sheet.names[at]) != "t" and _CLOCK.fullmatch(folded(sheet.names[at]))
    ]
    counters = [at for at in free if kinds[at] == "number" and _keeps_count(sheet, at)]
    found = moments or named or [at for at in counters if sheet.names[at]] or counters
    if len(found) > 1:
        raise InputError(f"the time may be in any of {sheet.listing(found)}; choose with --time")
    return found


def _node(sheet: Sheet, free: list[int], kinds: list[str], time: list[int]) -> int | None:
    """A column of a few labels that is named like a node's, or that tells apart rows of the same time."""
    few = [at for at in free if kinds[at] != "moment" and 1 < sheet[at].n_unique() <= len(sheet) / 4]
    labels = [at for at in few if kinds[at] == "text" or not sheet[at].str.contains(r"[.,]\d*[1-9]").any()]
    found = [at for at in labels if _NODE.fullmatch(folded(sheet.names[at]))]
    time = time or [
        at for at in free if kinds[at] == "moment" or (kinds[at] == "number" and _keeps_count(sheet, at))
    ]
    if not found and time:
        times = sheet.cells[:, time].n_unique()
        apart = {at: sheet.cells[:, sorted({*time, at})].n_unique() for at in labels if kinds[at] == "text"}
        found = [at for at, rows in apart.items() if rows > 1.5 * times]
    if len(found) > 1:
        raise InputError(f"the node may be in any of {sheet.listing(found)}; choose with --node")
    return found[0] if found else None


def _nodes(sheet: Sheet, position: int) -> list[str]:
    cells = sheet[position].filter(sheet[position] != "")
    if cells.is_empty():
        raise InputError(f"{sheet.label(position)} names no node")
    labels = cells.filter(node_labels(cells).is_first_distinct()).str.replace(r"^(\d+)[.,]0+$", "$1")
    return sorted(labels.to_list(), key=lambda label: (len(label), label.lower()))


def _readings(sheet: Sheet, numeric: list[int], long: bool) -> list[int]:
    """One quantity, since errors in different units cannot be added up: the first that the file has."""
    varying = [at for at in numeric if sheet[at].filter(~blank(sheet[at])).n_unique() > 2]
    if not varying:
        raise InputError(
            f"no column looks like readings; choose from {sheet.listing()} with --columns. "
            "If this is a link trace, pass it as --trace"
        )
    if long:
        return varying[:1]
    families: dict[str, list[int]] = {}
    for at in varying:
        families.setdefault(re.sub(r"\d+", "", folded(sheet.names[at])), []).append(at)
    return next((family for family in families.values() if len(family) > 1), varying)
