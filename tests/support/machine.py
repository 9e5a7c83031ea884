"""What a test may need of the machine. In CI a missing program is a failure; elsewhere, a skip."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
IN_CI = os.environ.get("CI", "").lower() in ("1", "true")


def missing(reason):
    if IN_CI:
        pytest.fail(reason)
    pytest.skip(reason)


def program(*names):
    """The path of the first of these programs that is installed."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    return missing(f"{names[0]} is not installed")


def real_data(name):
    """A published data set, which the project does not carry. docs/logs.md says where each comes from."""
    folder = Path(os.environ.get("FUSIONBED_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).is_file():
        pytest.skip(f"{name} is absent; set FUSIONBED_TEST_DATA to the folder that holds it")
    return folder / name
