"""`fusionbed report`."""

from pathlib import Path
from typing import Annotated

import typer

from .options import ForceOption
from .output import plain


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run or a sweep.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Default: DIR/report.html.")] = None,
    force: ForceOption = False,
) -> None:
    """Write one self-contained HTML page for a run or a sweep."""
    from ..lab.report import write_report

    print(plain(str(write_report(folder, out, force=force))))
