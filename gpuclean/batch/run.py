"""`clean_files`: find the recordings, hand them out, and sum up."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuclean import methods
from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.batch import bids
from gpuclean.batch.executors import MOST_PENDING, InProcess, LocalWorkers, run_tasks
from gpuclean.batch.layout import RECORDS, REPORT, STAGING
from gpuclean.batch.search import Plan, find_recordings
from gpuclean.batch.sidecars import write_sidecars
from gpuclean.batch.summary import flag_outliers, write_summary
from gpuclean.batch.task import Result, Task
from gpuclean.cleaning.files import Settings
from gpuclean.support import checks

__all__ = ["Result", "clean_files"]

PathLike = str | os.PathLike[str]
_FILES_FOR_PROCESSES = 8  # For fewer, starting them takes longer than the work.


def clean_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    method: str | methods.Method = "adaptive",
    picks: Any = None,
    sfreq: float | None = None,
    lowpass: float | None = None,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    jobs: int | None = 1,
    executor: Any = None,
    report: bool = False,
    overwrite: bool = False,
    progress: Callable[[Result | None, int], None] | None = None,
) -> list[Result]:
    """Clean files and folders into `output`, under the same names and in the same formats.

    A rerun skips what is done. A file that fails costs only itself.

    Parameters
    ----------
    inputs : path, or several
        Folders are searched recursively.
    output : path
        A folder. It also gets a record of each file, and a summary table.
    method, backend, max_memory
        As for `gpuclean.clean`. `max_memory` is for each job.
    picks : names, indices or kinds, optional
        The channels to clean. By default, the good EEG channels.
    sfreq : float, optional
        In hertz, for files that do not state their rate.
    lowpass : float, optional
        Also filter the cleaned channels at this frequency in hertz, before cleaning.
    workers : int, optional
        Threads for each file. By default the cores divided by `jobs`, or one on an `executor`.
    jobs : int or None
        Local processes. With more than one, call this under ``if __name__ == "__main__":``.
        None starts one for each core, if there are 8 files or more and no GPU.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the files in place of local processes. Its workers must see the same paths.
    report : bool
        Also write an HTML page for each recording, and an index.
    overwrite : bool
        Redo every file, and replace outputs that gpuclean did not write or that have changed.
    progress : callable, optional
        Called with None and the number of files, then with each `Result` and that number.

    Returns
    -------
    list of Result
        In the order in which the files were found.

    Raises
    ------
    ValueError
        Before anything is written: for a wrong setting, a missing input, an output that is an
        input, or two inputs with one output.
    """
    settings = Settings.checked(method, picks, sfreq, lowpass)
    methods.to_dict(settings.method)  # The record must be able to hold it.
    resources = _resources(backend, workers, max_memory, 1 if jobs is None else jobs, executor)
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    root = Path(os.path.abspath(output))  # noqa: PTH100  Links keep their own names.
    plan = find_recordings([Path(os.path.abspath(path)) for path in given], root)  # noqa: PTH100
    (root / RECORDS).mkdir(parents=True, exist_ok=True)

    total, found = len(plan.places), {}
    if jobs is None:
        jobs = 1 if executor or total < _FILES_FOR_PROCESSES else _default_jobs(backend)
    notify = progress or (lambda result, total: None)
    notify(None, total)
    with contextlib.ExitStack() as stack:
        stack.callback(_clear_staging, plan, root)
        _clear_staging(plan, root)
        runner, most_pending = _executor(executor, min(jobs, total), stack)
        if resources.workers is None:
            threads = 1 if executor else max(1, usable_cores() // most_pending)
            resources = replace(resources, workers=threads)
        tasks = (
            Task(place, named, settings, resources, overwrite, report)
            for place, named in plan.places
        )
        for result in stack.enter_context(
            contextlib.closing(run_tasks(tasks, runner, most_pending))
        ):
            found[result.output] = result
            notify(result, total)
    results = flag_outliers([found[place.target] for place, _ in plan.places])
    _sum_up(plan, root, [r for r in results if r.status != "not a recording"], report, overwrite)
    return results


def _resources(backend: str, workers: Any, max_memory: Any, jobs: int, executor: Any) -> Resources:
    if checks.whole("jobs", jobs) > 1 and executor is not None:
        raise ValueError(
            f"jobs={jobs} starts local workers, so it cannot go with a scheduler or executor"
        )
    if executor is None:
        selection.require(backend)
    elif not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client, got {executor!r}")
    return Resources.checked(backend, workers, max_memory)


def _default_jobs(backend: str) -> int:
    on_gpu = backend in ("auto", "cupy") and not selection.problem("cupy")
    return 1 if on_gpu else usable_cores()


def _executor(given: Any, jobs: int, stack: contextlib.ExitStack) -> tuple[Executor, int]:
    if hasattr(given, "get_executor"):  # Dask would otherwise take a rerun for the same task.
        return given.get_executor(pure=False), MOST_PENDING
    if given is not None:
        return given, MOST_PENDING
    return stack.enter_context(LocalWorkers(jobs)) if jobs > 1 else InProcess(), jobs


def _clear_staging(plan: Plan, root: Path) -> None:
    """Remove what attempts at these files left. Another run may be at work on other files."""
    with contextlib.suppress(OSError):
        present = set((root / STAGING).iterdir())
        for place, _ in plan.places:
            if place.staging in present:
                shutil.rmtree(place.staging, ignore_errors=True)
        (root / STAGING).rmdir()


def _sum_up(plan: Plan, root: Path, results: list[Result], report: bool, overwrite: bool) -> None:
    if plan.data_sets:
        files = (file for pair in plan.data_sets for file in bids.derivative_files(*pair))
        write_sidecars(root, files, overwrite)
    write_summary(root, results)
    if report:
        from gpuclean.report.index import write_index

        write_index(
            root / REPORT,
            [
                (r.output.relative_to(root).as_posix(), vars(r) | {"failed": not r.ok})
                for r in results
            ],
        )
