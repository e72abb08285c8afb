"""Worker processes that fail apart, and that need no guard in the caller's script."""

import contextlib
import gc
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from typing import Any

from gpuclean.backends import selection

_START = "import sys; sys.path[:] = sys.argv[3:]; from gpuclean.batch.workers import serve; serve()"


def serve() -> None:
    """Answer each call that comes on standard input, until it closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how to stop.
    gc.set_threshold(200_000)
    calls = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    # On Windows, loading a library waits for any thread that is reading standard input.
    null = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null, 0)
    os.close(null)
    os.dup2(2, 1)  # What a library prints must not be taken for an answer.
    selection.prefer_gpu(int(sys.argv[1]))
    log = logging.getLogger("gpuclean")
    log.setLevel(int(sys.argv[2]))
    log.addHandler(logging.StreamHandler())
    waiting: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            while True:
                waiting.put(pickle.load(calls))
        os._exit(0)  # The parent has gone, and work in hand is only staged.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        function, arguments = pickle.loads(waiting.get())
        pickle.dump(function(*arguments), answers)
        answers.flush()


class Worker:
    """One process, which starts at its first call, and again after it has died."""

    def __init__(self, number: int = 0) -> None:
        self._number = number
        self._closed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def _running(self) -> Any:
        with self._lock:
            if self._closed:
                raise BrokenExecutor("the run has stopped")
            if self._process is None:
                level = logging.getLogger("gpuclean").getEffectiveLevel()
                level = (
                    max(level, logging.WARNING) if self._number else level
                )  # One speaks for all.
                paths = [os.path.abspath(path) for path in sys.path]  # noqa: PTH100
                command = [sys.executable, "-c", _START, str(self._number), str(level), *paths]
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
            return self._process

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return ``function(*arguments)``, or raise `BrokenExecutor` if the process dies."""
        process = self._running()
        try:
            pickle.dump(pickle.dumps((function, arguments)), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._process = None
            with contextlib.suppress(OSError), process:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(1)
                process.kill()
            status = process.wait()
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise BrokenExecutor(cause) from None

    def close(self) -> None:
        """End the process at once."""
        with self._lock:
            self._closed = True
            process = self._process
        if process is not None:
            process.kill()
            with contextlib.suppress(OSError), process:
                pass


class LocalWorkers(ThreadPoolExecutor):
    """Runs each call in one of `count` processes. The death of one breaks only its own call."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._workers = [Worker(number) for number in range(count)]
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in reversed(self._workers):
            self._idle.put(worker)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        worker = self._idle.get()
        try:
            return worker.call(function, *arguments)
        finally:
            self._idle.put(worker)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        return super().submit(self._call, function, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for worker in self._workers:
            worker.close()
        super().shutdown(wait, cancel_futures=True)
