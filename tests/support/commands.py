"""Running the installed commands as a user would."""

import json
import subprocess
import sys
import time
from pathlib import Path


def script(name):
    return str(Path(sys.executable).parent / name)


def fusionbed(*arguments, status=0, **options):
    done = subprocess.run(
        [script("fusionbed"), *map(str, arguments)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        **options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def fusionbed_json(*arguments, **options):
    return json.loads(fusionbed(*arguments, "--json", **options).stdout)


def wait_until(condition, what, timeout_s=60):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result
