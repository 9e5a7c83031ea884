"""Maximum-likelihood estimates of a linear plant from readings with gaps."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize

from ...model.arrays import Floats
from .likelihood import Model, filtered, gradient

Shape: TypeAlias = Literal["identity", "diagonal", "full"]

STRETCH_STEPS = 128
MOST_COUPLED_STATES = 12
_MOST_STEPS = 50_000
_MOST_NUMBERS = 4_000_000  # kept for the backward pass
_ROUNDS, _ITERATIONS = 12, 25
_SETTLED = 0.5  # a gain in log-likelihood well below what the sampling error of the estimates is worth


class FittedPlant(NamedTuple):
    """`shape` is that of A, and `at_floor` marks the R that came down to rounding."""

    model: Model
    P0: Floats
    shape: Shape
    converged: bool
    steps_used: int
    at_floor: list[bool]


class _Problem(NamedTuple):
    stretches: Floats
    P0: Floats
    floor: Floats


def fit_plant(
    readings: Floats, states: int, *, events: bool = False, progress: Callable[[int, int], None] | None = None
) -> FittedPlant:
    """`readings` is (steps, columns). The states are the first columns, free of noise and offset.

    A is fitted both as a diagonal and as a full matrix, and the Bayesian information criterion chooses.
    Rare large `events` mislead that criterion and pull A towards a quick return to the mean. Then a
    random walk is fitted too, and the least absolute error in predicting the next reading chooses.
    """
    mean = np.nanmean(readings, axis=0)
    seen = [column[~np.isnan(column)] for column in readings.T]
    scale = np.array([np.sqrt(np.mean(np.diff(column) ** 2)) for column in seen])
    resolution = np.array([np.diff(np.unique(column)).min() for column in seen]) / scale
    y = (readings - mean) / scale
    filled = _interpolated(y)
    covariance = filled.T @ filled / len(filled) + 1e-3 * np.eye(len(mean))
    problem = _Problem(_stretches(y, states), covariance[:states, :states], resolution**2 / 12 + 1e-6)
    shapes: list[Shape] = ["diagonal", "full"] if 1 < states <= MOST_COUPLED_STATES else ["diagonal"]
    shapes += ["identity"] if events else []
    fits = []
    for done, shape in enumerate(shapes):

        def tell(rounds: int, before: int = done * _ROUNDS) -> None:
            if progress:
                progress(before + rounds, len(shapes) * _ROUNDS)

        model, likelihood, converged = _maximised(_first_guess(filled, states, shape), problem, shape, tell)
        if events:
            predicted = filtered(model, problem.stretches, problem.P0).predicted
            fault = np.nanmean(np.abs(problem.stretches - predicted)[1:])
        else:
            fault = _free(shape, states) * np.log(np.isfinite(problem.stretches).sum()) - 2 * likelihood
        fits.append((fault, model, shape, converged))
    _, model, shape, converged = min(fits, key=lambda fit: fit[0])
    unit = scale[:states]
    return FittedPlant(
        Model(
            A=model.A * unit[:, None] / unit,
            Q=model.Q * np.outer(unit, unit),
            C=model.C * scale[:, None] / unit,
            R=model.R * scale**2,
            offset=mean + model.offset * scale,
        ),
        P0=problem.P0 * np.outer(unit, unit),
        shape=shape,
        converged=converged,
        steps_used=int(np.isfinite(problem.stretches).any(axis=1).sum()),
        at_floor=np.less(model.R, 1.05 * problem.floor).tolist(),
    )


def _free(shape: Shape, states: int) -> int:
    return {"identity": 0, "diagonal": states, "full": states**2}[shape]


def _interpolated(y: Floats) -> Floats:
    """The steps that have any reading, with the holes filled in; good enough to start from."""
    y = y[~np.isnan(y).all(axis=1)]
    steps = np.arange(len(y))
    return np.column_stack([np.interp(steps, steps[~np.isnan(c)], c[~np.isnan(c)]) for c in y.T])


def _stretches(y: Floats, states: int) -> Floats:
    """The log cut into stretches, which the likelihood takes as independent so that they run side by side.

    That gives up what one stretch says about the start of the next: about one reading in 128. Of a
    very long log, stretches are taken evenly from all over.
    """
    length = min(STRETCH_STEPS, len(y))
    padded = np.pad(y, ((0, -len(y) % length), (0, 0)), constant_values=np.nan)
    stretches = padded.reshape(-1, length, y.shape[1])
    stretches = stretches[~np.isnan(stretches).all(axis=(1, 2))]
    most = max(8, min(_MOST_STEPS, _MOST_NUMBERS // (states * (states + y.shape[1]))) // length)
    chosen = np.linspace(0, len(stretches) - 1, min(most, len(stretches))).round().astype(int)
    return np.ascontiguousarray(stretches[chosen].transpose(1, 2, 0))


def _first_guess(y: Floats, states: int, shape: Shape) -> Model:
    """Least squares on neighbouring readings, with the residual shared between Q and R."""
    x = y[:, :states]
    A: Floats
    if shape == "identity":
        A = np.eye(states)
    elif shape == "full":
        A = np.asarray(np.linalg.lstsq(x[:-1], x[1:], rcond=None)[0].T)
    else:
        A = np.diag((x[:-1] * x[1:]).sum(axis=0) / (x[:-1] ** 2).sum(axis=0))
    C = np.vstack([np.eye(states), np.linalg.lstsq(x, y[:, states:], rcond=None)[0].T])
    residual = x[1:] - x[:-1] @ A.T
    Q = residual.T @ residual / (2 * len(residual)) + 1e-3 * np.eye(states)
    return Model(A, Q, C, np.full(y.shape[1], 0.25), np.zeros(y.shape[1]))


def _maximised(
    model: Model, problem: _Problem, shape: Shape, tell: Callable[[int], None]
) -> tuple[Model, float, bool]:
    """L-BFGS, started afresh now and then in coordinates that suit the model reached."""
    best = -np.inf
    for done in range(_ROUNDS):
        tell(done)
        chart = _Chart(model, problem, shape)
        found = minimize(
            chart.cost,
            np.zeros(chart.size),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "gtol": 0.01, "ftol": 0.0},
        )
        model, gain, best = chart.model(found.x)[0], -found.fun - best, -found.fun
        if gain < _SETTLED:
            return model, best, True
    return model, best, False


class _Chart:
    """Coordinates around a model, in which one unit is roughly one standard error in any direction.

    Q is L L' and R is its floor plus a square, so that both stay covariances and can reach their edge.
    """

    def __init__(self, centre: Model, problem: _Problem, shape: Shape) -> None:
        self._centre, self._problem, self._shape = centre, problem, shape
        states, columns = len(centre.A), len(centre.C)
        self._unit = 1 / np.sqrt(np.isfinite(problem.stretches).sum() / columns)
        self._root = np.linalg.cholesky(
            centre.Q + 1e-10 * np.diag(np.diag(centre.Q)) + 1e-14 * np.eye(states)
        )
        # A weak mode of Q is blurred by the sensors' noise, which widens its standard error.
        self._spread = np.linalg.cholesky(centre.Q + 0.02 * np.diag(centre.R[:states] + np.diag(centre.Q)))
        self._whiten = np.linalg.inv(np.linalg.cholesky(problem.P0))
        self._diagonal = np.sqrt(np.diag(self._spread @ self._spread.T) / np.diag(problem.P0))
        self._noise = np.sqrt(centre.R + np.diag(centre.C @ centre.Q @ centre.C.T))
        self._excess = np.sqrt(np.maximum(centre.R - problem.floor, 1e-4 * centre.R))
        self._lower = np.tril_indices(states)
        free = columns - states
        sizes = [_free(shape, states), len(self._lower[0]), columns, free * states, free]
        self._ends, self.size = np.cumsum(sizes)[:-1], sum(sizes)

    def model(self, point: Floats) -> tuple[Model, Floats, Floats]:
        """The model at a point, and the square roots that its Q and R come from."""
        centre, states = self._centre, len(self._centre.A)
        a, q, r, c, d = np.split(point * self._unit, self._ends)
        if self._shape == "full":
            move = self._spread @ a.reshape(states, -1) @ self._whiten
        else:
            move = np.diag(a * self._diagonal) if len(a) else np.zeros_like(centre.A)
        triangle = np.zeros((states, states))
        triangle[self._lower] = q
        root, excess = self._root + self._spread @ triangle, self._excess + r * self._noise
        C, offset = centre.C.copy(), centre.offset.copy()
        C[states:] += self._noise[states:, None] * (c.reshape(-1, states) @ self._whiten)
        offset[states:] += self._noise[states:] * d
        return Model(centre.A + move, root @ root.T, C, self._problem.floor + excess**2, offset), root, excess

    def cost(self, point: Floats) -> tuple[float, Floats]:
        """The negative log-likelihood, and its gradient."""
        model, root, excess = self.model(point)
        states = len(model.A)
        with np.errstate(all="ignore"):
            forward = filtered(model, self._problem.stretches, self._problem.P0)
            likelihood, slope = forward.log_likelihood(), gradient(model, forward)
        if not np.isfinite(likelihood) or not np.isfinite(slope.A).all():
            return 1e15, np.zeros(self.size)  # a trial step too far; the line search comes back
        by_shape = {
            "identity": np.zeros(0),
            "diagonal": np.diag(slope.A) * self._diagonal,
            "full": self._spread.T @ slope.A @ self._whiten.T,
        }
        parts = [
            by_shape[self._shape],
            (2 * self._spread.T @ slope.Q @ root)[self._lower],
            2 * slope.R * excess * self._noise,
            (self._noise[:, None] * slope.C @ self._whiten.T)[states:],
            (self._noise * slope.offset)[states:],
        ]
        return -likelihood, -self._unit * np.concatenate([part.ravel() for part in parts])
