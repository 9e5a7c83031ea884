"""Packets and grants lost, delayed, duplicated and reordered on purpose."""

import json
import math

import pytest
from support.disturbed import STATEFUL, assert_same, content, undisturbed
from support.wire import Bench, Wire

PLAIN = {
    "plant": {"A": 0.9, "Q": 1.0},
    "network": {"clock": "realtime"},
    "sensors": [{"id": "s1", "C": 1.0, "R": 1.0}, {"id": "s2", "C": 1.0, "R": 1.0}],
}


def finished(folder, scenario, steps, wire=None, **fault):
    bench = Bench({**scenario, "steps": steps, "faults": [{"step": 0, **fault}]}, folder, wire)
    bench.finish()
    return bench


def unavailable(bench, sensor):
    return [step for step, outcome in enumerate(bench.outcomes(sensor)) if outcome == "unavailable"]


def grants(bench):
    sent = (json.loads(text) for _, topic, text in bench.wire.published if "/grant/" in topic)
    return [(grant["step"], grant["slot"]) for grant in sent]


@pytest.mark.parametrize("messages", ["packets", "grants"])
@pytest.mark.parametrize("kind", ["lose", "delay", "duplicate", "reorder"])
def test_lockstep_gets_through_when_every_message_suffers(kind, messages, tmp_path):
    delay = {"delay_ms": 250} if kind == "delay" else {}
    with finished(tmp_path / "run", STATEFUL, 12, kind=kind, messages=messages, **delay) as bench:
        assert_same(content(bench.record), undisturbed({**STATEFUL, "steps": 12}, tmp_path / "simulated"))
        assert bench.center.inbox.dropped["stale"] >= 20 if kind == "duplicate" else bench.wire.now > 1


@pytest.mark.parametrize("messages", ["packets", "grants"])
def test_a_loss_strikes_its_sensor_in_its_steps_and_is_not_taken_for_a_silence(messages, tmp_path):
    scenario = STATEFUL | {"network": {"clock": "realtime"}}
    with finished(
        tmp_path, scenario, 15, kind="lose", messages=messages, sensor="s2", step=3, until=10
    ) as bench:
        assert (unavailable(bench, "s1"), unavailable(bench, "s2")) == ([], [*range(3, 10)])
        assert [(step, fault["ends"]) for step, fault in bench.events("fault")] == [(3, False), (10, True)]


def test_which_messages_suffer_depends_on_the_seed_and_not_on_timing(tmp_path):
    def lost(name, seed, wire, steps):
        fault = {"kind": "lose", "messages": "packets", "rate": 0.2}
        with finished(tmp_path / name, PLAIN | {"seed": seed}, steps, wire, **fault) as bench:
            return unavailable(bench, "s1"), unavailable(bench, "s2")

    first, second = lost("a", 1, Wire(), 400)
    assert first != second
    assert (len(first) + len(second)) / 800 == pytest.approx(0.2, abs=3 * math.sqrt(0.2 * 0.8 / 800))
    early = [step for step in first if step < 60]
    assert lost("b", 1, Wire(delay_s=0.02), 60)[0] == early != lost("c", 2, Wire(), 60)[0]


def test_a_delay_within_the_slot_only_adds_latency(tmp_path):
    with finished(tmp_path, PLAIN, 5, kind="delay", messages="grants", sensor="s1", delay_ms=30) as bench:
        assert [round(slot.latency_ms) for slot in bench.record.slots()] == [31, 1] * 5
        assert bench.outcomes("s1") == ["received"] * 5


def test_reordering_swaps_neighbours_and_duplication_sends_twice(tmp_path):
    with finished(tmp_path / "a", PLAIN, 3, kind="reorder", messages="grants", until=2) as bench:
        assert grants(bench) == [(0, 1), (0, 0), (1, 1), (1, 0), (2, 0), (2, 1)]
        assert [slot.late for slot in bench.record.slots()] == [True, False, True, False, False, False]
    with finished(tmp_path / "b", PLAIN, 2, kind="duplicate", messages="grants", sensor="s2") as bench:
        assert grants(bench) == [(0, 0), (0, 1), (0, 1), (1, 0), (1, 1), (1, 1)]


def test_with_no_launcher_a_process_fault_is_left_to_whoever_holds_the_process(tmp_path):
    with finished(tmp_path, PLAIN, 3, kind="kill", sensor="s1") as bench:
        assert bench.outcomes("s1") == ["received"] * 3
        assert not bench.events("fault")
