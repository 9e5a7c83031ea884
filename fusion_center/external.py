"""The emulated link and battery for a node of the user's own, which sends straight to the broker."""

from dataclasses import replace

import numpy as np
from pydantic import PrivateAttr

from fusionbed.model.arrays import Ints
from fusionbed.model.slots import SILENT, Reading
from fusionbed.model.system import Sensor
from fusionbed.model.transmitter import Memory, Transmitter
from fusionbed.model.triggers import Sample, Trigger
from fusionbed.protocol.messages import Packet
from fusionbed.protocol.packets import as_reading, packet_fields


class _Decided(Trigger):
    """Stands for the decision that the device has already made."""

    count: int
    _level: int = PrivateAttr(SILENT)

    def levels(self) -> int:
        return self.count

    def decide(self, sample: Sample) -> Ints:
        return np.full(1, self._level)


class ExternalLink:
    def __init__(self, sensor: Sensor, seed: int, runs: range) -> None:
        self._trigger = _Decided(count=sensor.trigger.levels())
        self._transmitter = Transmitter(sensor, seed, runs)

    def carry(self, sensor: Sensor, packet: Packet, memory: Memory) -> tuple[Packet, Memory]:
        """The packet as it leaves the sensor's channel, and the link's memory after it."""
        if packet.outcome not in ("received", "silent"):
            return packet, memory
        level = self._trigger.count - 1 if packet.level is None else packet.level
        self._trigger._level = SILENT if packet.value is None else level
        reading = as_reading(packet.value) if packet.value else Reading(np.zeros((sensor.components, 1)))
        self._transmitter.sensor = replace(sensor, trigger=self._trigger)
        if memory:
            self._transmitter.restore(memory)
        sent = self._transmitter.slot(packet.step, reading, None)
        blank = {"value": None, "level": None, "gain": None, "partial": None}
        return packet.model_copy(update=blank | packet_fields(sent)), self._transmitter.memory()
