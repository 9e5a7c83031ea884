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


class Gains(NamedTuple):
    """The part of an update that needs no reading: each row's K and s, and P before and after."""

    K: list[Floats]
    s: list[Floats]
    prior: Floats
    posterior: Floats


class Observation:
    """The model y = C x + v with v ~ N(0, R), as scalar rows with independent noise.

    Updating row by row needs no matrix inverse, and survives a prior so wide that C P C' + R is
    singular in floating point. C and R may each have a last axis of runs. `foreseen` holds gains that
    were worked out before the reading came.
    """

    def __init__(self, C: Floats, R: Floats) -> None:
        self.C, self.R = C, R
        self.foreseen: Gains | None = None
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


def gains(prior: Floats, observation: Observation, where: Bools | None = None) -> Gains:
    """The gains in the runs that `where` marks, and zero in the others.

    P ← (I - K c) P (I - K c)' + K r K' (Joseph's form) holds for any gain, so a gain of zero leaves
    a run alone; and it keeps P right where P - K c P would cancel to nothing.
    """
    P, each_K, each_s = prior, [], []
    for row in range(len(observation.rows)):  # iterating over arrays would cost a live run a fifth more
        c, r = observation.rows[row], observation.variances[row]
        Pc = _along(c, P)
        s = _along(c, Pc) + r
        K = Pc / s
        if where is not None:
            K *= where
        P = P - K[:, None] * Pc
        P -= (_along(c, P) - r * K)[:, None] * K
        P = symmetric(P)
        each_K.append(K)
        each_s.append(s)
    return Gains(each_K, each_s, prior, P)


def update(
    belief: Belief,
    observation: Observation,
    y: Floats,
    where: Bools | None = None,
    innovations: list[Innovation] | None = None,
) -> Belief:
    """Condition on y in the runs that `where` marks, appending each innovation to `innovations`."""
    x, P = belief
    found, observation.foreseen = observation.foreseen, None
    if found is None or found.prior is not P or where is not None:
        found = gains(P, observation, where)
    y = observation.whiten(y)
    for row, K in enumerate(found.K):
        z = y[row] - _along(observation.rows[row], x)
        x = x + K * z
        if innovations is not None:
            innovations.append(Innovation(z, found.s[row]))
    return Belief(x, found.posterior)


def blend(prior: Floats, posterior: Floats, weight: Floats | float) -> Floats:
    """P - weight·K C P, written so that a weight of 1 gives the posterior to the last bit."""
    return (1.0 - weight) * prior + weight * posterior


def _along(c: Floats, batch: Floats) -> Floats:
    """Contract the last state axis with the row c, which is shared or differs from run to run."""
    product: Floats = c @ batch if c.ndim == 1 else (c * batch).sum(axis=-2)
    return product
