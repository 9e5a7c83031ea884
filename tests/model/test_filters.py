"""Each filter, step by step, against FilterPy or the equations as their paper prints them."""

import itertools

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag
from support.stepping import Network, assert_mean, scalar

from fusionbed import load, simulate
from fusionbed.model import kalman
from fusionbed.model.draws import Draws
from fusionbed.model.kalman import Belief, Observation, update


def random_scenario(seed, sizes=(1, 3, 2), *, correlated=False, **defaults):
    rng = np.random.default_rng(seed)

    def covariance(size):
        root = rng.normal(size=(size, size))
        return root @ root.T + 0.1 * np.eye(size)

    A = rng.normal(size=(4, 4))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    sensors = [{"id": f"s{i}", "C": rng.normal(size=(size, 4))} for i, size in enumerate(sizes)]
    plant = {"A": A, "Q": covariance(4), "P0": covariance(4), "x0": rng.normal(size=4)}
    scenario = {"seed": seed, "plant": plant, "defaults": defaults, "sensors": sensors}
    if correlated:
        return scenario | {"noise": {"R": covariance(sum(sizes))}}
    return scenario | {"sensors": [sensor | {"R": covariance(len(sensor["C"]))} for sensor in sensors]}


def follow(network, joint_model, steps=25, run=0):
    """Hold one run to FilterPy, which takes each step's (y, C, R) all at once."""
    plant = network.scenario.system.plant
    reference = KalmanFilter(len(plant.A), 1)
    reference.x, reference.P, reference.F, reference.Q = plant.x0, plant.P0, plant.A, plant.Q
    for step in network.steps(steps):
        y, C, R = joint_model(step)
        if len(y):
            reference.dim_z = len(y)
            reference.update(y, R, C)
        np.testing.assert_allclose(step.closed.belief.x[:, run], reference.x, atol=1e-9)
        np.testing.assert_allclose(step.closed.belief.P[:, :, run], reference.P, atol=1e-9)
        reference.predict()


def stacked(step, run=0):
    """All readings, and for each component whether it arrived."""
    y = np.concatenate([reading.value[:, run] for reading in step.readings])
    sizes = [len(reading.value) for reading in step.readings]
    return y, np.repeat([slot.reception.received[run] for slot in step.slots], sizes)


@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "correlated"])
@pytest.mark.parametrize("estimator", ["mmse", "intermittent"])
@pytest.mark.parametrize("runs", [1, 5])
def test_sequential_update_with_losses_is_filterpys_joint_update(runs, estimator, correlated):
    scenario = random_scenario(runs, correlated=correlated, channel={"kind": "bernoulli", "arrival": 0.6})
    network = Network(scenario | {"estimator": estimator}, range(runs))
    C, R = network.scenario.system.stacked()

    def received(step):
        y, got = stacked(step, runs - 1)
        return y[got], C[got], R[np.ix_(got, got)]

    follow(network, received, run=runs - 1)


@pytest.mark.parametrize("runs", [1, 4])
@pytest.mark.parametrize("name", ["weerakkody", "data-center", "vector sensors"])
def test_stochastic_trigger_with_correlated_noise_is_the_joint_update_5_and_6(name, runs):
    scenario = name
    if name == "vector sensors":
        scenario = random_scenario(3, correlated=True)
        for sensor in scenario["sensors"]:
            sensor["trigger"] = {"kind": "stochastic", "Y": 0.01 * (np.eye(len(sensor["C"])) + 0.4)}
    network = Network(scenario, range(runs))
    system = network.scenario.system
    C, R = system.stacked()
    Y_inverse = np.linalg.inv(block_diag(*(sensor.trigger.Y for sensor in system.sensors)))
    decisions = set()

    def silence_as_a_measurement(step):
        y, sent = stacked(step, runs - 1)
        decisions.add(tuple(sent))
        return sent * y, C, R + np.diag(~sent) @ Y_inverse

    follow(network, silence_as_a_measurement, steps=15, run=runs - 1)
    assert len(decisions) > 3


