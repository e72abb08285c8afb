"""Runs tasks on any executor, a few at a time, and outlives the death of a worker."""

import contextlib
import itertools
import logging
import multiprocessing
import os
import queue
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import Any

from gpuclean.batch.task import Result, Task, run_task

_ATTEMPTS = 2
#: Enough to keep a large cluster busy, and few enough to keep memory flat.
MOST_PENDING = 2048


class InProcess(Executor):
    """Runs each task as it is submitted."""

    def submit(
        self, function: Callable[..., Any], /, *arguments: Any, **options: Any
    ) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments, **options))
        return future


def _start_worker(announce: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how to stop.
    if announce:
        log = logging.getLogger("gpuclean")
        log.setLevel(logging.INFO)
        log.addHandler(logging.StreamHandler())

    def leave_with_parent() -> None:
        wait([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


class LocalWorkers(Executor):
    """Processes that fail apart. In one shared pool, any death would break every task.

    At most `count` tasks may be pending.
    """

    def __init__(self, count: int) -> None:
        self._pools: list[ProcessPoolExecutor | None] = [None] * count
        self._futures: list[Future[Any] | None] = [None] * count

    def submit(
        self, function: Callable[..., Any], /, *arguments: Any, **options: Any
    ) -> Future[Any]:
        slot = next(n for n, future in enumerate(self._futures) if future is None or future.done())
        while True:
            announce = slot == 0 and logging.getLogger("gpuclean").isEnabledFor(logging.INFO)
            # Spawned, since CUDA cannot start in a forked child.
            pool = self._pools[slot] = self._pools[slot] or ProcessPoolExecutor(
                1, multiprocessing.get_context("spawn"), _start_worker, (announce,)
            )
            try:
                future = self._futures[slot] = pool.submit(function, *arguments, **options)
            except BrokenExecutor:
                pool.shutdown()
                self._pools[slot] = None
            else:
                return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in filter(None, self._pools):
            # Work in hand is only staged, so there is nothing to wait for.
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown(wait, cancel_futures=cancel_futures)


def run_tasks(
    tasks: Iterable[Task], executor: Executor, most_pending: int
) -> Generator[Result, None, None]:
    """Yield each task's result as it comes. A task whose worker dies is tried once more."""
    fresh = zip(tasks, itertools.repeat(1))
    again: deque[tuple[Task, int]] = deque()
    pending: dict[Future[Result], tuple[Task, int]] = {}
    finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
    try:
        while True:
            while (
                len(pending) < most_pending
                and finished.empty()
                and (job := again.popleft() if again else next(fresh, None))
            ):
                try:
                    future = executor.submit(run_task, job[0])
                except BrokenExecutor as error:
                    future = Future()
                    future.set_exception(error)
                pending[future] = job
                future.add_done_callback(finished.put)
            if not pending:
                return
            task, attempt = pending.pop(future := _next(finished))
            failure = "cancelled" if future.cancelled() else future.exception()
            if failure is None:
                yield future.result()
            elif attempt < _ATTEMPTS:
                again.append((task, attempt + 1))
            else:
                message = f"its worker died, perhaps for lack of memory ({failure!r})"
                yield Result(task.place.source, task.place.target, "failed", message)
    finally:
        for future in pending:
            future.cancel()


def _next(finished: queue.SimpleQueue[Future[Result]]) -> Future[Result]:
    while True:
        with contextlib.suppress(queue.Empty):  # On Windows, only a timed wait hears Ctrl-C.
            return finished.get(timeout=0.5)
