"""Fading laws. Each is the distribution of a power gain h² whose mean is 1."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny

from .arrays import Floats
from .draws import Draws
from .parts import Number, Part


class Fading(Part):
    """Block fading: the gain holds for one slot and is independent between slots."""

    @abstractmethod
    def power_gain(self, draws: Draws, size: int) -> Floats:
        """This step's gains: shape (size, runs)."""

    @abstractmethod
    def mean_of(self, function: Callable[[Floats], Floats]) -> float:
        """E[function(h²)]."""


AnyFading = Annotated[SerializeAsAny[Fading], BeforeValidator(Fading.select)]


class _Continuous(Fading):
    @abstractmethod
    def density(self, gain: Floats) -> Floats: ...

    def mean_of(self, function: Callable[[Floats], Floats]) -> float:
        # In log(gain) the integrand is smooth and dies at both ends, where the trapezoid rule is at its best.
        gain = np.exp(np.linspace(-70.0, 5.0, 15001))
        weights = self.density(gain) * gain
        return float(weights @ function(gain) / weights.sum())


class NoFading(Fading):
    """A constant gain."""

    kind: ClassVar[str] = "none"

    def power_gain(self, draws: Draws, size: int) -> Floats:
        return np.ones((size, len(draws.uniform("loss"))))

    def mean_of(self, function: Callable[[Floats], Floats]) -> float:
        return float(function(np.ones(1))[0])


class _Gamma(_Continuous):
    @abstractmethod
    def shape(self) -> float: ...

    def power_gain(self, draws: Draws, size: int) -> Floats:
        return draws.gamma("fading", self.shape(), size) / self.shape()

    def density(self, gain: Floats) -> Floats:
        m = self.shape()
        return np.exp(m * math.log(m) - math.lgamma(m) + (m - 1.0) * np.log(gain) - m * gain)


class Rayleigh(_Gamma):
    """No line of sight: h² is exponential."""

    kind: ClassVar[str] = "rayleigh"

    def shape(self) -> float:
        return 1.0


class Nakagami(_Gamma):
    """h² is gamma with shape m: worse than Rayleigh below m = 1, milder above."""

    kind: ClassVar[str] = "nakagami"
    m: Annotated[Number, Field(ge=0.5, le=1000)]

    def shape(self) -> float:
        return self.m


class Rician(_Continuous):
    """A line of sight that carries k times the scattered power (k is linear, not in dB)."""

    kind: ClassVar[str] = "rician"
    k: Annotated[Number, Field(ge=0, le=1000)]

    def power_gain(self, draws: Draws, size: int) -> Floats:
        scatter = draws.normal("fading", 2 * size)
        return ((scatter[:size] + math.sqrt(2.0 * self.k)) ** 2 + scatter[size:] ** 2) / (
            2.0 * (self.k + 1.0)
        )

    def density(self, gain: Floats) -> Floats:
        from scipy.special import i0e  # a node process never gets here, and stays free of SciPy

        sight, total = math.sqrt(self.k), np.sqrt((self.k + 1.0) * gain)
        return np.asarray((self.k + 1.0) * np.exp(-((total - sight) ** 2)) * i0e(2.0 * sight * total))
