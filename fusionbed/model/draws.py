"""Keyed random numbers.

Each block of draws is keyed by seed, owner, purpose, group of runs and block of steps. So any
process can derive any draw without a message, a run's draws do not depend on how many runs there
are, and a change to one sensor leaves every other stream alone.
"""

import hashlib
from collections.abc import Callable

import numpy as np

from .arrays import Floats

# Changing either constant changes every seeded result.
BLOCK_STEPS = 50
GROUP_RUNS = 256

_Sampler = Callable[[np.random.Generator, tuple[int, int, int]], Floats]


class Draws:
    """The random numbers of one owner (a sensor or the plant) at the current `step`.

    Asking twice for the same purpose in one step gives the same numbers. Name a new purpose for
    each independent draw.
    """

    def __init__(self, seed: int, owner: str, runs: range) -> None:
        if runs.start % GROUP_RUNS:
            raise ValueError(f"a batch of runs must start at a multiple of {GROUP_RUNS}")
        self.step = 0
        self._key = (seed, owner)
        self._runs = runs
        self._blocks: dict[tuple[str, int, float], tuple[int, Floats]] = {}

    def uniform(self, purpose: str) -> Floats:
        """One number in [0, 1) for each run: shape (runs,)."""
        row: Floats = self._now(f"uniform {purpose}", 1, 0.0, np.random.Generator.random)[0]
        return row

    def normal(self, purpose: str, size: int) -> Floats:
        """Standard normal numbers: shape (size, runs)."""
        return self._now(f"normal {purpose}", size, 0.0, np.random.Generator.standard_normal)

    def gamma(self, purpose: str, shape: float, size: int) -> Floats:
        """Gamma numbers of unit scale: shape (size, runs)."""
        return self._now(f"gamma {purpose}", size, shape, lambda rng, dims: rng.standard_gamma(shape, dims))

    def _now(self, purpose: str, size: int, parameter: float, sample: _Sampler) -> Floats:
        block, offset = divmod(self.step, BLOCK_STEPS)
        held = self._blocks.get((purpose, size, parameter))
        if held is None or held[0] != block:
            held = self._blocks[purpose, size, parameter] = block, self._block(purpose, size, block, sample)
        now: Floats = held[1][offset]
        return now

    def _block(self, purpose: str, size: int, block: int, sample: _Sampler) -> Floats:
        runs = self._runs
        values = np.empty((BLOCK_STEPS, size, len(runs)))
        for first in range(runs.start, runs.stop, GROUP_RUNS):
            key = repr((*self._key, purpose, first // GROUP_RUNS, block)).encode()
            rng = np.random.Generator(np.random.SFC64(int.from_bytes(hashlib.sha256(key).digest()[:16])))
            count, at = min(GROUP_RUNS, runs.stop - first), first - runs.start
            # Drawn run by run, so that a short group is a prefix of a full one.
            values[:, :, at : at + count] = sample(rng, (count, BLOCK_STEPS, size)).transpose(1, 2, 0)
        values.flags.writeable = False
        return values
