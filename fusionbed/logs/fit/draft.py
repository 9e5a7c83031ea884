"""The scenario that a fit comes to."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...model.arrays import Floats
from ...model.parts import covariance_fault
from .log_model import LogData, LogModel

ASSUMED_CHANNEL = {"kind": "radio", "fading": {"kind": "rayleigh"}, "mean_snr_db": 20.0}
_WARMUP_STEPS = 20


def trigger(scheme: str, fit: LogModel) -> dict[str, Any]:
    """Each scheme with its threshold at one standard deviation."""
    model = fit.plant.model
    change = np.sqrt(np.median(np.diag(model.C @ model.Q @ model.C.T) + 2 * model.R))
    fields: dict[str, dict[str, Any]] = {
        "power": {"thresholds": [1.0], "power_dbm": [-15.0, 0.0]},
        "threshold": {"threshold": 1.0},
        "delta": {"threshold": float(f"{change:.2g}")},
        "always": {},
    }
    return {"kind": scheme, **fields[scheme]}


def draft(data: LogData, fit: LogModel, *, title: str, file: str, defaults: dict[str, Any]) -> dict[str, Any]:
    """A scenario's data, which replays the log through the fitted plant."""
    model, sensors, row = fit.plant.model, [], 0
    for name, source in data.sources.items():
        rows = slice(row, row := row + len(source.columns))
        sensor: dict[str, Any] = {
            "id": name,
            "C": _rounded(model.C[rows]),
            "R": _rounded(np.diag(model.R[rows])),
        }
        sensor |= {"column": source.columns, "offset": _offsets(model.offset[rows], model.R[rows])}
        sensors.append(sensor | ({} if data.settings.node is None else {"node": source.node}))
    return {
        "title": title[:500],
        "warmup": min(_WARMUP_STEPS, len(data.readings) // 10),
        "plant": {"A": _rounded(model.A, 9), "Q": _covariance(model.Q), "P0": _covariance(fit.plant.P0)},
        "readings": data.settings.model_dump(exclude_defaults=True) | {"file": file},
        "defaults": defaults,
        "sensors": sensors,
    }


def relative(path: Path, folder: Path) -> str:
    """How a scenario in this folder names the file: relative if they are near, so that they move together."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    near = any(path.is_relative_to(each) for each in (folder, folder.parent) if each != each.parent)
    return Path(os.path.relpath(path, folder)).as_posix() if near else path.as_posix()


def _rounded(matrix: Floats, digits: int = 6) -> list[list[float]]:
    return [[float(f"{entry:.{digits}g}") + 0.0 for entry in row] for row in matrix]


def _offsets(offsets: Floats, variances: Floats) -> list[float]:
    places = 3 - np.floor(np.log10(variances) / 2).astype(int)
    return [round(float(offset), int(each)) for offset, each in zip(offsets, places, strict=True)]


def _covariance(matrix: Floats) -> list[list[float]]:
    """As few digits as leave it a covariance; one that is nearly singular needs more."""
    attempts = [_rounded((matrix + matrix.T) / 2, digits) for digits in (6, 9, 12, 17)]
    sound = (rows for rows in attempts if not covariance_fault(tuple(map(tuple, rows)), definite=False))
    return next(sound, attempts[-1])
