"""Doing jobs in another process: a local worker, which reads one from each line, or a Dask worker."""

import os
import queue
import signal
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from pydantic import TypeAdapter

from ...errors import FusionbedError
from ...scenario.plugins import load_plugins
from .jobs import Answer, Failure, Job

JOB: TypeAdapter[Job] = TypeAdapter(Job)
_GRACE_S = 15.0


class _Plugins:
    """The plugins that this process has last imported."""

    def __init__(self) -> None:
        self._current: dict[str, str] = {}
        self._imported: set[str] = set()
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._lock = threading.Lock()

    def use(self, files: dict[str, str]) -> None:
        with self._lock:
            if files and files != self._current:
                self._current = {}
                for name, text in files.items():
                    load_plugins([self._file(name, text.encode("latin-1"))])
                self._current = files

    def _file(self, name: str, source: bytes) -> Path:
        """The user's own file if it is here; else a copy, as also when a Dask worker must import it anew."""
        with suppress(OSError):
            if name not in self._imported and Path(name).read_bytes() == source:
                self._imported.add(name)
                return Path(name)
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="fusionbed-plugins-")
        copy = Path(tempfile.mkdtemp(dir=self._folder.name), Path(name).name)
        copy.write_bytes(source)
        return copy


_plugins = _Plugins()


def serve(text: str) -> str:
    """A job's answer. Both are JSON, so that nothing but text crosses between processes."""
    job = JOB.validate_json(text)
    answer: Answer
    try:
        load_plugins()
        _plugins.use(job.plugin_files)
    except FusionbedError as error:
        answer = Failure(cause=str(error))
    else:
        answer = job.attempt()
    return answer.model_dump_json()


def main() -> None:
    """Serve until standard input closes, as it does however the sweep's own process ends."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a plugin prints must not pass for an answer
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jobs: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    busy = threading.Event()

    def read() -> None:
        for line in requests:
            if line.endswith(b"\n"):
                busy.set()
                jobs.put(line)
        jobs.put(None)
        if busy.is_set():
            os.kill(os.getpid(), signal.SIGINT)  # a live run then stops its own processes
        time.sleep(_GRACE_S)
        os._exit(1)

    with suppress(KeyboardInterrupt, BrokenPipeError):
        threading.Thread(target=read, daemon=True).start()
        while line := jobs.get():
            answer = serve(line.decode())
            busy.clear()
            sys.stdout.flush()
            answers.write(answer.encode() + b"\n")
            answers.flush()
