"""A plant and its sensors as arrays: what a scenario file comes to."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from .arrays import Floats, spectral_radius
from .channels import Channel
from .empty_slot import EmptySlot
from .radio import Transceiver
from .triggers import Trigger


@dataclass(frozen=True, eq=False)
class Plant:
    """x ← A x + w with w ~ N(0, Q), from x ~ N(x0, P0)."""

    A: Floats
    Q: Floats
    x0: Floats
    P0: Floats

    @cached_property
    def spectral_radius(self) -> float:
        return spectral_radius(self.A)


@dataclass(frozen=True, eq=False)
class Sensor:
    """y = C x + v with v ~ N(0, R), and the way from there to the fusion center."""

    id: str
    C: Floats
    R: Floats
    trigger: Trigger
    channel: Channel
    radio: Transceiver

    @property
    def components(self) -> int:
        return len(self.C)

    @cached_property
    def arrival_rates(self) -> tuple[float, ...] | None:
        return self.channel.arrival_rates(self.radio)

    @cached_property
    def empty_slot(self) -> EmptySlot:
        """What the trigger and the channel together say that an empty slot means."""
        if self.arrival_rates is None:
            return EmptySlot(exact=not self.trigger.selective())
        return self.trigger.empty_slot(self.arrival_rates, self.components)


@dataclass(frozen=True, eq=False)
class System:
    """Everything but the estimator.

    `joint_noise` is the covariance of all sensors' noise, or None if they are independent.
    `emulated` says that every reading comes from the emulated plant, so that the true state is known.
    `frame_steps` is the period of the moving frame, or None where it is not in use.
    """

    seed: int
    plant: Plant
    sensors: tuple[Sensor, ...]
    joint_noise: Floats | None = None
    multi_access: bool = False
    emulated: bool = True
    frame_steps: int | None = None

    @cached_property
    def rows(self) -> tuple[slice, ...]:
        """Where each sensor's components stand among all components."""
        ends = accumulate((sensor.components for sensor in self.sensors), initial=0)
        return tuple(slice(start, end) for start, end in pairwise(ends))

    def stacked(self) -> tuple[Floats, Floats]:
        """C and R of all sensors taken as one."""
        C = np.vstack([sensor.C for sensor in self.sensors])
        if self.joint_noise is not None:
            return C, self.joint_noise
        R = np.zeros((len(C), len(C)))
        for sensor, rows in zip(self.sensors, self.rows, strict=True):
            R[rows, rows] = sensor.R
        return C, R
