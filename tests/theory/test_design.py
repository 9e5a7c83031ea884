"""Each design is checked by simulating the file that it wrote."""

import itertools
import math
import sys
import tomllib

import numpy as np
import pytest
from pytest import approx
from support.systems import lossy, random_covariance, random_plant, scenario

from fusionbed import InputError, load, simulate
from fusionbed.theory import design, weerakkody
from fusionbed.theory.analysis import analyze

STEPS, RUNS = 250, 256
THRESHOLD = {"kind": "threshold", "threshold": 1}


def written(found, folder):
    file = folder / "designed.toml"
    file.write_text(found.as_toml(folder), "utf-8")
    return load(file, steps=STEPS)


def unequal_sensors():
    sensors = [lossy(1, 0.9, trigger=THRESHOLD) | {"R": R} for R in (0.1, 2.0)]
    return load(scenario(1.1, 1, sensors, warmup=20))


def test_high_power_share_with_vector_sensors_and_three_levels(tmp_path):
    three = lossy([1, 0], [0.4, 0.7, 1], trigger={"kind": "power", "thresholds": [1, 2]})
    sensors = [three, lossy(np.eye(2), 1.0, trigger=THRESHOLD), lossy([1, 1], 0.5)]
    designed = written(design.for_high_share(load(scenario(np.eye(2), np.eye(2), sensors)), 0.2), tmp_path)
    assert designed.sensors[0].trigger.thresholds == approx([1.2815516 / 2, 1.2815516])
    assert designed.sensors[1].trigger.threshold == approx(math.sqrt(-2 * math.log(0.2)))
    seen = simulate(designed, runs=RUNS).sensors
    assert [seen[name].level_rates[-1] for name in seen] == approx([0.2, 0.2, 1], abs=0.015)


def test_a_shared_result_stays_in_the_defaults(tmp_path):
    text = design.for_high_share(load("chen"), 0.3173105).as_toml(tmp_path)
    assert tomllib.loads(text)["defaults"]["trigger"]["thresholds"] == approx([1])


def test_least_energy_meets_the_error_and_beats_a_grid(tmp_path):
    designed = written(design.for_error(unequal_sensors(), 0.4), tmp_path)
    theory, seen = analyze(designed), simulate(designed, runs=RUNS)
    assert 0.4 * (1 - 1e-4) < theory.posterior_upper_bound <= 0.4
    assert seen.mse <= 0.4 + 3 * seen.mse_stderr
    assert seen.energy_j / STEPS == approx(theory.energy_j_per_step, rel=0.01)
    meeting = []
    for first, second in itertools.product([0.4, 0.7, 0.85, 1.0], [0.5, 1.5, 5]):
        changes = {"sensors.s1.trigger.threshold": first, "sensors.s2.trigger.threshold": second}
        other = analyze(load(designed, changes), critical_rate=False)
        meeting += [other.energy_j_per_step] * (other.posterior_upper_bound <= 0.4)
    assert theory.energy_j_per_step <= min(meeting)


def test_the_energy_budget_is_the_dual_of_the_error_bound(tmp_path):
    budget = analyze(design.for_error(unequal_sensors(), 0.4).scenario).energy_j_per_step
    designed = written(design.for_energy(unequal_sensors(), budget), tmp_path)
    theory = analyze(designed)
    assert theory.energy_j_per_step <= budget
    assert theory.posterior_upper_bound == approx(0.4, rel=1e-3)
    assert simulate(designed, runs=RUNS).energy_j / STEPS <= 1.01 * budget


def test_a_large_network_gets_one_share_and_says_so():
    found = design.for_error(load(scenario(1.1, 1, [lossy(1, 0.9, trigger=THRESHOLD)] * 60)), 0.05)
    assert "one share for all" in found.goal
    assert analyze(found.scenario, critical_rate=False).posterior_upper_bound == approx(0.05, rel=1e-4)


def test_stochastic_triggers_hold_the_covariance_with_vector_sensors_and_singular_noise(tmp_path):
    rng = np.random.default_rng(3)
    A, C, R = random_plant(rng, 3, 0.9), rng.normal(size=(3, 3)), random_covariance(rng, 3)
    Q = np.diag([1.0, 0.5, 0.0])
    best, worst = weerakkody.lower(A, Q, C, R), weerakkody.lyapunov(A, Q).limit()
    Delta = 0.7 * best.posterior(best.limit()) + 0.3 * worst
    given = load(scenario(A, Q, [{"C": C[:2]}, {"C": C[2:]}], noise={"R": R}, warmup=50))
    designed = written(design.for_covariance(given, Delta.tolist()), tmp_path)
    silent = weerakkody.upper(A, Q, C, R, [np.array(sensor.trigger.Y) for sensor in designed.sensors])
    used = np.linalg.eigvals(np.linalg.solve(Delta, silent.posterior(silent.limit()))).real.max()
    assert 1 - 1e-4 < used <= 1 + 1e-12
    seen, theory = simulate(designed, runs=RUNS), analyze(designed)
    assert np.linalg.eigvalsh(Delta - seen.covariance).min() >= 0 and seen.mse < np.trace(Delta)
    for name, rates in theory.sensors.items():
        assert seen.sensors[name].send_rate == approx(rates.send_rate, abs=0.02)


