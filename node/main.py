"""`fusionbed-node`. Hundreds may run, so it keeps out what its libraries import and it never uses."""

import os

from .postponed import postpone


def main() -> None:
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    postpone("importlib.metadata", "entry_points")
    for name in ("urllib.request", "bz2", "lzma", "zipfile", "tomllib", "difflib"):
        postpone(name)
    from .service import serve

    serve()
