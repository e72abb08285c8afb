"""Runs the pipeline on data in memory, and assembles the result."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuclean.assessment.assessment import quality_of
from gpuclean.assessment.quality import Quality
from gpuclean.backends import selection
from gpuclean.backends.containers import namespace, precision
from gpuclean.backends.selection import Handover, Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.findings.checker import Checker, all_findings, check_arrays
from gpuclean.findings.events import find_events
from gpuclean.findings.finding import Finding
from gpuclean.findings.piece import Piece
from gpuclean.io.groups import choose
from gpuclean.io.memory import MemoryRecording
from gpuclean.io.recording import Stream
from gpuclean.methods.base import Method
from gpuclean.methods.none import NoMethod
from gpuclean.pipeline import scheduling
from gpuclean.pipeline.inputs import Input
from gpuclean.pipeline.recordings import GroupRun, assessment_of, changes_of
from gpuclean.pipeline.separation import Separation, gather_maps
from gpuclean.steps.settings import Steps

Result = TypeVar("Result")


class Request(NamedTuple):
    """The caller's options. `fitted` has a fit for each group, and `muted` rows are skipped."""

    method: Method
    picks: Any
    resources: Resources
    fitted: Sequence[Any] = ()
    muted: Sequence[int] = ()
    steps: Steps = Steps()


def _weighed(given: Input, resources: Resources, method: Method) -> Resources:
    return scheduling.weighed(
        resources, method, math.prod(given.array.shape), precision(given.array)
    )


def _run(given: Input, request: Request, job: Callable[[Handover], Result]) -> Result:
    cores = request.resources.workers or usable_cores()
    cpu_seconds = scheduling.cpu_seconds(request.method, math.prod(given.array.shape)) / cores
    resources = request.resources
    if selection.is_plain_host(given.array):
        resources = _weighed(given, resources, request.method)
    return selection.run(given.array, resources, job, cpu_seconds)


def _group_runs(
    given: Input, request: Request, to: Handover
) -> tuple[MemoryRecording, list[GroupRun]]:
    recording = MemoryRecording(to.data, given.channels, given.stream)
    return recording, [
        GroupRun(recording, group, request.method, to.backend, request.steps, request.muted)
        for group in choose(recording, given.expand(request.picks))
    ]


def fit(given: Input, request: Request) -> list[tuple[GroupRun, Any]]:
    """Return each group's run, and its fit as plain values if the method makes one."""

    def job(handover: Handover) -> list[tuple[GroupRun, Any]]:
        runs = _group_runs(given, request, handover)[1]
        return [(each, (made := each.fit()) and made.stored()) for each in runs]

    return _run(given, request, job)


def assess(given: Input, picks: Any, backend: str = "auto") -> Quality:
    """Return the quality of validated data. The work is done on the host."""

    def job(handover: Handover) -> Quality:
        recording = MemoryRecording(given.array, given.channels, given.stream)
        groups = choose(recording, given.expand(picks))
        return quality_of(
            [assessment_of(recording, g) for g in groups], handover.backend, given.origin
        )

    return selection.run(np.empty(0), _weighed(given, Resources(backend, 1, None), NoMethod()), job)


def _keep_eyes(eyes: MemoryRecording, stream: Stream, piece: Piece) -> None:
    """Note what the method alone did, since the other steps make no events."""
    cleaned = piece.cleaned if piece.artifact is None else piece.signal - piece.artifact
    eyes.replace(stream, piece.rows, piece.start, cleaned, piece.signal)


def _with(known: Sequence[Finding], more: Callable[[], tuple[Finding, ...]]) -> tuple[Finding, ...]:
    return *known, *more()


def split(
    given: Input, request: Request, keep_artifact: bool = False, checked: bool = False
) -> Separation[Any]:
    """Clean validated data. With `checked`, the findings are gathered in the same pass.

    With neither that nor the artifact, the only findings are those that cost nothing.
    """
    stream, seeks_eyes = given.stream, not isinstance(request.method, NoMethod)

    def job(handover: Handover) -> Separation[Any]:
        def results(of: MemoryRecording) -> list[Any]:
            return [
                part
                if part is None
                else handover.restore(namespace(part).reshape(part, given.array.shape))
                for part in (of.cleaned, of.artifact)
            ]

        recording, runs = _group_runs(given, request, handover)
        groups, eyes = [run.group for run in runs], recording
        whole = sum(b - a for a, b in stream.stretches) == stream.samples
        rows = sum(len(run.group.picks) + len(run.repair.targets) for run in runs)
        recording.begin(whole and rows == len(stream.indices), keep_artifact)
        if keep_artifact and request.steps:
            eyes = MemoryRecording(handover.data, given.channels, stream)
            eyes.begin(False, True)
        checkers = [Checker(group, handover.backend) for group in groups if checked and seeks_eyes]
        for index, run in enumerate(runs):
            run.observers += [checker.add for checker in checkers[index : index + 1]]
            run.observers += [partial(_keep_eyes, eyes, stream)] * (eyes is not recording)
            run.clean(request.fitted[index] if request.fitted else None)
        cleaned, artifact = results(recording)
        kept, ocular = (cleaned, artifact) if eyes is recording else results(eyes)
        on_host = "numba" if handover.backend.name == "numba" else "numpy"
        check: Callable[[], tuple[Finding, ...]] = partial(all_findings, checkers)
        if keep_artifact and seeks_eyes:
            check = partial(check_arrays, groups, kept, ocular, on_host)
        return Separation(
            *given.wrapped(cleaned, artifact, changes_of(runs)),
            tuple(fit for run in runs for fit in run.engine.fits),
            partial(find_events, kept, ocular, stream.sfreq, recording.named, given.origin),
            partial(gather_maps, [maps for run in runs for maps in run.engine.maps]),
            partial(_with, [finding for run in runs for finding in run.repair.findings], check),
            partial(assess, given, request.picks, on_host),
            handover.backend.completion(),
        )

    return _run(given, request, job)
