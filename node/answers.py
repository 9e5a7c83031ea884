"""The content of a node's answers: measure, decide, and pass through the emulated link."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fusionbed.model.arrays import Ints
from fusionbed.model.slots import SILENT, Prediction, Reading
from fusionbed.model.system import System
from fusionbed.model.transmitter import Transmitter
from fusionbed.model.world import Emulation, Replay
from fusionbed.protocol.machine import Outgoing
from fusionbed.protocol.messages import Clock, Grant, Packet, Tuning
from fusionbed.protocol.packets import packet_fields, tuned


class _Rehearsal(NamedTuple):
    """The next step's reading, and if the node keeps no state, its answer at the likeliest level."""

    step: int
    reading: Reading | None
    level: int | None = None
    answer: Outgoing | None = None


class Answers:
    """Answers each grant from the grant alone, so that a restart or a repeat changes nothing.

    What a trigger, channel or battery remembers goes out with each answer and comes back in the next
    grant. `wrap` makes the message that carries a packet under a clock.
    """

    def __init__(
        self,
        system: System,
        index: int,
        world: Emulation | Replay,
        runs: range,
        instance: str,
        wrap: Callable[[Packet, Clock], Outgoing],
    ) -> None:
        self._sensor, self._index, self._world = system.sensors[index], index, world
        self._instance, self._wrap = instance, wrap
        self._transmitter = Transmitter(self._sensor, system.seed, runs)
        self._feedback = self._sensor.trigger.uses_innovation()
        self._tuning: Tuning | None = None
        self._rehearsal: _Rehearsal | None = None
        self._chosen = [0] * (self._sensor.trigger.levels() + 1)  # how often each level was; silence last

    def take_in(self, grant: Grant, last: Grant | None) -> Prediction | None:
        """Check a grant, and adopt its memory and tuning. `last` is the session's previous one.

        Raises ValueError.
        """
        prediction, size = None, self._sensor.components
        if self._feedback:
            mean, spread = np.array(grant.predicted or ()), np.array(grant.innovation_covariance or ())
            if mean.shape != (size,) or spread.shape != (size, size):
                raise ValueError(f"the trigger needs predicted and innovation_covariance of size {size}")
            prediction = Prediction(mean[:, None], spread[:, :, None])
        if grant.tuning != self._tuning:
            self._transmitter.sensor, self._tuning = tuned(self._sensor, grant.tuning or {}), grant.tuning
            self._rehearsal = None
        # In realtime an answer can miss its deadline, and then the node's own memory is the newer one.
        goes_on = last is not None and grant.step > last.step and grant.clock == last.clock
        if not (
            goes_on and (grant.clock == "realtime" or not (grant.memory or self._transmitter.remembers()))
        ):
            self._transmitter.restore(grant.memory or {})
            if self._rehearsal and self._rehearsal.answer:
                self._rehearsal = None
        return prediction

    def answer(self, grant: Grant, prediction: Prediction | None) -> Outgoing:
        ready = self._rehearsal
        if ready is None or ready.step != grant.step:
            ready = _Rehearsal(grant.step, self._world.reading(self._index, grant.step))
        if ready.answer and not self._feedback:
            return ready.answer
        level = self._transmitter.decide(grant.step, ready.reading, prediction)
        chosen = int(level[0])
        self._chosen[chosen] += 1
        if ready.answer and chosen == ready.level and not self._transmitter.remembers():
            return ready.answer
        return self._transmitted(grant, grant.step, ready.reading, level)

    def rehearse(self, last: Grant) -> None:
        """Work on the step after `last` while other nodes have their slots. It changes no answer."""
        step, transmitter = last.step + 1, self._transmitter
        reading = self._world.reading(self._index, step)
        self._rehearsal = _Rehearsal(step, reading)
        if transmitter.remembers():
            return
        if self._feedback:
            likeliest = self._chosen.index(max(self._chosen))
            level = np.array([likeliest if likeliest < len(self._chosen) - 1 else SILENT])
        else:
            level = transmitter.decide(step, reading, None)
        answer = self._transmitted(last, step, reading, level)
        if transmitter.remembers():  # it keeps state after all, which a rehearsal must not move on
            transmitter.restore({})
        else:
            self._rehearsal = _Rehearsal(step, reading, int(level[0]), answer)

    def _transmitted(self, grant: Grant, step: int, reading: Reading | None, level: Ints) -> Outgoing:
        sent = self._transmitter.transmit(step, reading, level)
        packet = Packet(
            v=1,
            session=grant.session,
            instance=self._instance,
            step=step,
            slot=self._index,
            memory=self._transmitter.memory() or None,
            **packet_fields(sent),
        )
        return self._wrap(packet, grant.clock)