def receiver_noise(network, owner, step, size):
    draws = Draws(network.scenario.seed, owner, range(1))
    draws.step = step.closed.step
    return np.sqrt(0.7) * draws.normal("receiver", size)[:, 0]


def gains(step):
    return np.concatenate([slot.reception.gain[:, 0] for slot in step.slots])


ANALOG = {"kind": "analog", "mean_gain": 0.5, "noise": 0.7}


@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "correlated"])
def test_orthogonal_analog_reception_is_deys_equation_4(correlated):
    network = Network(random_scenario(4, correlated=correlated, channel=ANALOG), range(3))
    system = network.scenario.system
    C, R = system.stacked()

    def faded(step):
        H = np.diag(gains(step))
        noise = np.concatenate([receiver_noise(network, s.id, step, s.components) for s in system.sensors])
        return H @ stacked(step)[0] + noise, H @ C, H @ R @ H + 0.7 * np.eye(len(H))

    follow(network, faded)


@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "correlated"])
@pytest.mark.parametrize("trigger", ["always", {"kind": "random", "rate": 0.5}], ids=["always", "random"])
def test_multi_access_sees_only_the_sum_with_the_noise_added_once(trigger, correlated):
    scenario = random_scenario(5, (1, 1, 1), correlated=correlated, channel=ANALOG, trigger=trigger)
    network = Network(scenario | {"network": {"access": "multi-access"}}, range(3))
    C, R = network.scenario.system.stacked()

    def summed(step):
        h = gains(step)[None]
        return h @ stacked(step)[0] + receiver_noise(network, "", step, 1), h @ C, h @ R @ h.T + 0.7

    follow(network, summed)


def test_multi_access_signals_reinforce_whatever_the_sign_of_c():
    plain, flipped = (
        simulate(load("dey-multi-access", {"sensors.s2.C": c}, steps=100), runs=256) for c in (1.0, -1.0)
    )
    assert flipped.trace_p == pytest.approx(plain.trace_p, rel=1e-12)
    assert_mean(flipped.per_run["mse"] - flipped.per_run["trace_p"], 0.0)


@pytest.mark.parametrize(
    ("channel", "variance", "gain"), [("dropout", 2.274541, -0.722535), ("bernoulli", 2.194765, -0.747650)]
)
def test_mean_gain_settles_on_zhangs_predictor(channel, variance, gain):
    steps = Network(load("zhang", {"defaults.channel.kind": channel})).steps(120)[60:]
    assert steps[-1].closed.scores["trace_p_prior"].item() == pytest.approx(variance, abs=1e-6)
    assert {step.slots[0].delivered.item() for step in steps} == {True, False}
    for before, step in itertools.pairwise(steps):
        prior, slot = 1.01 * before.x, step.slots[0]
        innovation = slot.reception.value.item() + 0.7 * slot.delivered * prior
        assert 1.01 * step.x == pytest.approx(1.01 * prior + gain * innovation, abs=1e-5)


def test_lmmse_is_zhangs_equations_7_24_and_25_and_its_variance_grows_without_bound():
    A, H, q = 1.01, -0.7, 0.9
    x, S, D = 2.0, 1.0, 1.0 + 2.0**2
    for step in Network(load("zhang", {"estimator.kind": "lmmse"})).steps(600):
        assert step.closed.scores["trace_p_prior"].item() == pytest.approx(S, rel=1e-10)
        M = q * q * H * S * H + q * (1 - q) * H * D * H + 1.0
        K = q * A * S * H / M
        x = A * x + K * (step.slots[0].reception.value.item() - q * H * x)
        S, D = A * S * A + 1.0 - K * M * K, A * D * A + 1.0
        assert A * step.x.item() == pytest.approx(x, rel=1e-9)
    assert S > 1000


# Inputs that break other filters.


