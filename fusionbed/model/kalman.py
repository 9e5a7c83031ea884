"""The Kalman prediction and update, on a batch of runs."""

from typing import NamedTuple

import numpy as np

from .arrays import Bools, Floats, cholesky, sandwich, solve_lower, symmetric


class Belief(NamedTuple):
    """An estimate x of shape (n, runs), and its covariance P of shape (n, n, runs)."""

    x: Floats
    P: Floats


class Innovation(NamedTuple):
    """One scalar innovation z and its variance s, for each run."""

    z: Floats
    s: Floats


class Observation:
    """The model y = C x + v with v ~ N(0, R), as scalar rows with independent noise.

    Updating row by row needs no matrix inverse, and survives a prior so wide that C P C' + R is
    singular in floating point. C and R may each have a last axis of runs.
    """

    def __init__(self, C: Floats, R: Floats) -> None:
        self.C, self.R = C, R
        R = R if R.ndim == 3 else R[:, :, None]
        self._root: Floats | None = None
        self.rows, self.variances = C, np.einsum("iib->ib", R)
        if R[~np.eye(len(R), dtype=bool)].any():
            self._root = cholesky(R)
            rows = solve_lower(self._root, C if C.ndim == 3 else C[:, :, None])
            self.rows = rows[:, :, 0] if rows.shape[2] == 1 else rows
            self.variances = np.ones((len(R), 1))

    def whiten(self, y: Floats) -> Floats:
        return y if self._root is None else solve_lower(self._root, y)

    def only(self, components: Bools) -> "Observation":
        """The same model for some of its components."""
        return Observation(self.C[components], self.R[components][:, components])


def predict(belief: Belief, A: Floats, Q: Floats) -> Belief:
    """x ← A x, P ← A P A' + Q."""
    return Belief(A @ belief.x, symmetric(sandwich(A, belief.P)) + Q[:, :, None])


def update(
    belief: Belief,
    observation: Observation,
    y: Floats,
    where: Bools | None = None,
    innovations: list[Innovation] | None = None,
) -> Belief:
    """Condition on y in the runs that `where` marks, appending each innovation to `innovations`.

    P ← (I - K c) P (I - K c)' + K r K' (Joseph's form) holds for any gain, so a gain of zero leaves
    a run alone; and it keeps P right where P - K c P would cancel to nothing.
    """
    x, P = belief
    y = observation.whiten(y)
    for row in range(len(y)):  # iterating over arrays would cost a live run a fifth of the update
        c, r = observation.rows[row], observation.variances[row]
        Pc = _along(c, P)
        s = _along(c, Pc) + r
        z = y[row] - _along(c, x)
        K = Pc / s
        if where is not None:
            K *= where
        x = x + K * z
        P = P - K[:, None] * Pc
        P -= (_along(c, P) - r * K)[:, None] * K
        P = symmetric(P)
        if innovations is not None:
            innovations.append(Innovation(z, s))
    return Belief(x, P)


def blend(prior: Floats, posterior: Floats, weight: Floats | float) -> Floats:
    """P - weight·K C P, written so that a weight of 1 gives the posterior to the last bit."""
    return (1.0 - weight) * prior + weight * posterior


def _along(c: Floats, batch: Floats) -> Floats:
    """Contract the last state axis with the row c, which is shared or differs from run to run."""
    product: Floats = c @ batch if c.ndim == 1 else (c * batch).sum(axis=-2)
    return product
