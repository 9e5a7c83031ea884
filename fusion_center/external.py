"""The emulated link and battery for a node of the user's own, which sends straight to the broker."""

import numpy as np

from fusionbed.model.arrays import Ints
from fusionbed.model.slots import SILENT, Prediction, Reading
from fusionbed.model.system import Sensor
from fusionbed.model.transmitter import Memory, Transmitter
from fusionbed.protocol.messages import Packet
from fusionbed.protocol.packets import as_reading, packet_fields


class ExternalLink(Transmitter):
    """A transmitter whose decisions the device has already made."""

    _level = SILENT

    def carry(self, sensor: Sensor, packet: Packet, memory: Memory) -> tuple[Packet, Memory]:
        """The packet as it leaves the sensor's channel, and the link's memory after it."""
        if packet.outcome not in ("received", "silent"):
            return packet, memory
        level = sensor.trigger.levels() - 1 if packet.level is None else packet.level
        self.sensor, self._level = sensor, SILENT if packet.value is None else level
        reading = as_reading(packet.value) if packet.value else Reading(np.zeros((sensor.components, 1)))
        if memory:
            self.restore(memory)
        sent = self.slot(packet.step, reading, None)
        blank = {"value": None, "level": None, "gain": None, "partial": None}
        return packet.model_copy(update=blank | packet_fields(sent)), self.memory()

    def _decide(self, step: int, reading: Reading, prediction: Prediction | None) -> Ints:
        return np.full(1, self._level)
