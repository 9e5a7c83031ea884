"""`fusionbed reproduce`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import RunError
from .options import ForceOption, JsonOption
from .output import note, plain, print_json, print_table

if TYPE_CHECKING:
    from ..lab.reproduce.examples import Reproduction
    from ..lab.reproduce.findings import Line


def command(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="[NAME]", help="chen, dey, zhang, yang, weerakkody or data-center. Default: all."
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for the figures. Default: ./reproduced")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Redraw the papers' examples, with the published values beside ours."""
    from ..lab.reproduce.examples import chosen, figure_folder, reproduce

    names = chosen(name)
    folder = figure_folder(out, names, force=force)
    done = {}
    for number, each in enumerate(names, 1):
        note(f"reproducing {each} ({number} of {len(names)})")
        done[each] = reproduce(each, folder)
        if not as_json:
            _print(done[each])
    checked = [(each, line) for each in names for line in done[each].lines if line.check is not None]
    failed = [f"{each}: {line.quantity}" for each, line in checked if not line.agrees()]
    if as_json:
        print_json({"agrees": not failed, "examples": {each: done[each].as_dict() for each in names}})
    elif checked:
        print(f"{len(checked) - len(failed)} of {len(checked)} values agree with their independent check.")
    if failed:
        raise RunError("these differ from their independent check:\n" + "\n".join(failed))


def _print(reproduction: Reproduction) -> None:
    print(f"{reproduction.title}\n")
    print_table(("quantity", "published", "ours", "check", ""), map(_row, reproduction.lines))
    print("", *reproduction.notes, sep="\n")
    figures = [plain(str(path)) for path in reproduction.files if path.suffix == ".png"]
    print(f"Figures, each also as PDF: {', '.join(figures)}\n" if figures else "", flush=True)


def _row(line: Line) -> tuple[str, ...]:
    ours = f"{line.ours:.7g}"
    if line.stderr:
        decimals = max(0, 1 - int(f"{line.stderr:e}".partition("e")[2]))  # two digits of the error
        ours = f"{line.ours:.{decimals}f} ± {line.stderr:.{decimals}f}"
    verdict = "DIFFERS" if line.agrees() is False else ""
    return line.quantity, line.published or "-", ours, line.check or "-", verdict
