"""Which node holds each sensor's slot, and whether it is alive."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from fusionbed.protocol.messages import MISSED_HEARTBEATS, NodeStatus, heartbeat_s
from fusionbed.scenario.schema import Scenario

_MOST_CHALLENGERS = 16


@dataclass(slots=True)
class Seat:
    """`absent` is the fusion center's decision to go on without the node.

    That ends when the node speaks, unless a fault has `barred` it. `suspected_at` is when it was found
    dead. `challengers` are other nodes that claim the seat, each with the time at which it first did.
    """

    id: str
    external: bool
    instance: str | None = None
    online: bool = False
    reports: bool = False
    heard_at: float = -math.inf
    suspected_at: float | None = None
    absent: bool = False
    barred: bool = False
    challengers: dict[str, float] = field(default_factory=dict)

    @property
    def missing(self) -> bool:
        return self.absent or self.suspected_at is not None or self.instance is None


class Roster:
    """`refuse` is given the seat, the instance and the reason; `rejoined`, a seat that was missing."""

    def __init__(
        self,
        scenario: Scenario,
        fingerprint: str,
        refuse: Callable[[Seat, str, str], None],
        rejoined: Callable[[Seat], None],
    ) -> None:
        self.seats = [Seat(sensor.id, sensor.external) for sensor in scenario.sensors]
        self.heartbeat_s = heartbeat_s(len(self.seats))
        self.silence_s = MISSED_HEARTBEATS * self.heartbeat_s
        self.last_arrival = math.inf
        self.never_seen = len(self.seats)
        self._fingerprint, self._refuse, self._rejoined = fingerprint, refuse, rejoined

    def alive(self, seat: Seat, now: float) -> bool:
        return seat.online and now - seat.heard_at <= self.silence_s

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
                self.challenged(seat, status.instance, now)
                return False
            if seat.instance is None:
                self.last_arrival, self.never_seen = now, self.never_seen - 1
            seat.instance = status.instance
            seat.challengers.clear()
        seat.online, seat.reports = True, status.reports
        self.heard(seat, now)
        return True

    def heard(self, seat: Seat, now: float) -> None:
        """A sign of life from the holder. It does not undo a Will, which a late packet may trail."""
        seat.heard_at = now
        if (seat.absent or seat.suspected_at is not None) and seat.online and not seat.barred:
            seat.absent, seat.suspected_at = False, None
            self._rejoined(seat)

    def challenged(self, seat: Seat, instance: str, now: float) -> None:
        """Another node speaks for this seat. It is a twin if the holder lives on, and else its restart."""
        since = seat.challengers.setdefault(instance, now)
        if seat.online and seat.heard_at - since > self.silence_s / 2:
            del seat.challengers[instance]
            self._refuse(seat, instance, f"another node already runs as {seat.id}")
        elif len(seat.challengers) > _MOST_CHALLENGERS:
            del seat.challengers[next(iter(seat.challengers))]

    def _other_scenario(self, seat: Seat, status: NodeStatus) -> str:
        if status.fingerprint is None:
            return f"{seat.id} is not marked external = true in the scenario of the fusion center"
        return (
            f"its scenario differs from that of the fusion center (fingerprint {self._fingerprint}); "
            "give both the same file, --set and --seed"
        )
