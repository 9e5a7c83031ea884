"""Scenarios in which any slip of the protocol shows, and the comparison of two records."""

import numpy as np
import pytest

from fusionbed import simulate
from fusionbed.lab.record import Record

BURSTS = {"kind": "gilbert-elliott", "to_bad": 0.2, "to_good": 0.3}
FEEDBACK = {"kind": "threshold", "threshold": 0.7}

# A trigger, a channel and a battery that keep state, beside a trigger that depends on every earlier slot.
STATEFUL = {
    "plant": {"A": [[0.95, 0.1], [-0.1, 0.95]], "Q": [[0.1, 0], [0, 0.1]]},
    "sensors": [
        {
            "id": "s1",
            "C": [[1, 0]],
            "R": 0.2,
            "trigger": {"kind": "delta", "threshold": 0.4},
            "channel": BURSTS,
            "battery_j": 1.0,
        },
        {"id": "s2", "C": [[0, 1]], "R": 0.3, "trigger": FEEDBACK, "channel": BURSTS},
    ],
}
MOVING_FRAME = {
    "plant": {"A": 3.0, "Q": 1.0},
    "sensors": [
        {"id": "s1", "C": 1.0, "R": 0.5},
        {"id": "s2", "C": 1.0, "R": 1.0, "channel": BURSTS},
    ],
}
LMMSE = {
    "plant": {"A": 0.9, "Q": 1.0},
    "estimator": {"kind": "lmmse"},
    "defaults": {"channel": {"kind": "dropout", "arrival": 0.7}},
    "sensors": [{"id": "s1", "C": 1.0, "R": 0.5}, {"id": "s2", "C": 1.0, "R": 1.0}],
}


def replay(folder, steps):
    """A log with gaps, which is written into the folder."""
    rng = np.random.default_rng(3)
    walk = rng.normal(size=steps).cumsum()
    rows = [
        f"{x + rng.normal():.3f},{'' if k % 7 == 3 else f'{x + rng.normal():.3f}'}"
        for k, x in enumerate(walk)
    ]
    (folder / "log.csv").write_text("\n".join(["a,b", *rows, ""]))
    return {
        "plant": {"A": 1.0, "Q": 1.0},
        "readings": {"file": str(folder / "log.csv")},
        "defaults": {"trigger": FEEDBACK, "channel": BURSTS},
        "sensors": [
            {"id": "s1", "C": 1.0, "R": 1.0, "column": "a"},
            {"id": "s2", "C": 1.0, "R": 1.0, "column": "b"},
        ],
    }


def content(record):
    """Every decision, and every number, that does not depend on the wall clock."""
    steps, slots = list(record.steps()), list(record.slots())
    decisions = [(slot.step, slot.sensor, slot.outcome, slot.level, slot.late) for slot in slots]
    numbers = [[*step.estimate, *np.ravel(step.covariance), *step.scores.values()] for step in steps]
    numbers += [[*(slot.value or []), slot.send_j, slot.listen_j] for slot in slots]
    return decisions, np.concatenate(numbers)


def recorded(folder):
    with Record.open(folder) as record:
        return content(record)


def undisturbed(scenario, folder):
    """What the simulator gives, with no protocol at all."""
    simulate({**scenario, "faults": []}, runs=1, out=folder, compiled=False)
    return recorded(folder)


def assert_same(found, wanted):
    assert found[0] == wanted[0]
    assert found[1] == pytest.approx(wanted[1], rel=1e-9, abs=1e-9)


def events(folder, *kinds):
    with Record.open(folder) as record:
        return [event for event in record.events() if event[1] in kinds]


def steps_with(outcome, sensor, folder):
    with Record.open(folder) as record:
        return [slot.step for slot in record.slots() if (slot.sensor, slot.outcome) == (sensor, outcome)]
