"""The likelihood of readings with gaps under a linear model, and its gradient.

The filter in `model` keeps no history, and the gradient needs every gain, so this is a pass of its own.
It takes one reading at a time, over many stretches of the log at once (on the last axis).
"""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Floats


class Model(NamedTuple):
    """x' = A x + w and y = C x + offset + v, where w has covariance Q and v has the variances R."""

    A: Floats
    Q: Floats
    C: Floats
    R: Floats
    offset: Floats


class Filtered(NamedTuple):
    """A forward pass, with steps on the first axis and stretches on the last.

    `innovation`, `precision` (the inverse of its variance) and `gain` are zero where there is no reading.
    `x` and `P` come after a step's readings, and `predicted`, the readings expected, before any of them.
    """

    innovation: Floats
    precision: Floats
    gain: Floats
    x: Floats
    P: Floats
    predicted: Floats

    def log_likelihood(self) -> float:
        precision = self.precision[self.precision != 0]
        squares = np.sum(self.innovation**2 * self.precision)
        return float(np.log(precision / (2 * np.pi)).sum() - squares) / 2


def filtered(model: Model, readings: Floats, P0: Floats) -> Filtered:
    """`readings` is (steps, columns, stretches) with NaN for none. Each stretch starts from N(0, P0)."""
    steps, columns, stretches = readings.shape
    states, present = len(model.A), ~np.isnan(readings)
    y = np.where(present, readings - model.offset[:, None], 0.0)
    out = Filtered(
        innovation=np.zeros(readings.shape),
        precision=np.zeros(readings.shape),
        gain=np.zeros((steps, columns, states, stretches)),
        x=np.empty((steps, states, stretches)),
        P=np.empty((steps, states, states, stretches)),
        predicted=np.empty(readings.shape),
    )
    x, P = np.zeros((states, stretches)), np.repeat(P0[:, :, None], stretches, axis=2)
    for step in range(steps):
        out.predicted[step] = model.C @ x + model.offset[:, None]
        for column in np.flatnonzero(present[step].any(axis=1)):
            c, seen = model.C[column], present[step, column]
            Pc = c @ P
            precision = out.precision[step, column] = seen / (c @ Pc + model.R[column])
            z = out.innovation[step, column] = (y[step, column] - c @ x) * seen
            K = out.gain[step, column] = Pc * precision
            x += K * z
            P -= K[:, None] * Pc
        out.x[step], out.P[step] = x, P
        x, P = model.A @ x, _congruent(model.A, P) + model.Q[:, :, None]
    return out


def gradient(model: Model, forward: Filtered) -> Model:
    """The log-likelihood's derivative in each entry of the model.

    It comes from the smoother's backward recursions (Durbin and Koopman 2012), in which r and N carry
    what the later readings say about the state. They invert nothing, so Q may be singular.
    """
    A, (steps, _, states, stretches) = model.A, forward.gain.shape
    slope = Model(*map(np.zeros_like, model))
    r, N = np.zeros((states, stretches)), np.zeros((states, states, stretches))
    for step in reversed(range(steps)):
        P, r_next, N_next = forward.P[step].copy(), r, N
        r, N = A.T @ r, _congruent(A.T, N)
        smoothed = forward.x[step] + (P * r).sum(axis=1)
        slope.Q[:] += (r_next @ r_next.T - N_next.sum(axis=2)) / 2
        AP = (A @ P).reshape(states, -1)  # (A P)', since A acts on the middle axis
        slope.A[:] += r_next @ smoothed.T - N_next.reshape(states, -1) @ AP.T
        for column in np.flatnonzero(forward.precision[step].any(axis=1))[::-1]:
            c, K, precision = model.C[column], forward.gain[step, column], forward.precision[step, column]
            NK = (N * K).sum(axis=1)
            u = forward.innovation[step, column] * precision - (K * r).sum(axis=0)
            D = precision + (K * NK).sum(axis=0)
            slope.R[column] += (u @ u - D.sum()) / 2
            slope.offset[column] += u.sum()
            if len(model.C) > states:  # with a state for each column, C is the identity and is not fitted
                slope.C[column] += smoothed @ u - (K - (P * NK).sum(axis=1)).sum(axis=1)
                P += K[:, None] * K / np.where(precision > 0, precision, 1.0)
            r = r + c[:, None] * u
            half = c[:, None, None] * (c[:, None] * D / 2 - NK)
            N = N + half + half.transpose(1, 0, 2)
    return slope


def _congruent(M: Floats, P: Floats) -> Floats:
    """M P M' for each stretch's P, made exactly symmetric: rounding would otherwise grow step by step."""
    product = (M @ (M @ P).reshape(len(M), -1)).reshape(P.shape)
    return np.asarray((product + product.transpose(1, 0, 2)) / 2)
