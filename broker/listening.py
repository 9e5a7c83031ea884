"""The loopback socket that either engine listens on."""

import os
import socket
import sys

from fusionbed.errors import RunError

HOST = "127.0.0.1"
OPEN_FILES = (65536, 10240, 4096)  # macOS refuses the first even where the hard limit allows it


def listen(port: int) -> socket.socket:
    """Listen on this loopback port, or on a free one if it is 0."""
    try:
        return socket.create_server((HOST, port), backlog=4096)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(f"cannot listen on {HOST}:{port}: {cause}; --port 0 picks a free port") from None


def allow_many_clients() -> None:
    """Each client takes a file descriptor, and the usual soft limit is 256 or 1,024."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in OPEN_FILES:
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or limit <= soft:
            return
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
        except (ValueError, OSError):
            continue
        return
