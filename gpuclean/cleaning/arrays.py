"""Runs the pipeline on data in memory, and assembles the result."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gpuclean.backends import selection
from gpuclean.backends.containers import namespace
from gpuclean.backends.selection import Handover, Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.checks.checker import Checker, all_findings, check_arrays
from gpuclean.checks.events import find_events
from gpuclean.cleaning import scheduling
from gpuclean.cleaning.inputs import Input
from gpuclean.cleaning.recordings import GroupRun
from gpuclean.cleaning.results import Separation, gather_maps
from gpuclean.io.groups import choose
from gpuclean.io.memory import MemoryRecording
from gpuclean.methods.base import Method

Result = TypeVar("Result")


class Request(NamedTuple):
    """The caller's options. `fitted` has a fit for each group, and `muted` rows are skipped."""

    method: Method
    picks: Any
    resources: Resources
    fitted: Sequence[Any] = ()
    muted: Sequence[int] = ()


def _run(given: Input, request: Request, job: Callable[[Handover], Result]) -> Result:
    cores = request.resources.workers or usable_cores()
    cpu_seconds = scheduling.cpu_seconds(request.method, math.prod(given.array.shape)) / cores
    return selection.run(given.array, request.resources, job, cpu_seconds)


def _group_runs(
    given: Input, request: Request, to: Handover
) -> tuple[MemoryRecording, list[GroupRun]]:
    recording = MemoryRecording(to.data, given.channels, given.stream)
    return recording, [
        GroupRun(recording, group, request.method, to.backend, muted=request.muted)
        for group in choose(recording, given.expand(request.picks))
    ]


def fit(given: Input, request: Request) -> list[tuple[GroupRun, Any]]:
    """Return each group's run, and its fit as plain values if the method makes one."""

    def job(handover: Handover) -> list[tuple[GroupRun, Any]]:
        runs = _group_runs(given, request, handover)[1]
        return [(each, (made := each.fit()) and made.stored()) for each in runs]

    return _run(given, request, job)


def split(
    given: Input, request: Request, keep_artifact: bool = False, checked: bool = False
) -> Separation[Any]:
    """Clean validated data. With `checked`, the findings are gathered in the same pass."""
    stream = given.stream

    def job(handover: Handover) -> Separation[Any]:
        recording, runs = _group_runs(given, request, handover)
        groups = [run.group for run in runs]
        whole = sum(b - a for a, b in stream.stretches) == stream.samples
        covered = whole and sum(len(group.picks) for group in groups) == len(stream.indices)
        recording.begin(covered, keep_artifact)
        checkers = [Checker(group, handover.backend) for group in groups] if checked else []
        for run, checker in zip(runs, checkers, strict=False):
            run.observers.append(checker.add)
        for index, run in enumerate(runs):
            run.clean(request.fitted[index] if request.fitted else None)
        cleaned, artifact = (
            None
            if part is None
            else handover.restore(namespace(part).reshape(part, given.array.shape))
            for part in (recording.cleaned, recording.artifact)
        )
        return Separation(
            *given.wrapped(cleaned, artifact),
            tuple(fit for run in runs for fit in run.engine.fits),
            partial(find_events, cleaned, artifact, stream.sfreq, recording.named, given.origin),
            partial(gather_maps, [maps for run in runs for maps in run.engine.maps]),
            partial(all_findings, checkers)
            if checked
            else partial(check_arrays, groups, cleaned, artifact),
            handover.backend.completion(),
        )

    return _run(given, request, job)
