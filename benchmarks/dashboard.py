"""Whether the dashboard and its page stay light: hours of the demo's steps, sent as fast as it takes them.

Needs the test extra and Chromium.
"""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import psutil
from measure import machine, print_table
from paho.mqtt.client import CallbackAPIVersion, Client
from playwright.sync_api import sync_playwright

import fusionbed

CHECKPOINTS = (5_000, 20_000, 100_000)
BURST = 1_000  # what Mosquitto queues for a subscriber before it drops
DEMO_STEPS_PER_HOUR = 18_000


@contextmanager
def service(*arguments: str) -> Iterator[tuple[psutil.Process, str]]:
    command = [sys.executable, "-m", *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        yield psutil.Process(process.pid), json.loads(process.stdout.readline())["url"]


def estimate(step: int) -> dict[str, Any]:
    slots = [
        {"sensor": f"s{n}", "outcome": "received" if step % (n + 2) else "lost", "level": step % 2}
        | {"latency_ms": 0.3, "spent_j": 2e-4 * step, "late": 0}
        for n in (1, 2, 3, 4)
    ]
    state, scores = [step % 7 / 7, step % 11 / 11], ("trace_p", "trace_p_prior", "error", "error_prior")
    fields = {"estimate": state, "truth": state[::-1], "covariance": [[0.1, 0.0], [0.0, 0.1]]}
    return {"v": 1, "session": "s", "step": step, "slots": slots, **fields, **dict.fromkeys(scores, 0.2)}


def main() -> None:
    status = {"v": 1, "session": "s", "state": "running", "clock": "lockstep", "heartbeat_s": 100.0}
    status["fingerprint"] = fusionbed.load("demo").fingerprint()
    rows, sent, cpu_s = [], 0, 0.0
    with (
        service("fusionbed.broker", "--port", "0", "--watch-stdin") as (_, broker),
        service("fusionbed", "dashboard", "--broker", broker, "--port", "0", "--launched") as (server, url),
        sync_playwright() as playwright,
    ):
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(url)
        inspector = page.context.new_cdp_session(page)
        center = Client(CallbackAPIVersion.VERSION2)
        center.connect("127.0.0.1", urlsplit(broker).port or 1883)
        center.loop_start()
        center.publish("fusionbed/default/center", json.dumps(status))
        for steps in CHECKPOINTS:
            first = sent
            while sent < steps:
                for step in range(sent, sent + BURST):
                    center.publish("fusionbed/default/estimate", json.dumps(estimate(step)))
                sent += BURST
                while page.text_content("#progress") != f"{sent:,} steps":
                    time.sleep(0.05)
            inspector.send("HeapProfiler.collectGarbage")
            cpu_before, cpu_s = cpu_s, sum(server.cpu_times()[:2])
            rows.append(
                [
                    f"{steps:,}",
                    f"{steps / DEMO_STEPS_PER_HOUR:.1f}",
                    f"{server.memory_info().rss / 1e6:.1f}",
                    f"{(steps - first) / (cpu_s - cpu_before):,.0f}" if first else "",
                    f"{inspector.send('Runtime.getHeapUsage')['usedSize'] / 1e6:.2f}",
                    str(inspector.send("Memory.getDOMCounters")["nodes"]),
                ]
            )
        center.disconnect()
    header = ["steps", "hours of the demo", "server MB", "steps a CPU second", "page heap MB", "DOM nodes"]
    print_table("The dashboard, with one page open", header, rows)
    print(machine("tornado"))


if __name__ == "__main__":
    main()
