"""The node's side of the protocol."""

import logging
import math
import secrets
from collections.abc import Callable

import numpy as np

from fusionbed.errors import InputError
from fusionbed.model.slots import Prediction, Reading
from fusionbed.model.system import System
from fusionbed.model.transmitter import Transmitter
from fusionbed.model.world import Emulation, Replay
from fusionbed.protocol.inbox import Inbox
from fusionbed.protocol.machine import Outgoing, client_name
from fusionbed.protocol.messages import CenterStatus, Grant, NodeStatus, Packet, Refusal, Tuning, heartbeat_s
from fusionbed.protocol.packets import packet_fields, tuned
from fusionbed.protocol.topics import Topics

LOOKAHEAD_STEPS = 100_000
"""A grant further than this past the fusion center's last status is junk, and costly to work out."""

STALE_GRANTS_TO_TURN_BACK = 3
"""After this many grants in a row for earlier steps, it is the node that is out of step."""


class Node:
    """Answers each grant from the grant alone, so that a restart or a repeat changes nothing.

    What a trigger, channel or battery remembers goes out with each answer and comes back in the next
    grant. `read_ahead` measures the next step while the node waits, and needs a world of its own.
    """

    def __init__(
        self,
        system: System,
        index: int,
        world: Emulation | Replay,
        topics: Topics,
        send: Callable[[Outgoing], None],
        *,
        fingerprint: str,
        runs: range = range(1),
        forever: bool = False,
        read_ahead: bool = True,
    ) -> None:
        self.sensor = system.sensors[index]
        self.instance = secrets.token_hex(6)
        self.name = client_name()
        self.done = False
        self.inbox = Inbox(logging.getLogger(self.sensor.id))
        self._index, self._world, self._topics, self._send = index, world, topics, send
        self._fingerprint, self._forever, self._read_ahead = fingerprint, forever, read_ahead
        self._transmitter = Transmitter(self.sensor, system.seed, runs)
        self._heartbeat_s = heartbeat_s(len(system.sensors))
        self._grants, self._packets = topics.grant(self.sensor.id), topics.packet(self.sensor.id)
        self._center: CenterStatus | None = None
        self._spoke_at = math.inf
        self._answered: tuple[Grant, Outgoing] | None = None
        self._stale_in_a_row = 0
        self._tuning: Tuning | None = None
        self._ahead: tuple[int, Reading | None] = (-1, None)

    def subscriptions(self) -> list[str]:
        return [self._topics.center, self._topics.refusal(self.sensor.id), self._grants]

    def will(self) -> Outgoing:
        return self._status(online=False)

    def connected(self, now: float) -> None:
        self._say(self._status(), now)

    def disconnected(self, now: float) -> None:
        self._spoke_at = math.inf

    def deadline(self) -> float:
        return self._spoke_at + self._heartbeat_s

    def tick(self, now: float) -> None:
        if now >= self.deadline():
            self._say(self._status(), now)

    def leave(self, now: float) -> None:
        self._send(self.will())

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if topic == self._grants:
            if grant := self.inbox.decode(Grant, topic, payload, now):
                self._on_grant(grant, now)
        elif topic == self._topics.center:
            if payload and (status := self.inbox.decode(CenterStatus, topic, payload, now)):
                self._on_center(status, now)
        elif (
            refusal := self.inbox.decode(Refusal, topic, payload, now)
        ) and refusal.instance == self.instance:
            raise InputError(f"the fusion center refused the node {self.sensor.id}: {refusal.reason!r}")

    def _on_center(self, status: CenterStatus, now: float) -> None:
        known = self._center is not None and self._center.session == status.session
        if status.state in ("finished", "offline"):
            self.done = known and status.state == "finished" and not self._forever
        elif status.fingerprint != self._fingerprint:
            self.inbox.drop("foreign", self._topics.center, "a fusion center with another scenario", now)
        else:
            self._center = status
            if not known:
                self._say(self._status(), now)

    def _on_grant(self, grant: Grant, now: float) -> None:
        center = self._center
        if center is None or grant.session != center.session:
            self.inbox.drop("stale", self._grants, "not from the present fusion center", now)
            return
        last = self._answered[0] if self._answered and self._answered[0].session == grant.session else None
        if last and self._answered and grant.step == last.step and grant == last:
            self._say(self._answered[1], now)
            return
        if last and grant.step < last.step and self._stale_in_a_row < STALE_GRANTS_TO_TURN_BACK:
            self._stale_in_a_row += 1
            self.inbox.drop("stale", self._grants, f"step {grant.step} after step {last.step}", now)
            return
        self._stale_in_a_row = 0
        try:
            prediction = self._take_in(grant, center, last)
        except ValueError as error:
            self.inbox.drop("malformed", self._grants, str(error), now)
            return
        self._answered = grant, self._answer(grant, prediction)
        self._say(self._answered[1], now)
        if self._read_ahead:
            self._ahead = grant.step + 1, self._world.reading(self._index, grant.step + 1)

    def _take_in(self, grant: Grant, center: CenterStatus, last: Grant | None) -> Prediction | None:
        """Check a grant, and adopt its memory and tuning. Raises ValueError."""
        if grant.slot != self._index or grant.step > center.step + LOOKAHEAD_STEPS:
            raise ValueError(f"step {grant.step}, slot {grant.slot} is not this node's turn")
        prediction, size = None, self.sensor.components
        if self.sensor.trigger.uses_innovation():
            mean, spread = np.array(grant.predicted or ()), np.array(grant.innovation_covariance or ())
            if mean.shape != (size,) or spread.shape != (size, size):
                raise ValueError(f"the trigger needs predicted and innovation_covariance of size {size}")
            prediction = Prediction(mean[:, None], spread[:, :, None])
        if grant.tuning != self._tuning:
            self._transmitter.sensor, self._tuning = tuned(self.sensor, grant.tuning or {}), grant.tuning
        # In realtime an answer can miss its deadline, and then the node's own memory is the newer one.
        goes_on = last is not None and grant.step > last.step
        if not (goes_on and (grant.clock == "realtime" or not (grant.memory or self._transmitter.memory()))):
            self._transmitter.restore(grant.memory or {})
        return prediction

    def _answer(self, grant: Grant, prediction: Prediction | None) -> Outgoing:
        step = grant.step
        reading = self._ahead[1] if self._ahead[0] == step else self._world.reading(self._index, step)
        sent = self._transmitter.slot(step, reading, prediction)
        packet = Packet(
            v=1,
            session=grant.session,
            instance=self.instance,
            step=step,
            slot=grant.slot,
            memory=self._transmitter.memory() or None,
            **packet_fields(sent),
        )
        if grant.clock == "realtime" and packet.value is None:
            return self._status(report=packet)
        return Outgoing(self._packets, packet.encode())

    def _status(self, *, online: bool = True, report: Packet | None = None) -> Outgoing:
        status = NodeStatus(
            v=1,
            instance=self.instance,
            online=online,
            fingerprint=self._fingerprint,
            reports=True,
            report=report,
        )
        return Outgoing(self._topics.node(self.sensor.id), status.encode())

    def _say(self, message: Outgoing, now: float) -> None:
        self._spoke_at = now
        self._send(message)