def test_the_designed_trigger_beats_the_random_one_at_equal_rates(tmp_path):
    designed = written(design.for_covariance(load("weerakkody"), [[1.5]]), tmp_path)
    rates = analyze(designed).sensors
    random = {f"sensors.{name}.trigger": {"kind": "random", "rate": rates[name].send_rate} for name in rates}
    ours, theirs = simulate(designed, runs=RUNS), simulate(load(designed, random), runs=RUNS)
    assert ours.mse + 4 * ours.mse_stderr < theirs.mse - 4 * theirs.mse_stderr


def test_a_covariance_that_needs_no_readings_sends_none(tmp_path):
    seen = simulate(written(design.for_covariance(load("weerakkody"), [[100.0]]), tmp_path), runs=1)
    assert [sensor.send_rate for sensor in seen.sensors.values()] == [0, 0, 0]


def two_modes():
    return load(
        scenario(np.diag([1.05, 1.3]), np.eye(2), [lossy([1, 0], 0.1), lossy([0, 1], 0.1)], warmup=20)
    )


@pytest.mark.parametrize("surplus", [1.01, 1.5])
def test_a_capacity_is_split_stably_where_equal_shares_diverge(surplus):
    capacity = surplus * math.log(1.05 * 1.3)
    equal = load(two_modes(), {"sensors.*.channel.arrival": 1 - math.exp(-capacity)})
    assert analyze(equal).verdict == "unstable"
    found = analyze(design.for_capacity(two_modes(), capacity).scenario)
    assert found.verdict == "stable" and capacity * (1 - 1e-4) < found.capacity <= capacity


def test_the_split_capacity_holds_in_simulation(tmp_path):
    designed = written(design.for_capacity(two_modes(), 1.2), tmp_path)
    seen = simulate(designed, runs=RUNS)
    assert not seen.diverged and seen.mse <= analyze(designed).posterior_upper_bound + 3 * seen.mse_stderr


def test_a_vector_sensor_stabilises_on_less_than_the_entropy():
    given = load(
        scenario(np.diag([1.2, 1.3]), np.eye(2), [lossy([1, 0], 0.1), lossy([[1, 1], [1, -1]], 0.1)])
    )
    assert analyze(design.for_capacity(given, 1.02 * math.log(1.3)).scenario).verdict == "stable"


BURSTY = {"defaults.channel": {"kind": "gilbert-elliott", "to_bad": 0.1, "to_good": 0.3}}


@pytest.mark.parametrize(
    ("goal", "value", "name", "changes", "message"),
    [
        (design.for_high_share, 1.0, "chen", {}, "strictly between 0 and 1"),
        (design.for_high_share, 0.1, "yang", {}, "no sensor has a power or a threshold trigger"),
        (design.for_energy, math.nan, "chen", {}, "finite number above 0"),
        (design.for_energy, 1e-5, "chen", {}, "spend 0.000135"),
        (design.for_energy, 1.36e-4, "chen", {"plant.A": 3}, "keep the filter stable"),
        (design.for_error, 0.05, "chen", {}, "the bound is 0.0840"),
        (design.for_error, 1, "chen", {"defaults.channel.arrival": [0.1, 0.15]}, "provably stable"),
        (design.for_error, 1, "chen", {"defaults.channel.arrival": [0.9, 0.5]}, "falls as its power"),
        (design.for_error, 1, "chen", {"estimator.kind": "intermittent"}, "only for mmse"),
        (design.for_error, 1, "chen", BURSTY, "not independent"),
        (design.for_covariance, [[0.1]], "weerakkody", {}, "even with every reading sent"),
        (design.for_covariance, [[1.0, 2.0]], "weerakkody", {}, "2x2 matrix"),
        (design.for_covariance, [[-1.0]], "weerakkody", {}, "positive definite"),
        (design.for_covariance, [[1.0]], "chen", {}, "lossless links"),
        (design.for_covariance, [[1.0]], "chen", {"defaults.channel": "perfect"}, "needs a stable plant"),
        (design.for_capacity, 0.18, "chen", {}, "needs more than 0.182322"),
        (design.for_capacity, 5, "chen", {"sensors.*.C": 0}, "no sensor sees"),
        (design.for_capacity, 5, "zhang", {"estimator.kind": "lmmse"}, "under lmmse"),
    ],
)
def test_a_goal_that_cannot_be_met_is_refused_with_the_reason(goal, value, name, changes, message):
    with pytest.raises(InputError, match=f"^{name}: .*{message}"):
        goal(load(name, changes), value)


def test_a_capacity_in_the_gap_is_refused_without_claiming_that_none_would_do():
    with pytest.raises(InputError, match=r"were found.*entropy, 0\.311154"):
        design.for_capacity(two_modes(), 0.29)


def test_without_cvxpy_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r"fusionbed\[design\]"):
        design.for_covariance(load("weerakkody"), [[1.5]])
