"""Spreading the simulator's batches over processes."""

import multiprocessing
import signal
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from ..errors import RunError
from ..logs.prepare import Prepared
from ..model.world import Log
from ..scenario.loading import load
from ..scenario.plugins import load_plugins, plugin_files
from .batch import simulate_batch
from .totals import Totals

_prepared: Prepared  # in a worker, the scenario that it serves


def in_workers(prepared: Prepared, batches: Sequence[range], workers: int) -> Iterator[Totals]:
    """Each batch's totals, in order. Forking starts workers at once, but is safe on Linux alone."""
    forks = sys.platform == "linux"
    plugins = [] if forks else plugin_files(prepared.scenario)
    pool = ProcessPoolExecutor(
        workers,
        multiprocessing.get_context("fork" if forks else "spawn"),
        _start,
        (prepared.scenario.as_dict(), prepared.log, plugins),
    )
    try:
        yield from pool.map(_simulate, batches)
    except BrokenProcessPool:
        raise RunError("a worker process died, perhaps for lack of memory; try fewer --workers") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(scenario: dict[str, Any], log: Log | None, plugins: list[Path]) -> None:
    global _prepared
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # on Ctrl-C, end without a traceback
    load_plugins(plugins)
    _prepared = Prepared(load(scenario), log)


def _simulate(runs: range) -> Totals:
    return simulate_batch(_prepared, runs)
