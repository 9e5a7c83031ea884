"""Small logs and traces, read through the scenario as a user's would be."""

import numpy as np

from fusionbed import load
from fusionbed.logs.prepare import prepare


def saved(folder, content, name="log.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def log_scenario(path, columns=("a", "b"), nodes=None, **readings):
    """A scalar sensor for each column, all on one random walk."""
    sensors = [{"id": f"s{at}", "C": 1, "R": 1, "column": column} for at, column in enumerate(columns)]
    for sensor, node in zip(sensors, nodes or (), strict=False):
        sensor["node"] = node
    return {"plant": {"A": 1, "Q": 1}, "sensors": sensors, "readings": {"file": str(path), **readings}}


def read(path, *arguments, **readings):
    """The readings as (steps, sensors), and the notes as one text."""
    prepared = prepare(load(log_scenario(path, *arguments, **readings)))
    return np.hstack(list(prepared.log.values())), "\n".join(prepared.notes)


def trace_scenario(path, **fields):
    channel = {"kind": "trace", "file": str(path), **fields}
    return {"plant": {"A": 0.5, "Q": 1}, "sensors": [{"id": "s", "C": 1, "R": 1, "channel": channel}]}


def pattern(path, **fields):
    return prepare(load(trace_scenario(path, **fields))).scenario.sensors[0].channel.pattern


def simulated(A, Q, C, R, offset, steps, missing, seed):
    """Readings of a known plant, each lost with the given probability. R holds variances."""
    random = np.random.default_rng(seed)
    A, C = np.atleast_2d(A), np.atleast_2d(C)
    x = random.multivariate_normal(np.zeros(len(A)), np.atleast_2d(Q), steps + 200)
    for step in range(1, len(x)):
        x[step] += A @ x[step - 1]
    y = x[200:] @ C.T + offset + np.sqrt(R) * random.normal(size=(steps, len(C)))
    return np.where(random.random(y.shape) < missing, np.nan, y)


def as_csv(readings, names):
    rows = (",".join("" if np.isnan(value) else repr(value) for value in row) for row in readings.tolist())
    return "\n".join([",".join(["step", *names]), *(f"{step},{row}" for step, row in enumerate(rows))]) + "\n"
