"""The mean effect of a slot on the covariance.

Each update is the least, over all gains, of a map that is affine in the covariance. So it is
increasing and concave, and by Jensen's inequality its recursion bounds the mean covariance above.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.arrays import Floats
from ..model.fading import Fading


class FixedGain(NamedTuple):
    """X ← (I - K C) X (I - K C)' + K (spread ⊙ C X C' + noise) K': the error if the gain's mean is K."""

    K: Floats
    C: Floats
    spread: Floats | float
    noise: Floats | float

    def __call__(self, X: Floats, *, with_noise: bool = True) -> Floats:
        """X may be a stack of matrices, with the stack on its first axis."""
        K, C = self.K, self.C
        CX = C @ X
        inner = self.spread * (CX @ C.T)
        if with_noise:
            inner = inner + self.noise
        half = X - K @ CX
        result: Floats = half - (half @ C.T - K @ inner) @ K.T
        return result


class Update(ABC):
    C: Floats
    R: Floats

    @abstractmethod
    def best_gain(self, X: Floats) -> FixedGain: ...

    def cost(self) -> float:
        """Rough microseconds to apply it. Effort is counted in these, so no result depends on a clock."""
        rows, states = self.C.shape
        return float(30.0 + 3e-3 * states**2 + 1e-3 * rows * (states + rows) ** 2)


def _kalman_gain(XC: Floats, S: Floats) -> Floats:
    return XC / S if len(S) == 1 else np.asarray(np.linalg.solve(S, XC.T).T)


@dataclass(frozen=True, eq=False)
class Lossy(Update):
    """X ← X - rate·X C'(C X C' + R)⁻¹ C X, for a rate above 0 (Chen et al. 2017, eq. 20)."""

    C: Floats
    R: Floats
    rate: float = 1.0

    def best_gain(self, X: Floats) -> FixedGain:
        XC = X @ self.C.T
        K = self.rate * _kalman_gain(XC, self.C @ XC + self.R)
        return FixedGain(K, self.C, 1.0 / self.rate - 1.0, self.R / self.rate)


@dataclass(frozen=True, eq=False)
class Joint(Update):
    """X ← X - X C'(W ⊙ (C X C' + R))⁻¹ C X, all sensors at once (Yang et al. 2018, eq. 18)."""

    C: Floats
    R: Floats
    W: Floats

    def best_gain(self, X: Floats) -> FixedGain:
        XC = X @ self.C.T
        K = _kalman_gain(XC, self.W * (self.C @ XC + self.R))
        return FixedGain(K, self.C, self.W - 1.0, self.W * self.R)


@dataclass(frozen=True, eq=False)
class Faded(Update):
    """The mean over the fading of the update for one component, sent with probability `rate`.

    With the power gain h², it is heard with the noise R + noise/h² (Dey et al., Theorem 3.3).
    `noise` is the receiver's, divided by the mean power gain.
    """

    C: Floats
    R: Floats
    fading: Fading
    noise: float
    rate: float = 1.0

    def best_gain(self, X: Floats) -> FixedGain:
        XC = X @ self.C.T
        S = self.C @ XC + self.R
        ratio = self.noise / S[0, 0]
        # The gain is α times the Kalman gain, with α = h²/(h² + ratio).
        mean = self.rate * self.fading.mean_of(lambda gain: gain / (gain + ratio))
        rest = self.rate * self.fading.mean_of(lambda gain: gain / (gain + ratio) * ratio / (gain + ratio))
        if mean < 1e-100:
            return FixedGain(0.0 * XC, self.C, 0.0, 0.0)
        square = mean - rest
        noise = (square * self.R + rest * S) / mean**2
        return FixedGain(mean * XC / S, self.C, max(square / mean**2 - 1.0, 0.0), noise)

    def cost(self) -> float:
        return super().cost() + 300.0
