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
    """The plugins that this process has last imported, which came as text with a job."""

    def __init__(self) -> None:
        self._sources: list[str] = []
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._lock = threading.Lock()

    def use(self, sources: list[str]) -> None:
        """A Dask worker outlives a sweep, so an edited plugin must replace the one that it knows."""
        with self._lock:
            if not sources or sources == self._sources:
                return
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="fusionbed-plugins-")
            folder, self._sources = Path(tempfile.mkdtemp(dir=self._folder.name)), []
            for index, source in enumerate(sources):
                path = folder / f"plugin_{index}.py"
                path.write_bytes(source.encode("latin-1"))
                load_plugins([path])
            self._sources = sources


_plugins = _Plugins()


def serve(text: str) -> str:
    """A job's answer. Both are JSON, so that nothing but text crosses between processes."""
    job = JOB.validate_json(text)
    answer: Answer
    try:
        load_plugins()
        _plugins.use(job.plugins)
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
