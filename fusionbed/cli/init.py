"""`fusionbed init`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .options import ForceOption


def command(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="A bundled scenario.")] = "demo",
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="Default: NAME.toml.")] = None,
    force: ForceOption = False,
) -> None:
    """Copy a bundled scenario out, to edit."""
    from ..scenario.loading import bundled
    from ..scenario.writing import write_new

    known = bundled()
    if name not in known and name.endswith(".toml") and file is None:
        name, file = "demo", Path(name)
    if name not in known:
        raise InputError(f"{name}: no such bundled scenario; choose from {', '.join(known)}")
    file = file or Path(f"{name}.toml")
    if file.is_dir():
        file /= f"{name}.toml"
    write_new(file, known[name].read_text("utf-8"), force=force)
    print(f"Wrote {file}. Try: fusionbed run {file}")
