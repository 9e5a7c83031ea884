"""The fusion center's side of the protocol."""

import logging
import math
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from fusionbed.errors import InputError
from fusionbed.lab.rows import SlotRow, StepRow
from fusionbed.logs.prepare import Prepared
from fusionbed.protocol.inbox import Inbox
from fusionbed.protocol.machine import Outgoing
from fusionbed.protocol.messages import CenterStatus, Control, NodeStatus, Packet, Refusal
from fusionbed.protocol.topics import Topics

from .clocks import Clock, Lockstep, Parts, Realtime
from .ledger import Journal, Ledger
from .roster import Roster, Seat

log = logging.getLogger("fusion center")

LISTEN_S = 0.05
"""How long it listens for a retained status of another fusion center before it speaks."""


@dataclass(frozen=True)
class Options:
    """`steps` is None for a run without end. With `wait_for_all` the run never starts a node short."""

    fingerprint: str
    steps: int | None
    runs: range = range(1)
    wait_for_all: bool = False
    controls: bool = False


class FusionCenter:
    """Listens for a rival, waits for the nodes, and runs the clock. `on_step` sees each recorded step."""

    def __init__(
        self,
        prepared: Prepared,
        options: Options,
        topics: Topics,
        send: Callable[[Outgoing], None],
        journal: Journal,
        on_step: Callable[[StepRow, list[SlotRow], float], None] = lambda *_: None,
    ) -> None:
        scenario, network = prepared.scenario, prepared.scenario.network
        self.session = secrets.token_hex(6)
        self.name = f"fusionbed-{self.session}"
        self.done = False
        self.state: Literal["listening", "waiting", "running", "finished"] = "listening"
        self.inbox = Inbox(log)
        self.ledger = Ledger(prepared, journal, self.session, network.clock, options.runs)
        self.roster = Roster(scenario, options.fingerprint, self._refuse, self._rejoined)
        self._network, self._options, self._topics = network, options, topics
        self._send, self._journal, self._on_step = send, journal, on_step
        parts = Parts(self.ledger, self.roster, topics, send, self._went_missing)
        self._clock: Clock = (
            Lockstep(parts, network.patience_s)
            if network.clock == "lockstep"
            else Realtime(parts, network.slot_ms / 1000.0, self._fell_behind)
        )
        self._packets = {topics.packet(seat.id): index for index, seat in enumerate(self.roster.seats)}
        self._nodes = {topics.node(seat.id): index for index, seat in enumerate(self.roster.seats)}
        self._status_every_s = max(1.0, len(self.roster.seats) / 100)
        self._status_at = self._listen_until = self._remind_at = math.inf
        self._rival: str | None = None
        self._started_at = 0.0
        self._refused_at: dict[str, float] = {}
        self._now = 0.0

    def subscriptions(self) -> list[str]:
        topics = self._topics
        return [topics.center, topics.packet("+"), topics.node("+"), topics.control]

    def will(self) -> Outgoing:
        return self._status("offline")

    def connected(self, now: float) -> None:
        self._clock.link_changed(now, up=True)
        if self.state == "listening":
            self._listen_until = now + LISTEN_S
        else:
            self._announce(now)

    def disconnected(self, now: float) -> None:
        self._clock.link_changed(now, up=False)
        self._listen_until = math.inf

    def leave(self, now: float) -> None:
        if self.state != "listening":
            self._send(
                self._status("finished" if self.state == "finished" else "offline")._replace(retain=False)
            )
            self._send(Outgoing(self._topics.center, b"", retain=True))  # leave nothing on a shared broker

    def deadline(self) -> float:
        if self.state == "listening":
            return self._listen_until
        return min(
            self._status_at, self._clock.deadline if self.state == "running" else self._start_anyway_at()
        )

    def tick(self, now: float) -> None:
        self._now = now
        if self.state == "listening" and now >= self._listen_until:
            self.state, self._status_at, self._remind_at = "waiting", now, now + 5.0
        if now >= self._status_at:
            self._announce(now)
        self._advance(now)

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        self._now = now
        if (index := self._packets.get(topic)) is not None:
            if packet := self.inbox.decode(Packet, topic, payload, now):
                self._on_packet(index, packet, topic, now)
        elif (index := self._nodes.get(topic)) is not None:
            if status := self.inbox.decode(NodeStatus, topic, payload, now):
                self._on_node(index, status, topic, now)
        elif topic == self._topics.center:
            if self.state == "listening" and payload:
                self._on_rival(self.inbox.decode(CenterStatus, topic, payload, now), now)
        elif topic == self._topics.control:
            if control := self.inbox.decode(Control, topic, payload, now):
                self._on_control(control, now)
        else:
            self._on_stranger(topic, payload, now)

    def _on_packet(self, index: int, packet: Packet, topic: str, now: float) -> None:
        seat = self.roster.seats[index]
        if packet.session != self.session:
            self.inbox.drop("stale", topic, "an answer to an earlier fusion center", now)
        elif packet.instance != seat.instance or packet.slot != index:
            self.inbox.drop("foreign", topic, "not from the node that holds this slot", now)
        elif fault := self.ledger.misfit(packet):
            self.inbox.drop("malformed", topic, fault, now)
        else:
            self.roster.heard(seat, now)
            if self._clock.accept(packet, now):
                self._advance(now)
            else:
                self.inbox.drop("stale", topic, f"step {packet.step} is not waiting for it", now)

    def _on_node(self, index: int, status: NodeStatus, topic: str, now: float) -> None:
        if self.state == "listening":  # the nodes may be a rival's; ours greet the first status
            return
        if self.roster.on_status(self.roster.seats[index], status, now) and status.report:
            self._on_packet(index, status.report, topic, now)
        elif self.state == "waiting":
            self._advance(now)

    def _on_rival(self, status: CenterStatus | None, now: float) -> None:
        """A retained status may be left from a broken connection. A second one shows a live rival."""
        if status is None or status.state not in ("waiting", "running"):
            self._listen_until = min(self._listen_until, now + LISTEN_S)
        elif status.session == self._rival:
            raise InputError(f"--run-id {self._topics.run_id} is in use on this broker; choose another")
        elif self._rival is None:
            self._rival, self._listen_until = status.session, now + 2.5 * self._status_every_s

    def _on_control(self, control: Control, now: float) -> None:
        if self._options.controls and control.session == self.session:
            self.ledger.controls.request(control)
        else:
            self.inbox.drop("foreign", self._topics.control, "this fusion center takes no such control", now)

    def _on_stranger(self, topic: str, payload: bytes, now: float) -> None:
        sensor = topic.rpartition("/")[2]
        if topic != self._topics.node(sensor) or self.state == "listening":
            self.inbox.drop("foreign", topic, "no such sensor", now)
        elif status := self.inbox.decode(NodeStatus, topic, payload, now):
            self.inbox.drop("foreign", topic, "no such sensor", now)
            refusal = Refusal(v=1, instance=status.instance, reason="its scenario has no sensor with this id")
            if status.online and len(sensor) <= 64:
                self._send(Outgoing(self._topics.refusal(sensor), refusal.encode()))

    def _start_anyway_at(self) -> float:
        return math.inf if self._options.wait_for_all else self.roster.last_arrival + self._network.patience_s

    def _advance(self, now: float) -> None:
        if self.state == "waiting":
            if self.roster.never_seen and now < self._start_anyway_at():
                if now >= self._remind_at:
                    self._remind_at = now + 30.0
                    log.info("waiting for %.200s", ", ".join(self._missing()))
                return
            self._start(now)
        if self.state == "running" and self._clock.advance(now):
            self._close_step(now)

    def _start(self, now: float) -> None:
        self.state, self._started_at = "running", now - self.ledger.elapsed_s
        for seat in self.roster.seats:
            if seat.instance is None:
                self._went_missing(seat, f"it did not join in {self._network.patience_s:g} s")
        self._announce(now)
        self._clock.restart(now)

    def _close_step(self, now: float) -> None:
        changed = self.ledger.controls.pending()
        row, slots = self.ledger.close_step(now - self._started_at)
        if row.diverged or self.ledger.step == self._options.steps:
            self.state, self.done = "finished", True
        else:
            self._clock.begin_step(now)
        if not row.diverged:
            self._send(Outgoing(self._topics.estimate, self.ledger.estimate(row, slots).encode()))
        if changed:
            self._announce(now)
        self._on_step(row, slots, now)

    def _missing(self) -> list[str]:
        return [seat.id for seat in self.roster.seats if seat.absent or seat.instance is None]

    def _announce(self, now: float) -> None:
        self._status_at = now + self._status_every_s
        self._send(self._status("waiting" if self.state == "waiting" else "running"))

    def _status(self, state: Literal["waiting", "running", "finished", "offline"]) -> Outgoing:
        controls, network = self.ledger.controls, self._network
        status = CenterStatus(
            v=1,
            session=self.session,
            state=state,
            fingerprint=self._options.fingerprint,
            clock=network.clock,
            heartbeat_s=self.roster.heartbeat_s,
            step=self.ledger.step,
            steps=self._options.steps,
            slot_ms=network.slot_ms if network.clock == "realtime" else None,
            controls=self._options.controls,
        )
        if state in ("waiting", "running"):  # a Will is limited to 64 KiB
            details = {"missing": self._missing(), "switched_off": sorted(controls.switched_off)}
            status = status.model_copy(
                update={**details, "tuning": controls.tuning, "changes": [*controls.changes]}
            )
        return Outgoing(self._topics.center, status.encode(), retain=True)

    def _refuse(self, seat: Seat, instance: str, reason: str) -> None:
        self._send(
            Outgoing(self._topics.refusal(seat.id), Refusal(v=1, instance=instance, reason=reason).encode())
        )
        if self._now - self._refused_at.get(seat.id, -math.inf) >= 5.0:
            self._refused_at[seat.id] = self._now
            self._event(
                "refused", {"sensor": seat.id, "reason": reason}, f"refused a node as {seat.id}: {reason}"
            )

    def _went_missing(self, seat: Seat, cause: str) -> None:
        seat.absent = True
        self._event("missing", {"sensor": seat.id, "cause": cause}, f"going on without {seat.id}: {cause}")

    def _rejoined(self, seat: Seat) -> None:
        self._event("rejoined", {"sensor": seat.id}, f"{seat.id} is back")

    def _fell_behind(self, seconds: float) -> None:
        self._event(
            "behind", {"seconds": seconds}, f"the slot clock fell {seconds:.1f} s behind, and restarts"
        )

    def _event(self, kind: str, detail: Mapping[str, Any], text: str) -> None:
        self._journal.add_event(self.ledger.step, kind, detail)
        log.warning("step %d: %s", self.ledger.step, text)
