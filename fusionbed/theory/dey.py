"""Dey, Leong and Evans: upper bounds for faded measurements.

The paper evaluates its means over Rayleigh and Nakagami-½ fading with special functions. Here they
are taken by quadrature, which cannot overflow and serves every fading law.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import Floats
from ..model.fading import Fading, Nakagami, Rayleigh
from .mare import Mare
from .recursions import ScalarRecursion
from .updates import Faded


class FadedSensor(NamedTuple):
    """y = c x + v with variance R, over a link with this fading, mean power gain (1/λ) and receiver noise."""

    c: float
    R: float
    fading: Fading
    mean_gain: float
    noise: float

    def shrink(self, x: float, others: float = 0.0) -> float:
        """E[(h² R + noise + others)/(h² (c² x + R) + noise)]: with no others, posterior over prior."""
        S, noise = self.c**2 * x + self.R, self.noise / self.mean_gain
        extra = noise + others / self.mean_gain
        return self.fading.mean_of(lambda gain: (gain * self.R + extra) / (gain * S + noise))


def quadrature(
    A: Floats, Q: Floats, C: Floats, R: float, fading: Fading, mean_gain: float, noise: float
) -> Mare:
    """Theorem 3.3 for one sensor with one row C, and any number of states."""
    return Mare(A, Q, [[Faded(C, np.array([[R]]), fading, noise / mean_gain)]])


def s_bound(
    a: float, Q: float, sensors: Sequence[FadedSensor], *, multi_access: bool = False
) -> ScalarRecursion:
    """Eqs. 16 and 19. Of several sensors it counts the best, or in multi-access that of the worst c²/R."""
    if multi_access:
        sensors = [min(sensors, key=lambda sensor: sensor.c**2 / sensor.R)]
    return ScalarRecursion(lambda x: Q + a * a * x * min(sensor.shrink(x) for sensor in sensors))


def t_bound(
    a: float, Q: float, sensors: Sequence[FadedSensor], *, multi_access: bool = False
) -> ScalarRecursion:
    """The alternative bound of section III-C, in which every sensor appears."""
    M = len(sensors)
    total = sum(sensor.mean_gain * sensor.R for sensor in sensors)

    def shrink(sensor: FadedSensor, x: float) -> float:
        if not multi_access:
            return sensor.shrink(M * x) / M
        others = total - sensor.mean_gain * sensor.R + sensor.noise * (1.0 - 1.0 / M)
        return sensor._replace(noise=sensor.noise / M).shrink(x, others) / M**2

    return ScalarRecursion(lambda x: Q + a * a * x * sum(shrink(sensor, x) for sensor in sensors))


def q_bound(a: float, Q: float, sensor: FadedSensor) -> ScalarRecursion | None:
    """Eq. 17 for Rayleigh and eq. 20 for Nakagami-½ fading. The paper has none for another law."""
    if sensor.c**2 == 0.0 or not isinstance(sensor.fading, Rayleigh | Nakagami):
        return None
    R, noise = sensor.R / sensor.c**2, sensor.noise / (sensor.mean_gain * sensor.c**2)

    def rayleigh(q: float) -> float:
        return Q + a * a * (R + noise * math.log1p((q + R) / noise))

    def nakagami(q: float) -> float:
        divisor = math.sqrt(noise / 2.0) + math.sqrt(noise / 2.0 + 4.0 / math.pi * (q + R))
        return Q + a * a * (R + math.sqrt(2.0 * noise) * q / divisor)

    function = {1.0: rayleigh, 0.5: nakagami}.get(sensor.fading.shape())
    return None if function is None else ScalarRecursion(function)
