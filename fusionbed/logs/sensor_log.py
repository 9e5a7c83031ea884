"""From a sheet to each sensor's readings, step by step."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ..errors import InputError
from ..model.arrays import Bools, Floats, Ints
from ..scenario.limits import MAX_LOG_CELLS
from ..scenario.readings import Column, Readings
from .grid import shortened, steps_of
from .layout import folded
from .numbers import blank, likely_sentinel, numbers
from .sheet import Sheet
from .times import read_times

_MISSING_HINT = "; if it means no reading, list it in readings.missing"


class Source(NamedTuple):
    """Where one sensor's readings are. `setting` is what to call its columns in a message."""

    columns: tuple[Column, ...]
    node: str | int
    setting: str


class SensorLog(NamedTuple):
    """For each source an array of (steps, components), with NaN for no reading.

    `period` is None without times and for a counter. `gaps_cut` counts those cut to `longest_gap`.
    """

    readings: list[Floats]
    period: float | None
    gaps_cut: int
    notes: list[str]


class _Placed(NamedTuple):
    lag: Floats  # how long after its step each row came, in periods
    steps: Ints
    period: float | None
    gaps_cut: int
    text: str


def node_labels(cells: pl.Series) -> pl.Series:
    """Nodes' names as they are compared. A spreadsheet may have turned 3 into 3.0."""
    distinct = cells.unique()
    labels = [re.sub(r"^(\d+)[.,]0+$", r"\1", folded(label)) for label in distinct]
    return cells.replace_strict(distinct, labels, return_dtype=pl.String)


def sensor_log(sheet: Sheet, settings: Readings, sources: Sequence[Source]) -> SensorLog:
    """Rows that are of no use are taken out of the sheet."""
    columns = [[sheet.find(column, source.setting) for column in source.columns] for source in sources]
    used = sorted({position for positions in columns for position in positions})
    node = None if settings.node is None else sheet.find(settings.node, "readings.node")
    time = [sheet.find(column, "readings.time") for column in settings.time or ()]
    if time or node is not None or _has_a_full_column(sheet, used):
        sheet.skip(sheet.empty_rows(), "blank")
    for position in time:
        sheet.skip(blank(sheet[position], settings.missing), "with no time")
    if not len(sheet):
        raise InputError(f"{sheet.label(time[0])} holds no times")
    rows_of = _rows_of_nodes(sheet, node, sources, skip_others=bool(time))
    nodes = list({id(rows): rows for rows in rows_of}.values())
    placed = _place(sheet, settings, time, nodes, sum(map(len, columns)))
    values = {
        position: numbers(
            sheet, position, decimal=settings.decimal, missing=settings.missing, hint=_MISSING_HINT
        )
        for position in used
    }
    kept, filled = np.zeros(len(sheet), dtype=bool), np.zeros(len(sheet), dtype=bool)
    readings, warnings = [], {}
    for source, positions, rows in zip(sources, columns, rows_of, strict=True):
        grid = np.full((placed.steps.max() + 1, len(positions)), np.nan)
        for component, position in enumerate(positions):
            present = rows[~np.isnan(values[position][rows])]
            chosen, merged = _one_a_step(sheet, position, values[position], present, placed, settings.merge)
            grid[placed.steps[chosen], component] = merged
            filled[present], kept[chosen] = True, True
            if not len(present):
                warnings[source.setting] = f"{sheet.label(position)} holds no reading for {source.setting}"
            elif (sentinel := likely_sentinel(merged)) is not None:
                text = f"{sheet.label(position)} holds {sentinel:g}, far from its other values{_MISSING_HINT}"
                warnings[str(position)] = text
        readings.append(grid)
    if not time and (empty := sheet.empty_rows()).any():
        first = sheet.place(int(empty.argmax()))
        warnings["empty"] = (
            f"{empty.sum():,} empty row(s), the first at {first}, count as steps with no reading"
        )
    if not time and node is not None:
        warnings["long"] = "with no readings.time each row is a step of its own, in which one node reads"
    merged_rows = int((filled & ~kept).sum())
    if time and settings.merge is None and merged_rows > max(0.25 * len(sheet), 20):
        warnings["merged"] = "many rows share a step, of which one each is kept; check readings.period"
    counts = f"{len(sheet):,} rows read, {sheet.skipped_text()}, {merged_rows:,} merged"
    absent = sum(int(np.isnan(grid).sum()) for grid in readings) / sum(grid.size for grid in readings)
    notes = [f"{counts}; {placed.text}; {absent:.1%} of the readings are missing", *sheet.remarks]
    notes += [f"warning: {warning}" for warning in list(warnings.values())[:10]]
    return SensorLog(readings, placed.period, placed.gaps_cut, notes)


def _has_a_full_column(sheet: Sheet, used: list[int]) -> bool:
    """A row of bare separators is a step with no readings, unless every true row has a time or the like."""
    empty = int(sheet.empty_rows().sum())
    others = set(range(len(sheet.names))) - set(used)
    labels = (sheet[position].filter(sheet[position] != "") for position in others)
    return empty > 0 and any(cells.n_unique() == len(sheet) - empty for cells in labels)


