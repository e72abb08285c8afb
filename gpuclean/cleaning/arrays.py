"""Sends data in memory down the road, and assembles the result."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gpuclean.backends import selection
from gpuclean.backends.containers import namespace
from gpuclean.backends.selection import Handover, Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.cleaning.events import find_events
from gpuclean.cleaning.given import Given
from gpuclean.cleaning.judge import Judge, judge_arrays, verdicts
from gpuclean.cleaning.recordings import Passage, choose
from gpuclean.cleaning.results import Separation, gather_maps
from gpuclean.io.memory import MemoryRecording
from gpuclean.methods.base import Method

Result = TypeVar("Result")


class Request(NamedTuple):
    """The caller's options. `fitted` has a model for each group, and `muted` rows are skipped."""

    method: Method
    picks: Any
    resources: Resources
    fitted: Sequence[Any] = ()
    muted: Sequence[int] = ()


def _run(given: Given, request: Request, job: Callable[[Handover], Result]) -> Result:
    cores = request.resources.workers or usable_cores()
    cpu_seconds = request.method.cpu_seconds(math.prod(given.array.shape)) / cores
    return selection.run(given.array, request.resources, job, cpu_seconds)


def _passages(
    given: Given, request: Request, to: Handover
) -> tuple[MemoryRecording, list[Passage]]:
    recording = MemoryRecording(to.data, given.channels, given.stream)
    return recording, [
        Passage(recording, group, request.method, to.backend, muted=request.muted)
        for group in choose(recording, given.expand(request.picks))
    ]


def fit(given: Given, request: Request) -> list[tuple[Passage, Any]]:
    """Return each group's passage, and its model as plain values if the method learns one."""

    def job(handover: Handover) -> list[tuple[Passage, Any]]:
        passages = _passages(given, request, handover)[1]
        return [(each, (model := each.fit()) and model.stored()) for each in passages]

    return _run(given, request, job)


def split(
    given: Given, request: Request, keep_artifact: bool = False, judged: bool = False
) -> Separation[Any]:
    """Clean checked data. If it is to be `judged` anyway, that is done on the way."""
    stream = given.stream

    def job(handover: Handover) -> Separation[Any]:
        recording, passages = _passages(given, request, handover)
        groups = [passage.group for passage in passages]
        whole = sum(b - a for a, b in stream.stretches) == stream.samples
        covered = whole and sum(len(group.picks) for group in groups) == len(stream.indices)
        recording.begin(covered, keep_artifact)
        judges = [Judge(group, handover.backend) for group in groups] if judged else []
        for passage, judge in zip(passages, judges, strict=False):
            passage.watchers.append(judge.add)
        for index, passage in enumerate(passages):
            passage.clean(request.fitted[index] if request.fitted else None)
        cleaned, artifact = (
            None
            if part is None
            else handover.restore(namespace(part).reshape(part, given.array.shape))
            for part in (recording.cleaned, recording.artifact)
        )
        return Separation(
            *given.wrapped(cleaned, artifact),
            tuple(model for passage in passages for model in passage.engine.models),
            partial(find_events, cleaned, artifact, stream.sfreq, recording.named, given.origin),
            partial(gather_maps, [maps for passage in passages for maps in passage.engine.maps]),
            partial(verdicts, judges)
            if judged
            else partial(judge_arrays, groups, cleaned, artifact),
        )

    return _run(given, request, job)
