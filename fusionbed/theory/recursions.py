"""Deterministic recursions for a prior covariance. Every bound is the limit of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..model.arrays import Floats, symmetric

Measurement: TypeAlias = tuple[Floats, Floats]
"""One sensor's C and R."""

_DOUBLINGS = 56  # 2^56 steps: beyond that, rounding alone would make a marginal mode settle


class Recursion(ABC):
    """X ← step(X), from one step's prior covariance to the next."""

    @abstractmethod
    def step(self, X: Floats) -> Floats: ...

    @abstractmethod
    def limit(self) -> Floats | None:
        """The steady state, or None where no finite one is found."""

    def sequence(self, start: Floats, steps: int) -> Floats:
        """The first `steps` terms, beginning with `start`: shape (steps, n, n)."""
        terms = [np.atleast_2d(np.asarray(start, dtype=np.float64))]
        while len(terms) < steps:
            terms.append(self.step(terms[-1]))
        return np.array(terms)


@dataclass(frozen=True, eq=False)
class Riccati(Recursion):
    """X ← A (X⁻¹ + J)⁻¹ A' + Q, where J is the information gained in a step. J = 0 is Lyapunov's.

    The limit is that from X = 0. It is approached from below, as a lower bound must be, and by
    doubling the number of steps, so that a slow mode costs no more than a fast one.
    """

    A: Floats
    Q: Floats
    J: Floats

    def posterior(self, X: Floats) -> Floats:
        return symmetric(np.asarray(np.linalg.solve(np.eye(len(X)) + X @ self.J, X)))

    def step(self, X: Floats) -> Floats:
        return self.A @ self.posterior(X) @ self.A.T + self.Q

    def limit(self) -> Floats | None:
        A, X, J = self.A, self.Q, self.J
        with np.errstate(all="ignore"):
            for _ in range(_DOUBLINGS):
                try:
                    inverse = np.linalg.inv(np.eye(len(X)) + X @ J)
                except np.linalg.LinAlgError:
                    return None
                added = symmetric(A @ inverse @ X @ A.T)
                A, X, J = A @ inverse @ A, X + added, J + symmetric(A.T @ J @ inverse @ A)
                if not np.isfinite(X).all():
                    return None
                if (np.abs(np.diag(added)) <= 1e-15 * np.abs(np.diag(X))).all():
                    return X
        return None


def lyapunov(A: Floats, Q: Floats) -> Riccati:
    """X ← A X A' + Q: the covariance with no measurement at all."""
    return Riccati(A, Q, np.zeros_like(Q))


def information(states: int, sensors: Iterable[Measurement], rates: Iterable[float]) -> Floats:
    """Σ λ C' R⁻¹ C."""
    J = np.zeros((states, states))
    for (C, R), rate in zip(sensors, rates, strict=True):
        J += rate * C.T @ np.linalg.solve(R, C)
    return symmetric(J)


@dataclass(frozen=True, eq=False)
class ScalarRecursion(Recursion):
    """x ← function(x) for one state, where the function is increasing and concave."""

    function: Callable[[float], float]

    def step(self, X: Floats) -> Floats:
        return np.array([[self.function(float(X[0, 0]))]])

    def limit(self) -> Floats | None:
        from scipy.optimize import brentq

        def excess(x: float) -> float:
            return self.function(x) - x

        high = self.function(0.0) or 1.0
        ceiling, floor = high * 1e24, high * 1e-24
        while not excess(high) < 0:
            high *= 8.0
            if not high < ceiling:
                return None
        while excess(high / 8.0) < 0:
            high /= 8.0
            if high < floor:
                return np.array([[high]])
        return np.array([[brentq(excess, high / 8.0, high, xtol=1e-14 * high)]])
