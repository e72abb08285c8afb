"""Runs tasks on any executor, a few at a time, and outlives the death of a worker."""

import contextlib
import itertools
import queue
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from gpuclean.batch.results import Result
from gpuclean.batch.task import Task, run_task
from gpuclean.io.formats import format_of
from gpuclean.support.turns import Turns

ATTEMPTS = 2


class Runner:
    """Hands tasks to an executor. `most_pending` keeps a large cluster busy, and memory flat."""

    attempts = ATTEMPTS

    def __init__(self, executor: Executor, most_pending: int = 2048) -> None:
        self.executor = executor
        self.most_pending = most_pending

    def submit(self, task: Task) -> Future[Any]:
        """Start a task."""
        return self.executor.submit(run_task, task)

    def unpack(self, task: Task, answer: Any) -> Result:
        """Return the result that a finished future stands for."""
        result: Result = answer
        return result

    def trouble(self, now: bool = False) -> str:
        """Return why no task can finish any more, or "". Unless `now`, it need not always look."""
        return ""


class InProcess(Runner):
    """Runs tasks here, `at_once` of them computing while one more waits for the disk.

    Only those whose reader could crash use the executor. With `at_once` 0, each runs as it is
    submitted, which Ctrl-C stops at once.
    """

    def __init__(self, executor: Executor, at_once: int, stack: contextlib.ExitStack) -> None:
        super().__init__(executor, at_once + 1)
        self._turns = Turns(at_once)
        self._threads = stack.enter_context(ThreadPoolExecutor(at_once + 1, "gpuclean"))
        stack.callback(self._turns.stop)

    def _in_turn(self, task: Task) -> Result:
        with self._turns.taken():
            return run_task(task)

    def submit(self, task: Task) -> Future[Any]:
        if (kind := format_of(task.place.source)) and kind.fragile:
            return super().submit(task)
        if self.most_pending > 1:
            return self._threads.submit(self._in_turn, task)
        future: Future[Any] = Future()
        future.set_result(run_task(task))
        return future


def death(task: Task, cause: object) -> Result:
    """Return the result of a task that was given up."""
    message = f"its worker died, perhaps for lack of memory or on a damaged file ({cause})"
    return task.result("failed", message)


def run_tasks(tasks: Iterable[Task], runner: Runner) -> Generator[Result, None, None]:
    """Yield each task's result as it comes. A task whose worker dies is tried once more."""
    fresh = zip(tasks, itertools.repeat(1))
    again: deque[tuple[Task, int]] = deque()
    pending: dict[Future[Any], tuple[Task, int]] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    trouble = ""
    try:
        while not trouble:
            while (
                len(pending) < runner.most_pending
                and finished.empty()
                and (job := again.popleft() if again else next(fresh, None))
            ):
                try:
                    future = runner.submit(job[0])
                except Exception as error:  # Each kind of executor has its own, once it is broken.
                    future = Future()
                    future.set_exception(error)
                pending[future] = job
                future.add_done_callback(finished.put)
            if not pending:
                return
            try:
                future = finished.get(timeout=0.5)  # On Windows, only a timed wait hears Ctrl-C.
            except queue.Empty:
                trouble = runner.trouble()
                continue
            failure = "cancelled" if future.cancelled() else future.exception()
            if failure is not None and (trouble := runner.trouble(now=True)):
                break
            task, attempt = pending.pop(future)
            if failure is None:
                yield runner.unpack(task, future.result())
            elif attempt < runner.attempts:
                again.append((task, attempt + 1))
            else:
                yield death(task, str(failure) or repr(failure))
        for task, _ in itertools.chain(pending.values(), again, fresh):
            yield task.result("failed", trouble)
    finally:
        for future in pending:
            with contextlib.suppress(Exception):
                future.cancel()
