"""`clean_files`: find the recordings, hand them out, and sum up."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.batch import accounts
from gpuclean.batch.cluster import Cluster
from gpuclean.batch.derivative import check_label
from gpuclean.batch.executors import InProcess, Runner, run_tasks
from gpuclean.batch.layout import RECORDS, STAGING
from gpuclean.batch.results import Result
from gpuclean.batch.search import Plan, find_recordings
from gpuclean.batch.summary import flag_outliers
from gpuclean.batch.task import Task
from gpuclean.batch.workers import LocalWorkers
from gpuclean.cleaning import scheduling
from gpuclean.cleaning.files import Settings
from gpuclean.methods import Method, to_dict
from gpuclean.support import validate

PathLike = str | os.PathLike[str]
_FILES_FOR_PROCESSES = 8  # For fewer, starting them takes longer than the work.
_SMALL_RUN = 2**23  # Bytes. NumPy's default method is done with fewer before Numba has loaded.


def clean_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    method: str | Method = "adaptive",
    picks: Any = None,
    sfreq: float | None = None,
    names: Sequence[str] | None = None,
    lowpass: float | None = None,
    desc: str | None = None,
    backend: str = "auto",
    workers: int | None = None,
    max_memory: int | str | None = None,
    jobs: int | None = 1,
    executor: Any = None,
    report: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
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
    names : sequence of str, optional
        Labels for all of each file's channels, or for its EEG channels, in place of its own.
    desc : str, optional
        Adds ``desc-`` and this label to the names of BIDS recordings and their sidecars.
    lowpass : float, optional
        Also filter the cleaned channels at this frequency in hertz, before cleaning.
    workers : int, optional
        Threads for each file. By default the cores divided by `jobs`, or one on an `executor`.
    jobs : int or None
        Local processes, which share out any GPUs. For 8 files or more, None starts one for each
        core, or two for each GPU that is worth starting.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the files in place of local processes. Its workers must see the same paths.
    report : bool
        Also write an HTML page for each recording, and an index.
    overwrite : bool
        Redo every file, and replace outputs that gpuclean did not write or that have changed.
    dry_run : bool
        Write nothing. Each file's message says which channels would be cleaned, and at what rate.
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
    settings, desc = Settings.checked(method, picks, sfreq, lowpass, names), check_label(desc)
    to_dict(settings.method)  # The record must be able to hold it.
    resources = _resources(backend, workers, max_memory, 1 if jobs is None else jobs, executor)
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    root = Path(os.path.abspath(output))  # noqa: PTH100  Links keep their own names.
    plan = find_recordings([Path(os.path.abspath(path)) for path in given], root, desc)  # noqa: PTH100

    total, found, size = len(plan.places), {}, _bytes(plan)
    cpu_seconds = scheduling.cpu_seconds(settings.method, size // 2) / usable_cores()
    if backend == "auto" and size < _SMALL_RUN and settings.method.name == "adaptive":
        resources = replace(resources, backend="numpy")
    if jobs is None:
        jobs = (
            1 if executor or total < _FILES_FOR_PROCESSES else _default_jobs(backend, cpu_seconds)
        )
    notify = progress or (lambda result, total: None)
    notify(None, total)
    with contextlib.ExitStack() as stack:
        if not dry_run:
            (root / RECORDS).mkdir(parents=True, exist_ok=True)
            stack.callback(_clear_staging, plan, root)
            _clear_staging(plan, root)
        runner = _runner(executor, min(jobs, total), stack)
        if resources.workers is None:
            threads = 1 if executor else max(1, usable_cores() // runner.most_pending)
            resources = replace(resources, workers=threads)
        options = settings, resources, overwrite, report, dry_run, cpu_seconds
        tasks = (Task(place, named, *options) for place, named in plan.places)
        for result in stack.enter_context(contextlib.closing(run_tasks(tasks, runner))):
            found[result.output] = result
            notify(result, total)
    results = flag_outliers([found[place.target] for place, _ in plan.places])
    copied = {path for _, sidecars in plan.data_sets.values() for path in sidecars}
    if not dry_run:
        summary = "Ocular artifacts removed"
        copied = accounts.complete_derivatives(plan, root, results, desc, summary, overwrite)
        accounts.warn_of_revisions(root, results, settings.method)
        accounts.sum_up(root, [r for r in results if r.status != "not a recording"], report)
    accounts.list_other_files(plan, root, results, copied, dry_run)
    return results


def _bytes(plan: Plan) -> int:
    """Return roughly the size of the recordings, with the files that hold their samples."""
    sources = {place.source for place, _ in plan.places}
    beside = {source.with_suffix(end) for source in sources for end in (".eeg", ".fdt", ".dat")}
    size = 0
    for path in sources | beside:
        with contextlib.suppress(OSError):
            size += _SMALL_RUN if path.is_dir() else path.stat().st_size
    return size


def _resources(backend: str, workers: Any, max_memory: Any, jobs: int, executor: Any) -> Resources:
    if validate.whole("jobs", jobs) > 1 and executor is not None:
        raise ValueError(
            f"jobs={jobs} starts local workers, so it cannot go with a scheduler or executor"
        )
    if executor is None:
        selection.require(backend)
    elif not hasattr(executor, "submit"):
        raise TypeError(f"executor must be an Executor or a Dask client, got {executor!r}")
    return Resources.checked(backend, workers, max_memory)


def _default_jobs(backend: str, cpu_seconds: float) -> int:
    if selection.host_backend(backend, cpu_seconds) != "cupy":
        return usable_cores()
    from gpuclean.backends.cupy.device import device_count

    return min(usable_cores(), 2 * device_count())  # One reads or writes while the other computes.


def _runner(given: Any, jobs: int, stack: contextlib.ExitStack) -> Runner:
    if given is not None:
        return Cluster(given) if hasattr(given, "get_executor") else Runner(given)
    return (Runner if jobs > 1 else InProcess)(stack.enter_context(LocalWorkers(jobs)), jobs)


def _clear_staging(plan: Plan, root: Path) -> None:
    """Remove what attempts at these files left. Another run may be at work on other files."""
    with contextlib.suppress(OSError):
        present = set((root / STAGING).iterdir())
        for place, _ in plan.places:
            if place.staging in present:
                shutil.rmtree(place.staging, ignore_errors=True)
        (root / STAGING).rmdir()
