"""The layers of docs/architecture.md."""

import ast
import subprocess
import sys
import tomllib
from importlib.util import resolve_name

from support.machine import ROOT

LAYERS = {"errors": 0, "model": 1, "scenario": 2, "logs": 3, "theory": 3, "protocol": 3, "lab": 4, "cli": 5}
SERVICES = ("node", "fusion_center", "broker")


def imports(path):
    parts = path.relative_to(ROOT).parts[:-1]
    package = ".".join(parts if parts[0] == "fusionbed" else ("fusionbed", *parts))
    for statement in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(statement, ast.Import):
            yield from (alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            base = resolve_name("." * statement.level + (statement.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in statement.names)


def test_imports_point_one_way():
    checked = 0
    for path in (ROOT / "fusionbed").glob("*/**/*.py"):
        layer = path.relative_to(ROOT).parts[1]
        for name in imports(path):
            if name.startswith("fusionbed."):
                used = name.split(".")[1]
                assert used not in SERVICES, f"{path} imports {name}"
                assert LAYERS[used] <= LAYERS[layer], f"{path} imports {name}"
                checked += 1
    assert checked > 100


def test_one_module_imports_the_mqtt_client():
    sources = [path for folder in ("fusionbed", *SERVICES) for path in (ROOT / folder).rglob("*.py")]
    users = {path.name for path in sources if any(name.startswith("paho") for name in imports(path))}
    assert users == {"connection.py"}


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "fusionbed").rglob("__init__.py")
    }
    assert found | {f"fusionbed.{name}" for name in SERVICES} <= set(listed)


def loaded_after(code):
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"],
        capture_output=True,
        text=True,
        check=True,
    )
    return {name.partition(".")[0] for name in done.stdout.split()}


def test_a_node_needs_no_heavy_library():
    loaded = loaded_after(
        "import fusionbed, fusionbed.node.service\n"
        "from fusionbed.model import transmitter, world\n"
        "system = fusionbed.load('demo', {'defaults.trigger': 'always'}).system\n"
        "reading = world.Emulation(system, range(1)).reading(0, 0)\n"
        "transmitter.Transmitter(system.sensors[0], 1, range(1)).slot(0, reading, None)"
    )
    assert "paho" in loaded
    assert not loaded & {"scipy", "numba", "polars", "matplotlib", "typer", "rich"}


def test_a_node_leaves_out_what_its_libraries_import_in_vain():
    unused = {"email", "http", "_lzma"}
    assert unused <= loaded_after("import fusionbed, fusionbed.node.service\nfusionbed.load('demo')")
    loaded = loaded_after(
        "import contextlib, sys, fusionbed.node.main\n"
        "sys.argv[1:] = ['demo', '--id', 'nobody']\n"
        "with contextlib.suppress(SystemExit): fusionbed.node.main.main()"
    )
    assert "paho" in loaded
    assert not loaded & unused


def test_a_postponed_module_works_for_a_plugin_that_wants_it():
    loaded = loaded_after(
        "from fusionbed.node.postponed import postpone\n"
        "postpone('importlib.metadata', 'entry_points'), postpone('urllib.request'), postpone('bz2')\n"
        "from importlib.metadata import entry_points\n"
        "import importlib.metadata, sys, urllib.request\n"
        "assert 'email' not in sys.modules\n"
        "assert entry_points(name='fusionbed-node') and importlib.metadata.version('fusionbed')\n"
        "assert urllib.request.Request('http://localhost/a').selector == '/a'\n"
        "assert not hasattr(urllib.request, 'nothing')\n"
        "from bz2 import *\n"
        "assert decompress(compress(b'x')) == b'x'"
    )
    assert {"email", "http", "_bz2"} <= loaded


def test_help_needs_no_heavy_library():
    assert not loaded_after("import fusionbed.cli.main") & {"numpy", "pydantic", "scipy", "matplotlib"}
