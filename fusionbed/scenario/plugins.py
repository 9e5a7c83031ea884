"""Users' own triggers and channels.

A scenario never names code to run. A plugin is a Python file that the user passes with `--plugin`
or in FUSIONBED_PLUGINS, or a class that their program has already defined.
"""

import importlib.util
import inspect
import os
import sys
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..model.parts import Part
from .schema import Scenario

PLUGINS_VARIABLE = "FUSIONBED_PLUGINS"

_loaded: set[Path] = set()
_loading: list[Path] = []


def load_plugins(files: Iterable[str | Path] = ()) -> None:
    """Import these files, and those that FUSIONBED_PLUGINS lists, once each."""
    if _loading:
        raise InputError(
            f"{_loading[-1]} loads a scenario as it is imported, so it cannot serve as a plugin; "
            "put that part under `if __name__ == '__main__':`"
        )
    listed = [name for name in os.environ.get(PLUGINS_VARIABLE, "").split(os.pathsep) if name]
    for file in [*listed, *files]:
        path = Path(file).resolve()
        if path not in _loaded:
            _import(path)
            _loaded.add(path)


def plugin_files(scenario: Scenario) -> list[Path]:
    """The files that another process must import in order to load this scenario."""
    parts: list[Part | None] = [scenario.defaults.trigger, scenario.defaults.channel]
    parts += [part for sensor in scenario.sensors for part in (sensor.trigger, sensor.channel)]
    files = []
    for kind in dict.fromkeys(type(part) for part in parts if part is not None):
        if kind.__module__.startswith("fusionbed."):
            continue
        try:
            file = inspect.getsourcefile(kind)
        except (TypeError, OSError):
            file = None
        if file is None or not Path(file).is_file() or "<locals>" in kind.__qualname__:
            raise InputError(
                f"{scenario.source}: other processes cannot import the kind {kind.kind!r}; "
                f"define {kind.__name__} at the top level of a .py file"
            )
        files.append(Path(file).resolve())
    return list(dict.fromkeys(files))


def _import(path: Path) -> None:
    spec = importlib.util.spec_from_file_location(f"fusionbed_plugin_{len(_loaded)}_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path}: a plugin must be an existing .py file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    _loading.append(path)
    try:
        spec.loader.exec_module(module)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: importing the plugin failed: {type(error).__name__}: {error}") from error
    finally:
        _loading.pop()
