"""The IEEE 802.15.4 radio: how often a packet survives, and what a slot costs."""

import math
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from .arrays import Floats
from .parts import Count, Increasing, NonNegative, Number, Positive, Table

HEADER_BYTES = 17  # 6 of preamble and length, 11 of MAC header and checksum
NUMBER_BYTES = 4

_K = np.arange(2, 17)
_SIGNED_BINOMIALS = np.array([(-1) ** k * math.comb(16, k) / 30 for k in range(2, 17)])


def bit_error_rate(snr: Floats) -> Floats:
    """O-QPSK at 2.4 GHz and linear SNR γ: (1/30) Σ_{k=2..16} (-1)^k C(16, k) exp(20 γ (1/k - 1))."""
    return np.asarray(np.exp(np.multiply.outer(snr, 20.0 * (1.0 / _K - 1.0))) @ _SIGNED_BINOMIALS)


def packet_success(snr: Floats, bits: int) -> Floats:
    """Probability that every bit of a packet survives."""
    return np.asarray(np.exp(bits * np.log1p(-bit_error_rate(snr))))


class Transceiver(NamedTuple):
    """One sensor's radio: each level's power and energy per packet, and the energy to hear a grant."""

    power_dbm: Floats
    packet_bits: int
    send_j: Floats
    listen_j: float
    battery_j: float | None


class Radio(Table):
    """The `[radio]` table. The defaults are the CC2420's."""

    voltage_v: Positive = 3.0
    bit_rate: Positive = 250_000.0
    receive_ma: NonNegative = 18.8
    transmit_dbm: Annotated[tuple[Number, ...], Field(min_length=1), Increasing] = (
        *(-25.0, -15.0, -10.0, -7.0),
        *(-5.0, -3.0, -1.0, 0.0),
    )
    transmit_ma: tuple[NonNegative, ...] = (8.5, 9.9, 11.2, 12.5, 13.9, 15.2, 16.5, 17.4)
    packet_bytes: Annotated[Count, Field(ge=1, le=65535)] | None = None
    grant_bytes: Annotated[Count, Field(le=65535)] | None = None
    battery_j: Positive | None = None

    @model_validator(mode="after")
    def _one_current_for_each_power(self) -> Self:
        if len(self.transmit_ma) != len(self.transmit_dbm):
            raise ValueError(
                f"lists {len(self.transmit_ma)} transmit_ma for {len(self.transmit_dbm)} transmit_dbm"
            )
        return self

    def transceiver(
        self, power_dbm: tuple[float, ...], components: int, *, listens: bool, battery_j: float | None = None
    ) -> Transceiver:
        """Energy is voltage × current × time on air.

        Unless their sizes are given, a packet holds the reading, and a grant the predicted reading
        and the upper triangle of its covariance.
        """
        packet = self.packet_bytes or HEADER_BYTES + NUMBER_BYTES * components
        grant = self.grant_bytes
        if grant is None:
            grant = HEADER_BYTES + NUMBER_BYTES * components * (components + 3) // 2
        joules_per_ma_byte = self.voltage_v * 1e-3 * 8 / self.bit_rate
        return Transceiver(
            power_dbm=np.array(power_dbm),
            packet_bits=8 * packet,
            send_j=joules_per_ma_byte * packet * np.interp(power_dbm, self.transmit_dbm, self.transmit_ma),
            listen_j=joules_per_ma_byte * grant * self.receive_ma if listens else 0.0,
            battery_j=battery_j or self.battery_j,
        )
