"""Reading the files that a scenario names, once, before anything runs."""

from typing import NamedTuple

from ..errors import InputError
from ..model.world import Log
from ..scenario.loading import validated
from ..scenario.schema import Scenario


class Prepared(NamedTuple):
    """A scenario that needs no other file, with `steps` settled and its traces read; and its log, if any.

    The log has the sensors' offsets taken off. `notes` tell the user how the files were read.
    """

    scenario: Scenario
    log: Log | None = None
    notes: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        assert self.scenario.steps is not None
        return self.scenario.steps


def prepare(scenario: Scenario) -> Prepared:
    if scenario.readings is None:
        return Prepared(scenario)
    import numpy as np
    import polars as pl

    path = scenario.folder / scenario.readings.file
    if not path.is_file():
        raise InputError(f"{scenario.source}: readings.file: {path} does not exist")
    table = pl.read_csv(path, infer_schema=False)
    steps = scenario.steps or table.height
    if not scenario.warmup < steps <= table.height:
        raise InputError(f"{scenario.source}: steps and warmup must lie within the log's {table.height}")
    log = {
        sensor.id: table.select(sensor.column).cast(pl.Float64).to_numpy()[:steps]
        - np.array(sensor.offset or 0.0)
        for sensor in scenario.sensors
        if sensor.column
    }
    settled = validated(scenario.as_dict() | {"steps": steps}, scenario.source, scenario.folder)
    return Prepared(settled, log, (f"{scenario.readings.file}: {table.height} rows read",))
