"""The services of one live run: a broker, the fusion center and the nodes, each a process."""

import json
import os
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..logs.prepare import Prepared
from ..model.world import Log
from ..protocol.open_files import allow_open_files
from .processes import Child, Children, Ended, Logged, Said

MOST_NODE_PROCESSES = 100
"""Up to this many sensors get a process each. Past it, each core's process hosts a share of them."""


@dataclass(frozen=True)
class Plan:
    """How to run a prepared scenario. `folder` gets the record, and `scratch` the services' inputs."""

    prepared: Prepared
    folder: Path
    scratch: Path
    run_id: str
    broker: str | None = None
    run_index: int = 0
    resume: bool = False
    forever: bool = False
    node_processes: int | None = None
    dashboard_port: int | None = None


class Testbed:
    """`start`, then `watch` until the fusion center is done. `children` ends whatever still runs."""

    def __init__(
        self, plan: Plan, children: Children, notify: Callable[[str], None], progress: Callable[[int], None]
    ) -> None:
        self._plan, self._children, self._notify, self._progress = plan, children, notify, progress
        self._broker: Child | None = None
        self._center: Child | None = None
        self._nodes: dict[Child, list[str]] = {}
        self._running = False
        self.url = plan.broker or ""

    def start(self) -> None:
        plan = self._plan
        groups = node_groups(
            [s.id for s in plan.prepared.scenario.sensors if not s.external], plan.node_processes
        )
        allow_open_files(3 * len(groups))
        self._write_inputs()
        if plan.broker is None:
            self._start_broker()
        else:
            self._notify(f"broker: {self.url}")
        self._notify(f"topics: fusionbed/{plan.run_id}/#, with {len(groups)} node process(es)")
        if plan.dashboard_port is not None:
            self._start_dashboard(plan.dashboard_port)
        self._start_center(resume=plan.resume)
        for ids in groups:
            self._start_nodes(ids)

    def watch(self) -> None:
        while True:
            match self._children.next_event():
                case Said(child, {"steps_done": int(done)}) if child is self._center:
                    self._running = True
                    self._progress(done)
                case Logged(_, line):
                    self._notify(line)
                case Ended(child, 0, _) if child is self._center:
                    return
                case Ended() as ended:
                    self._on_end(ended)

    def interrupt(self) -> None:
        """Stop the fusion center first, so that the record ends on a step in which every node was there."""
        self._children.stop([self._center] if self._center else [], grace_s=20.0)

    def _on_end(self, ended: Ended) -> None:
        child, status, error = ended
        if child in self._nodes and status <= 0 and (self._running or status == 0):
            if status < 0:
                self._notify(f"{child.name} was ended by signal {-status}")
            return
        if status == InputError.exit_status and error:
            raise InputError(error)
        if error:
            raise RunError(error if child is self._center else f"{child.name} failed: {error}")
        how = f"was ended by signal {-status}" if status < 0 else f"ended with status {status}"
        raise RunError(f"{child.name} {how}")

    def _write_inputs(self) -> None:
        scenario, log, _ = self._plan.prepared
        (self._plan.scratch / "scenario.json").write_text(json.dumps(scenario.as_dict()), "utf-8")
        if log is not None:
            save_log(self._plan.scratch / "log.npz", log)

    def _start_broker(self, port: int = 0) -> None:
        self._broker = self._children.start(
            "the broker", "fusionbed.broker", ["--port", port, "--watch-stdin"]
        )
        greeting = self._greeting()
        name = (
            "Mosquitto" if greeting["engine"] == "mosquitto" else "the embedded amqtt (Mosquitto is faster)"
        )
        self.url = greeting["url"]
        self._notify(f"broker: {name} at {self.url}")

    def _start_dashboard(self, port: int) -> None:
        plan = self._plan
        arguments = [
            "dashboard",
            plan.scratch / "scenario.json",
            "--broker",
            self.url,
            "--run-id",
            plan.run_id,
        ]
        self._children.start("the dashboard", "fusionbed", [*arguments, "--port", port, "--launched"])
        self._notify(f"dashboard: {self._greeting()['url']}")
        if plan.prepared.scenario.network.clock == "lockstep":
            self._notify(
                "Lockstep goes as fast as it can. To watch and use the controls, add --clock realtime."
            )

    def _greeting(self) -> dict[str, Any]:
        """What the child that was started last says once it listens."""
        while True:
            match self._children.next_event():
                case Said(_, {"url": str()} as data):
                    return data
                case Logged(_, line):
                    self._notify(line)
                case Ended() as ended:
                    self._on_end(ended)

    def _arguments(self) -> list[object]:
        plan = self._plan
        arguments: list[object] = [
            plan.scratch / "scenario.json",
            "--broker",
            self.url,
            "--run-id",
            plan.run_id,
        ]
        arguments += ["--run-index", plan.run_index, "--launched"]
        if plan.prepared.log is not None:
            arguments += ["--log", plan.scratch / "log.npz"]
        return arguments

    def _start_center(self, *, resume: bool) -> None:
        plan = self._plan
        flags = {"--resume": resume, "--forever": plan.forever, "--controls": plan.dashboard_port is not None}
        arguments = [*self._arguments(), f"--out={plan.folder}", *(flag for flag, on in flags.items() if on)]
        self._center = self._children.start("the fusion center", "fusionbed.fusion_center", arguments)

    def _start_nodes(self, ids: list[str]) -> None:
        name = (
            f"the node {ids[0]}" if len(ids) == 1 else f"the host of {ids[0]} and {len(ids) - 1} more nodes"
        )
        arguments = [*self._arguments(), *(f"--id={each}" for each in ids)]
        self._nodes[self._children.start(name, "fusionbed.node", arguments)] = ids


def node_groups(ids: list[str], processes: int | None) -> list[list[str]]:
    """The sensors that each node process hosts."""
    if processes is None:
        processes = len(ids) if len(ids) <= MOST_NODE_PROCESSES else os.cpu_count() or 1
    return [ids[first::processes] for first in range(min(processes, len(ids)))]


def save_log(path: Path, log: Log) -> None:
    """As np.savez would, which takes a sensor named `file` for its own argument."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, rows in log.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, rows, allow_pickle=False)
