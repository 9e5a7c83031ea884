"""Faults done to messages, between the fusion center and its connection."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence

from fusionbed.model.draws import Draws
from fusionbed.scenario.faults import Fault

Delivery = Callable[[float], None]
"""Hands one message on, at the time that it is given."""


class Tampering:
    """The faults of one direction: `messages` is "packets" or "grants".

    They act on the first copy of a slot's message, chosen by draws keyed by step and sensor. So timing
    does not change which messages suffer, and a lockstep run gets through on its repeats.
    """

    def __init__(self, faults: Sequence[Fault], messages: str, seed: int, runs: range) -> None:
        self._faults = [(number, fault) for number, fault in enumerate(faults) if fault.messages == messages]
        self._seed, self._runs = seed, runs
        self._draws: dict[str, Draws] = {}
        self._last_step: dict[str, int] = {}
        self._delayed: list[tuple[float, int, Delivery]] = []
        self._order = itertools.count()
        self._overtaken: Delivery | None = None

    def carry(self, sensor: str, step: int, deliver: Delivery, now: float) -> None:
        if not self._faults or step <= self._last_step.get(sensor, -1):
            deliver(now)
            return
        self._last_step[sensor] = step
        struck = [fault for number, fault in self._faults if self._strikes(number, fault, sensor, step)]
        kinds = [fault.kind for fault in struck]
        if "lose" in kinds:
            return
        delay_s = sum(fault.delay_ms or 0.0 for fault in struck) / 1000.0

        def release(at: float) -> None:
            for _ in range(1 + kinds.count("duplicate")):
                if delay_s:
                    heapq.heappush(self._delayed, (at + delay_s, next(self._order), deliver))
                else:
                    deliver(at)

        overtaken, self._overtaken = self._overtaken, None
        if "reorder" in kinds and overtaken is None:
            self._overtaken = release
            return
        release(now)
        if overtaken is not None:
            overtaken(now)

    def deadline(self) -> float:
        return self._delayed[0][0] if self._delayed else math.inf

    def tick(self, now: float) -> None:
        while now >= self.deadline():
            heapq.heappop(self._delayed)[2](now)

    def _strikes(self, number: int, fault: Fault, sensor: str, step: int) -> bool:
        if fault.sensor not in (None, sensor) or not fault.step <= step < (fault.until or math.inf):
            return False
        if fault.rate is None:
            return True
        if sensor not in self._draws:
            self._draws[sensor] = Draws(self._seed, f"{sensor} faults", self._runs)
        draws = self._draws[sensor]
        draws.step = step
        return bool(draws.uniform(f"fault {number}")[0] < fault.rate)
