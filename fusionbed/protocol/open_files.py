"""The limit on open files, which a thousand connections or a hundred child processes can reach."""

import sys

from ..errors import RunError

_SPARE = 256


def allow_open_files(count: int) -> None:
    """Raise this process's limit, and so its children's, to leave room for `count` more files."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= count + _SPARE:
        return
    unlimited = hard == resource.RLIM_INFINITY
    if not unlimited and hard < count + 32:
        raise RunError(
            f"this needs {count + 32} open files, but the hard limit is {hard}; raise `ulimit -Hn`"
        )
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (count + _SPARE if unlimited else min(count + _SPARE, hard), hard)
    )
