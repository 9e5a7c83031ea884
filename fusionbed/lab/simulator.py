"""Monte Carlo: many runs of a scenario, in batches, on one or more cores."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from ..errors import InputError
from ..logs.prepare import Prepared, prepare
from ..model.draws import BLOCK_STEPS, GROUP_RUNS
from ..model.fusion import ClosedStep
from ..model.slots import Transmission
from ..model.system import System
from ..scenario.checks import check_precision
from ..scenario.loading import ScenarioLike, load
from .batch import simulate_batch
from .forewarn import forewarnings
from .record import Record
from .rows import slot_row, step_row
from .summary import Result, summarise
from .totals import Totals

DEFAULT_RUNS = 100
MAX_RUNS = 10_000_000


def simulate(
    scenario: ScenarioLike,
    *,
    runs: int = DEFAULT_RUNS,
    workers: int = 1,
    out: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
    notify: Callable[[str], None] | None = None,
) -> Result:
    """Simulate `runs` independent runs. The result does not depend on `workers`.

    `out` is a folder for the record, which holds the summary of all runs and every step of the first.
    `progress` is told the runs done and the runs in all, and `notify` how the scenario's files were read.
    """
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"runs must be from 1 to {MAX_RUNS}, not {runs}")
    if workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}")
    prepared = prepare(load(scenario))
    loaded = prepared.scenario
    if notify:
        for line in prepared.notes:
            notify(line)
    for index, sensor in enumerate(loaded.sensors):
        if sensor.external and not sensor.emulated_reading:
            raise InputError(
                f"{loaded.source}: sensors[{index}].external is a real device, which cannot be simulated; "
                f"pass --set sensors.{sensor.id}.external=false"
            )
    check_precision(loaded, prepared.steps)
    warnings = forewarnings(loaded)
    if loaded.faults:
        warnings.append("[[faults]] act on real processes, so the simulator leaves them out; use `run`.")
    with ExitStack() as stack:
        record = None
        if out is not None:
            record = stack.enter_context(Record.create(Path(out), loaded, way="simulate", runs=runs))
        started = time.perf_counter()
        totals = _total(_batch_totals(prepared, runs, workers), runs, progress)
        seconds = time.perf_counter() - started
        result = summarise(totals, frame_steps=loaded.system.frame_steps, seconds=seconds, warnings=warnings)
        if record is not None:
            _record_first_run(prepared, record)
            record.set_meta(summary=result.as_dict())
            record.commit()
    return result


def batch_runs(system: System) -> int:
    """Runs in a batch: few enough for the covariances to stay in cache and the draws to stay small."""
    components = sum(sensor.components for sensor in system.sensors)
    size = len(system.plant.A) + (components if system.joint_noise is not None else 0)
    by_cache = 40_000 // size**2
    by_draws = 16_000_000 // (BLOCK_STEPS * (size + 3 * components))
    return GROUP_RUNS * max(1, min(by_cache, by_draws, 4096) // GROUP_RUNS)


def _batch_totals(prepared: Prepared, runs: int, workers: int) -> Iterator[Totals]:
    size = batch_runs(prepared.scenario.system)
    batches = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
    if workers == 1 or len(batches) == 1:
        return (simulate_batch(prepared, batch) for batch in batches)
    from .workers import in_workers

    return in_workers(prepared, batches, min(workers, len(batches)))


def _total(batches: Iterator[Totals], runs: int, progress: Callable[[int, int], None] | None) -> Totals:
    total = None
    for batch in batches:
        if total is None:
            total = batch
        else:
            total.extend([batch])
        if progress:
            progress(total.runs, runs)
    assert total is not None
    return total


def _record_first_run(prepared: Prepared, record: Record) -> None:
    ids = [sensor.id for sensor in prepared.scenario.sensors]

    def observe(closed: ClosedStep, slots: Sequence[Transmission]) -> None:
        rows = (slot_row(closed.step, index, ids[index], sent) for index, sent in enumerate(slots))
        record.add_step(step_row(closed), rows)
        if closed.step % 1000 == 0:
            record.commit()

    simulate_batch(prepared, range(1), observe)
