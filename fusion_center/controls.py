"""Changes that the user makes during a realtime run. Each applies from the start of the next step."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

from pydantic import ValidationError

from fusionbed.model.system import System
from fusionbed.protocol.messages import Change, Control, Tuning
from fusionbed.protocol.packets import tuned
from fusionbed.scenario.messages import explain

_OWNERS: dict[str, Literal["trigger", "channel"]] = {
    "arrival": "channel",
    "mean_snr_db": "channel",
    "threshold": "trigger",
    "thresholds": "trigger",
}
_MOST_WAITING = 256


class Controls:
    """`tuning` and `switched_off` are what is in force; `changes` answers the latest requests."""

    def __init__(self, system: System) -> None:
        self.tuning: dict[str, Tuning] = {}
        self.switched_off: set[str] = set()
        self.changes: deque[Change] = deque(maxlen=20)
        self._system = system
        self._sensors = {sensor.id: sensor for sensor in system.sensors}
        self._waiting: deque[Control] = deque()
        self._seen: deque[str] = deque(maxlen=4 * _MOST_WAITING)

    def request(self, control: Control) -> None:
        if control.id not in self._seen and len(self._waiting) < _MOST_WAITING:
            self._seen.append(control.id)
            self._waiting.append(control)

    def pending(self) -> bool:
        return bool(self._waiting)

    def apply(self, step: int) -> Iterator[dict[str, Any]]:
        """Apply what is waiting, and yield each accepted change for the record."""
        while self._waiting:
            control = self._waiting.popleft()
            wanted = control.model_dump(exclude_none=True, exclude={"v", "session", "id"})
            try:
                self._apply(control, wanted)
            except ValueError as error:
                reason = explain(error, control.sensor) if isinstance(error, ValidationError) else str(error)
                self.changes.append(Change(id=control.id, sensor=control.sensor, refused=reason[:300]))
            else:
                self.changes.append(Change(id=control.id, sensor=control.sensor, step=step))
                yield wanted

    def system(self) -> System:
        sensors = (tuned(s, self.tuning[s.id]) if s.id in self.tuning else s for s in self._system.sensors)
        return replace(self._system, sensors=tuple(sensors))

    def _apply(self, control: Control, wanted: dict[str, Any]) -> None:
        sensor = self._sensors.get(control.sensor)
        if sensor is None:
            raise ValueError("there is no such sensor")
        tuning = dict(self.tuning.get(sensor.id, {}))
        for field, owner in _OWNERS.items():
            if field in wanted:
                part = getattr(sensor, owner)
                if field not in type(part).model_fields:
                    raise ValueError(f"the {part.kind} {owner} has no {field}")
                table = tuning.get(owner) or part.model_dump(mode="json", exclude_none=True)
                tuning[owner] = {**table, field: wanted[field]}
                if field == "mean_snr_db":
                    tuning[owner].pop("distance_m", None)
        tuned(sensor, tuning)
        if tuning:
            self.tuning[sensor.id] = tuning
        if control.enabled is not None:
            (self.switched_off.discard if control.enabled else self.switched_off.add)(sensor.id)
