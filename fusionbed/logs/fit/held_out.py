"""How well a fitted plant predicts readings that it was not fitted to."""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Floats
from .likelihood import Model, filtered

_RUN_IN_STEPS = 200
_MOST_STEPS = 20_000
_MOST_NUMBERS = 20_000_000


class Score(NamedTuple):
    """Errors in predicting a column's next reading, by the model and by repeating its last one.

    `nis` is the mean normalised squared innovation, which is 1 if the model is right.
    """

    readings: int
    rmse: float | None
    last_value_rmse: float | None
    nis: float | None


def split_step(readings: Floats, share: float) -> int:
    """The step from which this share of the readings lies ahead. Gaps count for nothing."""
    so_far = np.cumsum(np.isfinite(readings).sum(axis=1))
    return int(np.searchsorted(so_far, (1 - share) * so_far[-1], side="right"))


def scores(model: Model, P0: Floats, readings: Floats, split: int) -> tuple[list[Score], Score]:
    """Each column's score from `split` on, and that of all together. The filter runs in before it."""
    start = max(0, split - _RUN_IN_STEPS)
    end = split + min(_MOST_STEPS, _MOST_NUMBERS // (2 * model.C.size))
    forward = filtered(model, readings[start:end, :, None], P0)
    held = readings[split:end]
    steps = np.arange(len(readings[:end]))[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(readings[:end]), 0, steps), axis=0)
    last_value = np.take_along_axis(readings, latest, axis=0)[split - 1 : -1]
    squares = np.stack(
        [
            (held - forward.predicted[split - start :, :, 0]) ** 2,
            (held - last_value) ** 2,
            (forward.innovation**2 * forward.precision)[split - start :, :, 0],
        ]
    )
    scored = np.isfinite(squares[1])
    columns = [_score(squares[:, scored[:, column], column]) for column in range(held.shape[1])]
    return columns, _score(squares[:, scored])


def _score(squares: Floats) -> Score:
    if not squares.size:
        return Score(0, None, None, None)
    by_model, by_last, nis = squares.mean(axis=1).tolist()
    return Score(squares.shape[1], by_model**0.5, by_last**0.5, nis)


def event_share(values: Floats) -> float:
    """The share of a column's squared changes that its largest hundredth holds; 0.08 if Gaussian."""
    changes = np.sort(np.diff(values[~np.isnan(values)]) ** 2)
    return float(changes[len(changes) - len(changes) // 100 :].sum() / changes.sum())
