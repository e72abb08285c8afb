"""Hands a plan's recordings out, to this process, local workers or an executor."""

import contextlib
import os
import re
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
from gpuclean.methods import costs
from gpuclean.pipeline.files import Settings
from gpuclean.support import validate

PathLike = str | os.PathLike[str]
Progress = Callable[[Result | None, int], None]

_URL = re.compile(r"[A-Za-z][\w+.-]+(::[\w+.-]+)*:[/\\]")  # A `Path` has only one of the slashes.
_FILES_FOR_PROCESSES = 8  # For fewer, starting them takes longer than the work.
_MOST_AT_ONCE = 3  # Files on threads. More would only wait for the interpreter.
_BYTES_PER_SAMPLE = 2  # At the least.
#: A run over files goes to NumPy up to this many times the limit for arrays. Such a run is often a
#: process's only call, so no later call would repay loading the kernels.
_LARGER_SMALL_JOB = 8
_BYTES_FOR_COMPILED_LOOPS = 2**18  # Python parses fewer before the parser could be compiled.
_QUICK_FILE = 2**27  # Bytes. Ctrl-C can wait for a file that is smaller.


def absolute(path: PathLike) -> Path:
    """Return an absolute path in which links keep their own names."""
    if _URL.match(os.fspath(path)):
        raise ValueError(
            f"{os.fspath(path)} is a URL, and gpuclean reads and writes only local or mounted "
            "folders; mount the storage, or copy the files"
        )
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
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask client, got {self.executor!r}")

    def run(self, plan: Plan, settings: Settings, **options: Any) -> list[Result]:
        """Return each file's result, in the plan's order. `options` are fields of `Task`."""
        total = len(plan.places)
        sizes = _sizes(plan)
        jobs = self.jobs
        samples = sum(sizes) // _BYTES_PER_SAMPLE
        cpu_seconds = costs.cpu_seconds(settings.chain.method, samples) / usable_cores()
        resources = self.resources
        if costs.costs_of(settings.chain.method).is_quick_in_numpy:
            resources = selection.for_size(resources, samples // _LARGER_SMALL_JOB)
        options["compiles_loops"] = sum(sizes) >= _BYTES_FOR_COMPILED_LOOPS
        if jobs is None:
            jobs = 1 if self.executor or total < _FILES_FOR_PROCESSES else usable_cores()
        jobs = min(jobs, total)
        if jobs > 1 and resources.backend == "cupy":
            jobs = min(jobs, selection.gpu_processes() or jobs)
        elif self.executor is None:
            selection.require(resources.backend)
        threads = resources.workers or (1 if self.executor else max(1, usable_cores() // jobs))
        # Whole files suit threads better than parts of one do, if there are enough of them.
        at_once = int(total > 1 and max(sizes) < _QUICK_FILE and not options.get("report"))
        if (
            at_once
            and jobs == 1
            and total >= 2 * threads
            and not (self.executor or resources.max_memory)
        ):
            at_once = min(threads, _MOST_AT_ONCE)
            threads //= at_once
        resources = replace(resources, workers=threads)
        notify = self.progress or (lambda result, total: None)
        found = {}
        notify(None, total)
        with contextlib.ExitStack() as stack:
            if not options.get("dry_run"):
                root = plan.places[0][0].root
                (root / RECORDS).mkdir(parents=True, exist_ok=True)
                stack.callback(_clear_staging, plan, root)
                _clear_staging(plan, root)
            runner = _runner(self.executor, jobs, at_once, stack)
            tasks = (
                Task(place, named, settings, resources, cpu_seconds=cpu_seconds, **options)
                for place, named in plan.places
            )
            for result in stack.enter_context(contextlib.closing(run_tasks(tasks, runner))):
                found[result.source, result.output] = result
                notify(result, total)
        return [found[place.source, place.target] for place, _ in plan.places]


def _sizes(plan: Plan) -> list[int]:
    """Return roughly the bytes of the recordings, and of the files that hold their samples."""
    sources = {place.source for place, _ in plan.places}
    beside = {source.with_suffix(end) for source in sources for end in (".eeg", ".fdt", ".dat")}
    sizes = [0]
    for path in sources | beside:
        with contextlib.suppress(OSError):
            sizes.append(_QUICK_FILE if path.is_dir() else path.stat().st_size)
    return sizes


def _runner(given: Any, jobs: int, at_once: int, stack: contextlib.ExitStack) -> Runner:
    if given is not None:
        return Cluster(given) if hasattr(given, "get_executor") else Runner(given)
    workers = stack.enter_context(LocalWorkers(jobs))
    return Runner(workers, jobs) if jobs > 1 else InProcess(workers, at_once, stack)


def _clear_staging(plan: Plan, root: Path) -> None:
    """Remove what attempts at these files left. Another run may be at work on other files."""
    with contextlib.suppress(OSError):
        present = set((root / STAGING).iterdir())
        for place, _ in plan.places:
            if place.staging in present:
                shutil.rmtree(place.staging, ignore_errors=True)
        (root / STAGING).rmdir()
