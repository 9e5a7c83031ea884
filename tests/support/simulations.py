"""Scenarios for the simulator's tests, and the comparison of what they add up to."""

import numpy as np
import pytest


def random_plant(states, sensors, steps):
    rng = np.random.default_rng(states)
    A = rng.normal(size=(states, states))
    return {
        "steps": steps,
        "plant": {
            "A": (0.95 * A / np.abs(np.linalg.eigvals(A)).max()).tolist(),
            "Q": np.eye(states).tolist(),
        },
        "defaults": {"channel": {"kind": "bernoulli", "arrival": 0.8}},
        "sensors": [
            {"id": f"s{i}", "C": rng.normal(size=(1, states)).tolist(), "R": 1.0} for i in range(sensors)
        ],
    }


def assert_same_totals(found, wanted):
    """The same counts, and numbers within 1e-9."""
    assert (found.steps, found.averaged) == (wanted.steps, wanted.averaged)
    np.testing.assert_array_equal(found.diverged, wanted.diverged)
    np.testing.assert_array_equal(found.first_flat, wanted.first_flat)
    assert found.scores.keys() == wanted.scores.keys()
    for name, values in wanted.scores.items():
        np.testing.assert_allclose(found.scores[name][~found.diverged], values[~wanted.diverged], rtol=1e-9)
    assert found.curves.keys() == wanted.curves.keys()
    for name, values in wanted.curves.items():
        np.testing.assert_allclose(found.curves[name], values, rtol=1e-9, err_msg=name)
    for ours, theirs in ((found.estimate, wanted.estimate), (found.covariance, wanted.covariance)):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())
    assert found.sensors.keys() == wanted.sensors.keys()
    for name, totals in wanted.sensors.items():
        for field, value in vars(totals).items():
            assert getattr(found.sensors[name], field) == pytest.approx(value, rel=1e-11), (name, field)
