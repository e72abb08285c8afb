"""Hands a plan's recordings out, to this process, local workers or an executor."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gpuclean.backends import selection
from gpuclean.backends.selection import Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.batch.cluster import Cluster
from gpuclean.batch.executors import InProcess, Runner, run_tasks
from gpuclean.batch.layout import RECORDS, STAGING
from gpuclean.batch.results import Result
from gpuclean.batch.search import Plan
from gpuclean.batch.task import Task
from gpuclean.batch.workers import LocalWorkers
from gpuclean.cleaning import scheduling
from gpuclean.cleaning.files import Settings
from gpuclean.support import validate

PathLike = str | os.PathLike[str]
Progress = Callable[[Result | None, int], None]

_FILES_FOR_PROCESSES = 8  # For fewer, starting them takes longer than the work.
_SMALL_RUN = 2**23  # Bytes. NumPy's default method is done with fewer before Numba has loaded.


def absolute(path: PathLike) -> Path:
    """Return an absolute path in which links keep their own names."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def paths_of(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    """Return one path or several as a list."""
    return list(map(absolute, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))


@dataclass(frozen=True)
class Execution:
    """What decides only where and how fast the files are done. See `clean_files`."""

    resources: Resources
    jobs: int | None
    executor: Any
    progress: Progress | None

    def __post_init__(self) -> None:
        if self.jobs is not None and validate.whole("jobs", self.jobs) > 1 and self.executor:
            raise ValueError(
                f"jobs={self.jobs} starts local workers, so it cannot go with a scheduler or "
                "executor"
            )
        if self.executor is None:
            selection.require(self.resources.backend)
        elif not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask client, got {self.executor!r}")

    def run(self, plan: Plan, settings: Settings, **options: Any) -> list[Result]:
        """Return each file's result, in the plan's order. `options` are fields of `Task`."""
        total, size, resources, jobs = len(plan.places), _bytes(plan), self.resources, self.jobs
        cpu_seconds = scheduling.cpu_seconds(settings.method, size // 2) / usable_cores()
        quick = settings.method.name in ("adaptive", "none")
        if resources.backend == "auto" and size < _SMALL_RUN and quick:
            resources = replace(resources, backend="numpy")
        if jobs is None:
            alone = self.executor or total < _FILES_FOR_PROCESSES
            jobs = 1 if alone else _default_jobs(resources.backend, cpu_seconds)
        notify, found = self.progress or (lambda result, total: None), {}
        notify(None, total)
        with contextlib.ExitStack() as stack:
            if not options.get("dry_run"):
                root = plan.places[0][0].root
                (root / RECORDS).mkdir(parents=True, exist_ok=True)
                stack.callback(_clear_staging, plan, root)
                _clear_staging(plan, root)
            runner = _runner(self.executor, min(jobs, total), stack)
            if resources.workers is None:
                threads = 1 if self.executor else max(1, usable_cores() // runner.most_pending)
                resources = replace(resources, workers=threads)
            tasks = (
                Task(place, named, settings, resources, cpu_seconds=cpu_seconds, **options)
                for place, named in plan.places
            )
            for result in stack.enter_context(contextlib.closing(run_tasks(tasks, runner))):
                found[result.source, result.output] = result
                notify(result, total)
        return [found[place.source, place.target] for place, _ in plan.places]


def _bytes(plan: Plan) -> int:
    """Return roughly the size of the recordings, with the files that hold their samples."""
    sources = {place.source for place, _ in plan.places}
    beside = {source.with_suffix(end) for source in sources for end in (".eeg", ".fdt", ".dat")}
    size = 0
    for path in sources | beside:
        with contextlib.suppress(OSError):
            size += _SMALL_RUN if path.is_dir() else path.stat().st_size
    return size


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
