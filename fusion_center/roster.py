"""Which node holds each sensor's slot, and whether it is alive."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fusionbed.protocol.messages import MISSED_HEARTBEATS, NodeStatus, heartbeat_s
from fusionbed.scenario.schema import Scenario


@dataclass(slots=True)
class Seat:
    """`absent` is the fusion center's decision to go on without the node; it ends when the node speaks."""

    id: str
    external: bool
    instance: str | None = None
    online: bool = False
    reports: bool = False
    heard_at: float = -math.inf
    absent: bool = False
    challenger: str | None = None


class Roster:
    """`refuse` is given the seat, the instance and the reason; `rejoined`, a seat that was absent."""

    def __init__(
        self,
        scenario: Scenario,
        fingerprint: str,
        refuse: Callable[[Seat, str, str], None],
        rejoined: Callable[[Seat], None],
    ) -> None:
        self.seats = [Seat(sensor.id, sensor.external) for sensor in scenario.sensors]
        self.heartbeat_s = heartbeat_s(len(self.seats))
        self.last_arrival = math.inf
        self.never_seen = len(self.seats)
        self._fingerprint, self._refuse, self._rejoined = fingerprint, refuse, rejoined

    def alive(self, seat: Seat, now: float) -> bool:
        return seat.online and now - seat.heard_at <= MISSED_HEARTBEATS * self.heartbeat_s

    def on_status(self, seat: Seat, status: NodeStatus, now: float) -> bool:
        """Whether the status comes from the seat's holder, once it has been taken into account."""
        if not status.online:
            seat.online = seat.online and status.instance != seat.instance
            return False
        if status.fingerprint != self._fingerprint and not (seat.external and status.fingerprint is None):
            self._refuse(seat, status.instance, self._other_scenario(seat, status))
            return False
        if status.instance != seat.instance:
            if self.alive(seat, now):
                seat.challenger = status.instance
                return False
            if seat.instance is None:
                self.last_arrival, self.never_seen = now, self.never_seen - 1
            seat.instance, seat.challenger = status.instance, None
        seat.reports = status.reports
        self.heard(seat, now)
        return True

    def heard(self, seat: Seat, now: float) -> None:
        """A sign of life from the holder. Only now is a rival surely a twin, and not its restart."""
        seat.heard_at, seat.online = now, True
        if seat.challenger is not None:
            rival, seat.challenger = seat.challenger, None
            self._refuse(seat, rival, f"another node already runs as {seat.id}")
        if seat.absent:
            seat.absent = False
            self._rejoined(seat)

    def _other_scenario(self, seat: Seat, status: NodeStatus) -> str:
        if status.fingerprint is None:
            return f"{seat.id} is not marked external = true in the scenario of the fusion center"
        return (
            f"its scenario differs from that of the fusion center (fingerprint {self._fingerprint}); "
            "give both the same file, --set and --seed"
        )
