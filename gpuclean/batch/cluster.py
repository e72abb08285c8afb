"""Runs tasks on a Dask cluster, and says what is wrong when the cluster cannot."""

import contextlib
import logging
import os
import pickle
import tempfile
import time
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any

from gpuclean.batch.executors import ATTEMPTS, Runner, death
from gpuclean.batch.results import Result
from gpuclean.batch.task import Task, run_task
from gpuclean.batch.workers import Worker
from gpuclean.support import validate
from gpuclean.support.version import __version__

_LOOK_EVERY = 1.0  # Seconds.
_ANSWER_WITHIN = 20.0  # Seconds.
_log = logging.getLogger("gpuclean")


def run_counted(task: Task) -> Result:
    """Run a task on a Dask worker, unless earlier attempts have left signs of dying.

    The scheduler gives a dead worker's tasks to another, up to four times, and tells them nothing.
    """
    if task.dry_run:
        return run_task(task)
    folder = task.place.staging
    folder.mkdir(parents=True, exist_ok=True)
    deaths = len(list(folder.glob("attempt-*")))
    if deaths >= ATTEMPTS:
        return death(task, f"{deaths} workers were lost")
    handle, sign = tempfile.mkstemp(prefix="attempt-", dir=folder)
    os.close(handle)
    try:
        if not deaths:
            return run_task(task)
        # The task may only have shared a worker with one that crashed. Alone, it harms no other.
        with contextlib.closing(Worker()) as worker:
            result: Result = worker.call(run_task, task)
            return result
    except BrokenExecutor as error:
        return death(task, error)
    finally:
        Path(sign).unlink(missing_ok=True)


def _entry() -> Any:
    # Being nested, this travels by value, and so runs even where gpuclean is missing or older.
    def gpuclean_file(version: str, call: bytes) -> bytes | str:
        import importlib
        import pickle

        try:
            found = importlib.import_module("gpuclean").__version__
        except ImportError:
            return f"a Dask worker lacks gpuclean; install version {version} there"
        if found != version:
            return f"a Dask worker has gpuclean version {found}, but this is {version}; match them"
        function, task = pickle.loads(call)
        return pickle.dumps(function(task))

    return gpuclean_file


class Cluster(Runner):
    """A `dask.distributed.Client`."""

    attempts = 1  # The scheduler makes the others.

    def __init__(self, client: Any) -> None:
        # Dask would otherwise take a rerun for the same task.
        super().__init__(client.get_executor(pure=False))
        self._client = client
        self._looked = 0.0
        self._staffed = time.monotonic()
        wait = os.environ.get("GPUCLEAN_WORKER_WAIT", "60")
        self._patience = validate.number("GPUCLEAN_WORKER_WAIT", float(wait), 0)
        self._told = False

    def submit(self, task: Task) -> Future[Any]:
        return self.executor.submit(_entry(), __version__, pickle.dumps((run_counted, task)))

    def unpack(self, task: Task, answer: Any) -> Result:
        return task.result("failed", answer) if isinstance(answer, str) else pickle.loads(answer)

    def trouble(self, now: bool = False) -> str:
        if not now and time.monotonic() < self._looked + _LOOK_EVERY:
            return ""
        self._looked = time.monotonic()
        client = self._client
        try:
            if client.status != "running":
                raise OSError(f"the client is {client.status}")
            workers = client.sync(client.scheduler.ncores, callback_timeout=_ANSWER_WITHIN)
        except (OSError, RuntimeError, AttributeError) as error:
            return f"the connection to the Dask scheduler was lost ({error or 'no answer'})"
        if workers:
            self._staffed = self._looked
        elif self._looked > self._staffed + self._patience:
            return (
                f"the Dask cluster has had no workers for {self._patience:g} s; start some, or "
                "set GPUCLEAN_WORKER_WAIT to the seconds to wait"
            )
        elif not self._told:
            self._told = True
            _log.warning(
                "The cluster has no workers. Waiting for one for up to %g s.", self._patience
            )
        return ""
