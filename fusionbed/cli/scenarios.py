"""`fusionbed scenarios`."""

import tomllib

from .options import JsonOption
from .output import print_json, print_table


def command(as_json: JsonOption = False) -> None:
    """List the bundled scenarios."""
    from ..scenario.loading import bundled

    titles = {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in bundled().items()}
    if as_json:
        print_json({"scenarios": titles})
    else:
        print_table(("name", "title"), titles.items(), left=2)
