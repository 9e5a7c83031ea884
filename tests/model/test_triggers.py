"""What each trigger sends."""

import numpy as np
import pytest
from support.stepping import Network, assert_mean, scalar


def levels(trigger, readings):
    # With P0 = 0 and R = 4 the estimate stays at 0, and the normalised innovation is half the reading.
    network = Network(scalar(P0=0.0, R=4.0, trigger=trigger), log={"s1": readings})
    return [step.slots[0].level.item() for step in network.steps(len(readings))]


@pytest.mark.parametrize(
    ("trigger", "readings", "expected"),
    [
        ("always", [0, 5], [0, 0]),
        ({"kind": "power", "thresholds": [1.0, 2.0]}, [0, 2, -2.1, 4, 4.1], [0, 0, 1, 1, 2]),
        ({"kind": "threshold", "threshold": 1.0}, [1.9, 2, -2.1], [-1, -1, 0]),
        ({"kind": "magnitude", "threshold": 1.0}, [0.9, 1, -1.1], [-1, -1, 0]),
        ({"kind": "delta", "threshold": 1.0}, [0, 0.6, 1.2, 1.8, np.nan, 0.1], [0, -1, 0, -1, -1, 0]),
        ({"kind": "periodic", "every": 3, "offset": 4}, [1] * 8, [-1, -1, -1, -1, 0, -1, -1, 0]),
        ({"kind": "stochastic", "Y": 1.0, "loop": "closed"}, [0, 100], [-1, 0]),
    ],
    ids=["always", "power", "threshold", "magnitude", "delta", "periodic", "stochastic"],
)
def test_decisions(trigger, readings, expected):
    assert levels(trigger, readings) == expected


def sent_first(scenario):
    return Network(scenario, range(4096)).step().slots[0].level >= 0


def test_random_sends_at_its_rate():
    assert_mean(sent_first(scalar(trigger={"kind": "random", "rate": 0.3})), 0.3)


def vector(trigger):
    sensor = {"id": "s1", "C": [[1.0], [2.0]], "R": [[1.0, -0.5], [-0.5, 1.0]], "trigger": trigger}
    return {"plant": {"A": 0.5, "Q": 1.0}, "sensors": [sensor]}


def test_normalised_innovation_of_a_vector_sensor_is_chi_squared():
    assert_mean(sent_first(vector({"kind": "threshold", "threshold": 1.5})), np.exp(-(1.5**2) / 2))


def test_stochastic_trigger_of_a_vector_sensor_sends_at_the_rate_of_equation_24():
    Y, Pi = np.array([[0.5, 0.3], [0.3, 0.2]]), np.array([[2.0, 1.5], [1.5, 5.0]])
    rate = 1 - np.linalg.det(np.eye(2) + Pi @ Y) ** -0.5
    assert_mean(sent_first(vector({"kind": "stochastic", "Y": Y})), rate)
