"""Small scenarios written in a line, for the tests of the theory."""

import numpy as np


def scenario(A, Q, sensors, **tables):
    named = [{"id": f"s{number}", **sensor} for number, sensor in enumerate(sensors, 1)]
    return {"plant": {"A": A, "Q": Q}, "sensors": named, **tables}


def lossy(C, arrival, kind="bernoulli", **fields):
    """A sensor with unit noise, over a link with independent losses."""
    noise = np.eye(len(np.atleast_2d(C)))
    return {"C": C, "R": noise, "channel": {"kind": kind, "arrival": arrival}, **fields}


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def random_plant(rng, states, radius):
    A = rng.normal(size=(states, states))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def random_covariance(rng, size):
    root = rng.normal(size=(size, size + 1))
    return root @ root.T / size + 0.1 * np.eye(size)
