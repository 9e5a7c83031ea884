"""Reading the files that a scenario names, once, before anything runs."""

from typing import NamedTuple

from ..model.world import Log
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
    if scenario.readings is not None:
        raise NotImplementedError
    return Prepared(scenario)
