"""`fusionbed simulate` as a process: its output, and what it leaves behind."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest
from support.commands import fusionbed, script, wait_until

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

ENDLESS = ("--runs", "8192", "--steps", "2000000", "--workers", "2")
PLAIN = ("dey-multi-access",)  # which the kernel does not cover, so its workers are processes


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


@contextmanager
def started(*arguments):
    process = subprocess.Popen(
        [script("fusionbed"), "simulate", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    with process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def busy_workers(process):
    def found():
        assert process.poll() is None, process.stderr.read()
        busy = [child for child in psutil.Process(process.pid).children() if child.cpu_times().user > 0.1]
        return len(busy) == 2 and busy

    return wait_until(found, "two workers")


def gone(worker):
    try:
        return worker.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_json_is_one_object_with_the_documented_fields():
    summary = strict_json(fusionbed("simulate", "demo", "--runs", 3, "--steps", 30, "--json").stdout)
    assert (summary["steps"], summary["runs"], summary["diverged"]) == (30, 3, False)
    for name in ("mse", "mse_prior", "trace_p", "trace_p_prior", "mse_stderr", "slots_per_second"):
        assert summary[name] > 0
    assert (len(summary["estimate"]), len(summary["covariance"][1])) == (2, 2)
    assert list(summary["sensors"]) == ["s1", "s2", "s3", "s4"]
    for sensor in summary["sensors"].values():
        assert sum(sensor["level_rates"]) == pytest.approx(sensor["send_rate"])
        assert 0 < sensor["delivery_rate"] <= sensor["send_rate"] == 1
        assert (sensor["late"], sensor["unavailable"]) == (0, 0)
        assert sensor["energy_j"] > 0


def test_json_stays_valid_when_the_error_overflows():
    changes = ("--set", "plant.A=1e100", "--set", "defaults.channel.arrival=0")
    summary = strict_json(fusionbed("simulate", "chen", "--runs", 1, *changes, "--json").stdout)
    assert (summary["diverged"], summary["mse"], summary["mse_stderr"]) == (True, None, None)


@posix
@pytest.mark.parametrize(
    ("send", "number", "status"),
    [(os.killpg, signal.SIGINT, 130), (os.kill, signal.SIGINT, 130), (os.kill, signal.SIGKILL, -9)],
    ids=["ctrl-c", "interrupt the parent", "kill the parent"],
)
def test_no_worker_outlives_the_command(send, number, status):
    with started(*PLAIN, *ENDLESS) as process:
        workers = busy_workers(process)
        send(process.pid, number)
        output, errors = process.communicate(timeout=60)
        wait_until(lambda: all(map(gone, workers)), "the workers to end")
    assert (process.returncode, output) == (status, "")
    assert "Traceback" not in errors


@posix
def test_ctrl_c_stops_the_threads_of_the_kernel():
    pytest.importorskip("numba")
    with started("demo", *ENDLESS) as process:
        parent = psutil.Process(process.pid)
        wait_until(
            lambda: sum(thread.user_time > 0.1 for thread in parent.threads()) >= 3, "two threads", 120
        )
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate(timeout=30)
    assert (process.returncode, output) == (130, "")
    assert "Traceback" not in errors


@posix
@pytest.mark.parametrize("victim", [0, 1])
def test_a_dead_worker_is_reported_at_once(victim):
    with started(*PLAIN, *ENDLESS) as process:
        workers = busy_workers(process)
        workers[victim].kill()
        _, errors = process.communicate(timeout=60)
        assert gone(workers[1 - victim])
    assert process.returncode == 1
    assert "a worker process died" in errors


def test_a_plugin_that_fails_in_a_worker_gives_its_own_message(tmp_path):
    (tmp_path / "broken.py").write_text(
        "from fusionbed.model.triggers import Trigger\n"
        "class Broken(Trigger):\n"
        "    kind = 'broken'\n"
        "    def decide(self, sample):\n"
        "        return [True, False, True]\n"
    )
    arguments = (
        "yang",
        "--plugin",
        "broken.py",
        "--set",
        "defaults.trigger=broken",
        "--runs",
        5000,
        "--workers",
        2,
    )
    assert "decide() must return" in fusionbed("simulate", *arguments, status=2, cwd=tmp_path).stderr


def test_a_title_that_the_terminal_cannot_show_is_escaped():
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = fusionbed("simulate", "chen", "--steps", 5, "--set", 'title="Gewächshaus"', env=ascii_only)
    assert done.stdout.startswith(r"Gew\xe4chshaus: 100 runs")
