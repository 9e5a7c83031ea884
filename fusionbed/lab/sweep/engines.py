"""Where a sweep's jobs are done. Each engine yields (id, answer) as the jobs end, in any order."""

import logging
import os
import queue
import subprocess
import sys
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any, TypeAlias

from pydantic import TypeAdapter

from ...errors import InputError, RunError
from .formats import CurveTheory, Point
from .jobs import Answer, Failure, Job, PointJob
from .worker import serve

Answers: TypeAlias = Generator[tuple[str, Answer], None, None]

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_S = 10
_DIED = "the worker process died at this point, perhaps for lack of memory"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_process(jobs: Mapping[str, Job]) -> Answers:
    for name, job in jobs.items():
        yield name, job.attempt()


def on_this_host(jobs: Mapping[str, Job], count: int) -> Answers:
    workers = [_Worker() for _ in range(min(count, len(jobs)))]
    idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def ask(job: Job) -> Answer:
        worker = idle.get()
        try:
            return worker.ask(job)
        finally:
            idle.put(worker)

    pool = ThreadPoolExecutor(len(workers))
    try:
        futures = {pool.submit(ask, job): name for name, job in jobs.items()}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.dismiss()
        pool.shutdown()
        for worker in workers:
            worker.wait()


class _Worker:
    """A fresh interpreter, which needs no `__main__` guard in the caller and inherits no threads.

    Each has its own pipes, so a crash costs the one job that caused it.
    """

    def __init__(self) -> None:
        self._process, self._dismissed = self._start(), False

    def ask(self, job: Job) -> Answer:
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        with suppress(OSError, ValueError):
            process.stdin.write(job.model_dump_json().encode() + b"\n")
            process.stdin.flush()
            if (line := process.stdout.readline()).endswith(b"\n"):
                return _answer(job, line)
        self.wait()
        if not self._dismissed:
            self._process = self._start()
        return Failure(cause=f"{_DIED} (exit status {process.returncode})")

    def dismiss(self) -> None:
        self._dismissed = True
        with suppress(OSError):
            assert self._process.stdin is not None
            self._process.stdin.close()

    def wait(self) -> None:
        with suppress(OSError), self._process:
            pass

    @staticmethod
    def _start() -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {serve.__module__} import main; main()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_ONE_THREAD | os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C reaches the sweep alone, which then dismisses its workers
        )


def on_dask(jobs: Mapping[str, Job], address: str, notify: Callable[[str], None]) -> Answers:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask; install it with: pip install 'fusionbed[dask]'") from None
    dask: Any = distributed
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # each fault is reported once, below
    try:
        client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: expected tcp://HOST:PORT ({error})") from None
    except OSError:
        raise RunError(f"no Dask scheduler answered at {address} within {_CONNECT_S} s") from None
    with client:
        if not client.nthreads():
            notify(f"the scheduler at {address} has no workers yet; waiting for one")
        futures = client.map(serve, [job.model_dump_json() for job in jobs.values()], pure=False)
        names = dict(zip(futures, jobs, strict=True))
        for future in dask.as_completed(futures, loop=client.loop):
            name = names[future]
            try:
                answer = _answer(jobs[name], future.result())
            except dask.KilledWorker:
                answer = Failure(cause=_DIED)
            except Exception as error:
                if future.status != "error":
                    raise RunError(
                        f"lost the Dask scheduler at {address}; run the sweep again to do what is missing"
                    ) from None
                answer = Failure(cause=f"on a Dask worker: {type(error).__name__}: {error}")
            future.release()  # or the scheduler would do it again when its worker leaves
            yield name, answer


_POINT: TypeAdapter[Answer] = TypeAdapter(Failure | Point)
_CURVE: TypeAdapter[Answer] = TypeAdapter(Failure | CurveTheory)


def _answer(job: Job, text: str | bytes) -> Answer:
    return (_POINT if isinstance(job, PointJob) else _CURVE).validate_json(text)