@pytest.mark.parametrize("correlated", [False, True], ids=["independent", "correlated"])
def test_one_reading_after_an_enormous_prior(correlated):
    scenario = scalar(P0=1e17)
    if correlated:
        sensors = [{"id": "s1", "C": 1.0}, {"id": "s2", "C": 1.0}]
        scenario |= {"sensors": sensors, "noise": {"R": [[1.0, 0.5], [0.5, 1.0]]}}
    step = Network(scenario, log={"s1": [3.0]}).step()
    assert (step.x.item(), step.P.item()) == pytest.approx((3.0, 1.0))


def test_two_precise_components_after_an_enormous_prior():
    scenario = scalar(P0=1e17) | {"sensors": [{"id": "s1", "C": [[1.0], [1.0]], "R": np.eye(2)}]}
    step = Network(scenario, log={"s1": [[1.0, 3.0]]}).step()
    assert (step.x.item(), step.P.item()) == pytest.approx((2.0, 0.5))


def test_precise_sensor_after_a_wide_prior_keeps_the_covariance_symmetric():
    plant = {"A": [[1.0, 0.1], [0.0, 1.0]], "Q": np.zeros((2, 2)), "P0": 1e10 * np.eye(2)}
    scenario = {"plant": plant, "sensors": [{"id": "s1", "C": [1.0, 0.0], "R": 1e-6}]}
    P = Network(scenario, log={"s1": [1.0, 2.0, 3.0]}).steps(3)[-1].P
    np.testing.assert_allclose(P, [[8.333e-7, 5e-6], [5e-6, 5e-5]], rtol=0.01)
    assert (P == P.T).all()


def test_missing_reading_is_skipped_but_time_still_passes():
    step = Network(scalar(Q=1.0), log={"s1": [np.nan, 4.0]}).steps(2)[-1]
    assert (step.x.item(), step.P.item()) == pytest.approx((8 / 3, 2 / 3))


def two_states(trigger="always", R=((1.0, 0.0), (0.0, 1.0))):
    sensor = {"id": "s1", "C": np.eye(2), "R": R, "trigger": trigger}
    return {"plant": {"A": np.eye(2), "Q": np.zeros((2, 2))}, "sensors": [sensor]}


@pytest.mark.parametrize(
    "scenario",
    [
        two_states(),
        two_states(R=[[1.0, 0.8], [0.8, 1.0]]),
        two_states({"kind": "threshold", "threshold": 50}),
    ],
    ids=["plain", "correlated components", "selective trigger"],
)
def test_missing_component_leaves_the_other_one_in_use(scenario):
    step = Network(scenario, log={"s1": [[2.0, np.nan]]}).step()
    np.testing.assert_allclose(step.x, [1.0, 0.0], atol=1e-12)
    np.testing.assert_allclose(step.P, np.diag([0.5, 1.0]), atol=1e-12)


def test_missing_component_does_not_break_a_fixed_schedule():
    network = Network(two_states({"kind": "periodic", "every": 2}), log={"s1": [[2.0, np.nan]] * 4})
    steps = network.steps(4)
    assert [step.slots[0].level.item() for step in steps] == [0, -1, 0, -1]
    np.testing.assert_allclose(steps[-1].P, np.diag([1 / 3, 1.0]))


@pytest.mark.parametrize("case", ["as foreseen", "another prior", "some runs only"])
def test_gains_worked_out_beforehand_serve_only_the_update_that_they_are_for(case):
    system = load(random_scenario(5)).system
    C, R, P = system.sensors[1].C, system.sensors[1].R, np.dstack([system.plant.P0, system.plant.Q])
    prior, y = Belief(np.ones((4, 2)), P), np.arange(6.0).reshape(3, 2)
    where = np.array([True, False]) if case == "some runs only" else None
    model = Observation(C, R)
    model.foreseen = foreseen = kalman.gains(2 * P if case == "another prior" else P, model)
    found, plain = update(prior, model, y, where), update(prior, Observation(C, R), y, where)
    assert (found.P is foreseen.posterior) == (case == "as foreseen")
    np.testing.assert_array_equal(found.x, plain.x)
    np.testing.assert_array_equal(found.P, plain.P)