def _rows_of_nodes(
    sheet: Sheet, position: int | None, sources: Sequence[Source], *, skip_others: bool
) -> list[Ints]:
    if position is None:
        return [np.arange(len(sheet))] * len(sources)
    labels = node_labels(sheet[position])
    wanted = node_labels(pl.Series([str(source.node) for source in sources])).to_list()
    known = dict.fromkeys(labels.unique(maintain_order=True))
    for source, label in zip(sources, wanted, strict=True):
        if label not in known:
            listing = ", ".join(f"{each!r:.30}" for each in list(known)[:24])
            cause = f"{sheet.label(position)} has no node {source.node!r}; it has {listing}"
            raise InputError(
                ". ".join([f"{source.setting.replace('.column', '.node')}: {cause}", *sheet.remarks])
            )
    if skip_others:
        ours = labels.is_in(wanted)
        others = [f"{label!r:.30}" for label in labels.filter(~ours).unique(maintain_order=True).head(6)]
        sheet.skip(~ours.to_numpy(), f"of other nodes: {', '.join(others[:5])}{', ...' * (len(others) > 5)}")
        labels = labels.filter(ours)
    groups = labels.to_frame("node").with_row_index("row").partition_by("node", as_dict=True)
    rows = {label: groups[(label,)]["row"].to_numpy().astype(np.int64) for label in set(wanted)}
    return [rows[label] for label in wanted]


def _place(sheet: Sheet, settings: Readings, time: list[int], nodes: list[Ints], components: int) -> _Placed:
    if not time:
        if len(sheet) * components > MAX_LOG_CELLS:
            raise InputError(f"has {len(sheet):,} steps of {components} readings, above {MAX_LOG_CELLS:,}")
        steps = np.arange(len(sheet))
        return _Placed(np.zeros(len(steps)), steps, None, 0, f"{len(sheet):,} steps, one a row")
    times = read_times(sheet, time, settings)
    sheet.refuse(time[0], np.isnan(times.values), "is listed in readings.missing, but stands for a time")
    exact, whole, period = steps_of(sheet, times, nodes, settings)
    cut, gaps_cut = (whole, 0) if settings.longest_gap is None else shortened(whole, settings.longest_gap)
    filled, first_rows = np.unique(whole, return_index=True)
    gaps = np.diff(filled, prepend=filled[0] - 1) - 1
    gap = f"{gaps.max():,.0f} step(s) before {sheet.place(first_rows[gaps.argmax()])}"
    if not (cut.max() + 1) * components <= MAX_LOG_CELLS:
        raise InputError(
            f"would take {cut.max() + 1:,.0f} steps of {components} reading(s), above the limit of "
            f"{MAX_LOG_CELLS:,} in all. The longest gap is {gap}; correct that time, or set readings.period "
            "or readings.longest_gap"
        )
    unit = "" if times.kind in ("count", "number") else " s"
    text = f"{cut.max() + 1:,.0f} steps of {period:.7g}{unit}"
    if settings.period is None and times.kind != "count":
        text += " (the rows' own spacing)"
    if late := sum(int((np.diff(exact[rows]) < 0).sum()) for rows in nodes):
        text += f", {late:,} row(s) out of order"
    if gaps.max():
        text += f", the longest gap {gap}"
    if gaps_cut:
        text += f", {gaps_cut:,} gap(s) cut to {settings.longest_gap:,} steps by readings.longest_gap"
    known = None if times.kind == "count" else period
    return _Placed(exact - whole, cut.astype(np.int64), known, gaps_cut, text)


def _one_a_step(
    sheet: Sheet, position: int, values: Floats, rows: Ints, placed: _Placed, merge: str | None
) -> tuple[Ints, Floats]:
    """Of the rows that hold a reading, the one kept for each step, and its value."""
    if (np.diff(placed.steps[rows]) > 0).all():
        return rows, values[rows]
    rows = rows[np.lexsort((placed.lag[rows], placed.steps[rows]))]
    steps, lag = placed.steps[rows], placed.lag[rows]
    starts: Bools = np.diff(steps, prepend=-1) > 0
    same_time = ~starts[1:] & (np.diff(lag) == 0)
    differs = np.diff(values[rows]) != 0
    if merge is None:
        if (clash := same_time & differs).any():
            one, other = rows[clash.argmax()], rows[clash.argmax() + 1]
            raise InputError(
                f"{sheet.place(one)} and {sheet.place(other)} have the same time, but {values[one]:.10g} and "
                f"{values[other]:.10g} in {sheet.label(position)}. If they are from different nodes, set "
                "readings.node; if a counter starts again, readings.wrap; to keep one of them or their "
                'mean, set readings.merge to "first", "last" or "mean"'
            )
        nearest = rows[np.lexsort((np.abs(lag), steps))][starts]
        return nearest, values[nearest]
    if merge == "mean":  # a repeated packet counts once
        fresh = np.concatenate([[True], ~same_time | differs])
        group = np.cumsum(starts) - 1
        return rows[starts], np.bincount(group, fresh * values[rows]) / np.bincount(group, fresh)
    chosen = rows[starts if merge == "first" else np.roll(starts, -1)]
    return chosen, values[chosen]
