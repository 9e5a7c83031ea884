"""A sweep's folder. Each answer is a file named by the digest of its question, so none is ever stale."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from ...errors import InputError, RunError
from .formats import FORMAT_VERSION, CurveTheory, Plan, Point

PLAN_FILE = "sweep.json"
TABLE_FILE = "results.csv"
FIGURES = ("overview", "error", "bounds", "quantiles", "energy")
_PRODUCTS = (TABLE_FILE, *(f"{name}.{ending}" for name in FIGURES for ending in ("png", "pdf")))

_Saved = TypeVar("_Saved", bound=BaseModel)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def plan(self) -> Plan:
        file = self.path / PLAN_FILE
        try:
            data = json.loads(file.read_bytes())
            if not isinstance(data, dict) or data.get("format") != "fusionbed-sweep":
                raise InputError(f"{file}: is not a fusionbed sweep")
            if isinstance(data.get("version"), int) and data["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{file}: has sweep format {data['version']}, which is newer than this release; "
                    "upgrade fusionbed"
                )
            return Plan.model_validate(data)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{file}: cannot be read: {error.strerror}") from None
        except ValueError:
            raise InputError(f"{file}: is damaged, or is not a fusionbed sweep") from None

    def points(self, plan: Plan) -> dict[str, Point]:
        return self._saved("points", [point.id for point in plan.points], Point)

    def theory(self, plan: Plan) -> dict[str, CurveTheory]:
        return self._saved("theory", [curve.id for curve in plan.curves], CurveTheory)

    def save(self, name: str, answer: Point | CurveTheory) -> None:
        kind = "points" if isinstance(answer, Point) else "theory"
        self._write(self.path / kind / f"{name}.json", answer)

    @contextmanager
    def claimed(self, plan: Plan, *, force: bool) -> Iterator[None]:
        """Hold the folder for this sweep. It may add to the one there, but replaces it only by force."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / ".lock").open("w")
        except OSError as error:
            raise InputError(f"{self.path}: cannot hold a sweep: {error.strerror}") from None
        with lock:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except (BlockingIOError, PermissionError):
                    raise InputError(f"{self.path}: another sweep is writing to it now") from None
                except OSError:
                    pass  # a network file system without locks
            if not force:
                self._refuse_to_replace(plan)
            if not self._holds(plan):
                for name in _PRODUCTS:
                    (self.path / name).unlink(missing_ok=True)
                self._write(self.path / PLAN_FILE, plan)
            yield

    def _holds(self, plan: Plan) -> bool:
        try:
            return self.plan() == plan
        except InputError:
            return False

    def _refuse_to_replace(self, plan: Plan) -> None:
        advice = "choose another --out, or pass --force"
        if not (self.path / PLAN_FILE).exists():
            for name in _PRODUCTS:
                if (self.path / name).exists():
                    raise InputError(f"{self.path / name}: already exists, and is not a sweep's; {advice}")
            return
        try:
            old = self.plan()
        except InputError as error:
            raise InputError(f"{error}; {advice}") from None
        finished = {name for name, point in self.points(old).items() if point.status != "failed"}
        if finished - {point.id for point in plan.points}:
            raise InputError(
                f"{self.path}: holds another sweep ({_difference(old, plan)}); {advice} to replace its "
                "table and figures"
            )

    def _saved(self, kind: str, names: list[str | None], model: type[_Saved]) -> dict[str, _Saved]:
        """A file that is absent or damaged is work still to do."""
        found = {}
        for name in filter(None, names):
            try:
                found[name] = model.model_validate_json((self.path / kind / f"{name}.json").read_bytes())
            except (OSError, ValidationError):
                continue
        return found

    @staticmethod
    def _write(path: Path, data: BaseModel) -> None:
        partial = path.with_suffix(".partial")
        try:
            path.parent.mkdir(exist_ok=True)
            partial.write_text(data.model_dump_json(indent=1) + "\n", encoding="utf-8")
            partial.replace(path)
        except OSError as error:
            raise RunError(
                f"{path}: cannot be written: {error.strerror}. The points saved so far are kept"
            ) from None


def _difference(old: Plan, new: Plan) -> str:
    names = {
        "on": "--on",
        "runs": "--runs",
        "steps": "--steps",
        "seed": "--seed",
        "product_version": "fusionbed",
    }
    for field, name in names.items():
        if (was := getattr(old, field)) != getattr(new, field):
            return f"it had no {name}" if was is None else f"it had {name} {was}"
    if old.overrides != new.overrides:
        return "it had other --set values"
    if old.scenario != new.scenario:
        return "its scenario was different"
    if old.vary != new.vary:
        return "it has points that this one lacks"
    return "a log, a trace or a plugin has changed since"
