"""The moving frame, the refusal where it cannot be used, and divergence."""

import re

import mpmath
import numpy as np
import pytest
from support.stepping import Network, assert_mean, scalar

from fusionbed import InputError, load, simulate
from fusionbed.model.draws import Draws
from fusionbed.model.frame import frame_steps


def test_moving_frame_gives_the_error_of_300_digit_arithmetic():
    """Chen's algorithms 1 and 2 in absolute coordinates, where the state reaches 1e158."""
    network = Network("chen")
    plant, *sensors = (Draws(network.scenario.seed, owner, range(1)) for owner in ("", "s1", "s2"))
    with mpmath.workdps(300):
        nu = mpmath.sqrt(2 / mpmath.pi) * mpmath.exp(-0.5) / mpmath.erf(1 / mpmath.sqrt(2))
        A, x, estimate, P = mpmath.mpf(1.2), mpmath.mpf(plant.normal("start", 1).item()), 0, mpmath.mpf(1)
        for k, step in enumerate(network.steps(2000)):
            for draws, R in zip(sensors, (0.1, 1.0), strict=True):
                draws.step = k
                z = x + mpmath.sqrt(R) * draws.normal("sensor", 1).item() - estimate
                arrives = abs(z) > mpmath.sqrt(P + R) or draws.uniform("loss").item() < 0.5
                K = P / (P + R)
                estimate, P = (estimate + K * z, P - K * P) if arrives else (estimate, P - nu * K * P)
            assert (step.closed.truth[:, 0] - step.x).item() == pytest.approx(float(x - estimate), abs=1e-9)
            assert step.P.item() == pytest.approx(float(P), rel=1e-12)
            plant.step = k
            x, estimate, P = A * x + plant.normal("process", 1).item(), A * estimate, A * P * A + 1
        assert abs(x) > 1e150


@pytest.mark.parametrize(
    ("A", "steps"),
    [
        (0.99, None),
        (1.0, None),
        ([[0, 1], [-1, 0]], None),
        (1.2, 50),
        (-1.2, 50),
        (1e6, 1),
        ([[1, 1], [0, 1]], 9999),
    ],
)
def test_frame_moves_before_the_state_grows_ten_thousandfold(A, steps):
    size = len(np.atleast_2d(A))
    scenario = {"plant": {"A": A, "Q": np.eye(size)}, "sensors": [{"id": "s1", "C": [1.0] * size, "R": 1.0}]}
    assert frame_steps(load(scenario).system.plant) == steps


@pytest.mark.parametrize(
    "changes",
    [
        {"trigger": {"kind": "stochastic", "Y": 1.0, "loop": "closed"}},
        {"channel": {"kind": "analog", "noise": 1.0}},
        {"channel": {"kind": "dropout", "arrival": 0.99}, "estimator": "mean-gain"},
    ],
    ids=["stochastic", "analog", "mean-gain"],
)
def test_filter_is_still_exact_long_after_float64_would_have_lost_the_noise(changes):
    result = simulate(scalar(A=2.0, Q=1.0, steps=200, warmup=100, **changes), runs=512)
    assert result.moving_frame_steps == 13
    assert_mean(result.per_run["mse"] - result.per_run["trace_p"], 0.0)


@pytest.mark.parametrize(
    ("changes", "blocker"),
    [
        ({"trigger": {"kind": "magnitude", "threshold": 1.0}}, "magnitude trigger"),
        ({"trigger": {"kind": "delta", "threshold": 1.0}}, "delta trigger"),
        ({"estimator": "lmmse"}, "lmmse estimator"),
    ],
)
def test_scheme_that_cannot_move_frame_stops_while_it_is_still_precise(changes, blocker):
    with pytest.raises(InputError, match=blocker) as refusal:
        simulate(scalar(A=1.2, Q=1.0, steps=1000, **changes), runs=1)
    limit = int(re.search(r"at most (\d+)", str(refusal.value))[1])
    assert 100 < limit < 190
    result = simulate(scalar(A=1.2, Q=1.0, steps=limit, warmup=limit - 5, **changes), runs=1024)
    assert result.moving_frame_steps is None
    assert_mean(result.per_run["mse"], 0.661273)  # every reading is sent by now: the Riccati fixed point


def test_open_loop_trigger_is_refused_on_an_unstable_plant():
    with pytest.raises(InputError, match="needs a stable plant"):
        load(scalar(A=1.01, trigger={"kind": "stochastic", "Y": 1.0}))


def lossy(A, arrival, steps):
    return scalar(A=A, Q=1.0, channel={"kind": "bernoulli", "arrival": arrival}, steps=steps)


@pytest.mark.parametrize("A", [1.2, 1e100])
def test_error_that_grows_without_bound_is_reported_as_diverged(A):
    result = simulate(lossy(A, 0.0, 5000), runs=3)
    assert (result.diverged, result.diverged_runs, result.mse, result.trace_p) == (True, 3, None, None)
    assert any("3 of 3 run(s) diverged" in warning for warning in result.warnings)


def test_no_mean_is_taken_over_the_runs_that_happened_to_survive():
    result = simulate(lossy(3.0, 0.3, 100), runs=64)
    assert 0 < result.diverged_runs < 64
    assert result.mse is None
    assert np.isinf(result.per_run["mse"]).sum() == result.diverged_runs


def test_unmeasured_random_walk_is_large_but_has_not_diverged():
    result = simulate(lossy(1.0, 0.0, 1000), runs=1)
    assert not result.diverged
    assert result.covariance.item() == 1000.0
