"""Runs a chain on data in memory, and assembles the result."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuclean.assessment.assessment import assessment_of, quality_of
from gpuclean.assessment.quality import Quality
from gpuclean.backends import selection
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.selection import Handover, Resources
from gpuclean.backends.threads import usable_cores
from gpuclean.findings.checker import Checker, all_findings
from gpuclean.findings.finding import Finding
from gpuclean.findings.scalp_map import gather_maps
from gpuclean.io.bad_spans import BadSpan, BadSpans, newly_found
from gpuclean.io.groups import Group, choose
from gpuclean.io.memory import ArrayWriter, MemoryRecording
from gpuclean.methods import costs
from gpuclean.methods.base import Method
from gpuclean.pipeline.inputs import Input
from gpuclean.pipeline.run import Pass
from gpuclean.pipeline.separation import Evidence, Separation
from gpuclean.steps.chain import Chain
from gpuclean.steps.eyes import Eyes
from gpuclean.steps.signal import Recorded
from gpuclean.steps.step import Run
from gpuclean.support.wording import listed

Result = TypeVar("Result")


class Request(NamedTuple):
    """The caller's options.

    `fits` are a `Cleaner`'s, one for each group. A call that `is_repeated` very often, as a layer's
    is, repays compiling kernels whatever its size.
    """

    chain: Chain
    picks: Any
    resources: Resources
    fits: Sequence[Any] = ()
    is_repeated: bool = False


def _on_backend(given: Input, request: Request, job: Callable[[Handover], Result]) -> Result:
    method = request.chain.method
    resources = request.resources
    samples = math.prod(given.array.shape)
    may_be_numpy = costs.costs_of(method).is_quick_in_numpy and not request.is_repeated
    if may_be_numpy and selection.is_plain_host(given.array):
        resources = selection.for_size(resources, samples)
    cpu_seconds = costs.cpu_seconds(method, samples) / (resources.workers or usable_cores())
    return selection.run(given.array, resources, job, cpu_seconds)


def _prepare(
    given: Input, request: Request, handover: Handover, keep_artifact: bool
) -> tuple[MemoryRecording, Pass, ArrayWriter]:
    chain = request.chain
    recording = MemoryRecording(handover.data, given.channels, given.stream, given.unit)
    groups = chain.select(recording, choose(recording, given.expand(request.picks)))
    writer = ArrayWriter(recording, keep_artifact, has_new_rate=chain.output_rate is not None)
    work = Pass(
        recording,
        groups,
        chain,
        handover.backend,
        request.fits,
        in_place=writer.has_targets and not chain.has_options,
        may_assess=given.is_recording,
        may_inspect=isinstance(given.array, np.ndarray),
    )
    return recording, work, writer


def _as_given(table: Array, given: Input, handover: Handover) -> Array:
    """Return ``(rows, samples)`` with the input's leading axes, as its kind of array."""
    shape = (*given.array.shape[:-1], table.shape[-1])
    return handover.restore(namespace(table).reshape(table, shape))


def _unplaced_marks(given: Input, spans: Sequence[BadSpan]) -> list[Finding]:
    """Return a finding that lists the marks, unless the result is a Raw, which holds them."""
    found = newly_found(spans)
    if not found or (given.container is not None and given.array.ndim == 2):
        return []
    if given.array.ndim > 2:
        items = sorted({span.item for span in found})
        numbers = ", ".join(map(str, items))
        message = f"{len(items)} of {given.stream.items} epochs are bad, and were kept: {numbers}"
    else:
        times = [f"{span.onset:.1f} to {span.onset + span.duration:.1f} s" for span in found]
        message = f"these stretches are bad, and an array cannot hold marks: {listed(times, 6)}"
    first = found[0]
    message += ". gpuclean.separate returns them as bad_spans"
    return [Finding("marked", message, (), first.onset, first.duration, first.item)]


def clean(given: Input, request: Request, check: bool = False) -> tuple[Any, list[Finding]]:
    """Return the cleaned data, and the findings. Those on the eyes are made only with `check`."""
    chain = request.chain

    def job(handover: Handover) -> tuple[Any, list[Finding]]:
        _, work, writer = _prepare(given, request, handover, keep_artifact=False)
        checkers = []
        if check and chain.method:
            for branch in work.branches:
                checkers.append(Checker(branch.observed, handover.backend))
                branch.run.observers.append(checkers[-1].add)
        work.write(writer)
        cleaned = _as_given(writer.cleaned, given, handover)
        if chain.output_rate is None:
            result, _ = given.wrapped(cleaned, None, work.changes())
        else:
            result = given.wrapped_at_rate(cleaned, chain.output_rate, work.changes())
        unplaced = _unplaced_marks(given, work.changes().bad_spans or ())
        return result, [*work.findings(), *unplaced, *all_findings(checkers)]

    return _on_backend(given, request, job)


def replay(given: Input, request: Request, owner: object) -> Array:
    """Return a cleaned array, for a chain that never waits for a device. See `Backend.replay`."""

    def job(handover: Handover) -> Array:
        def cleaned(data: Array) -> Array:
            _, work, writer = _prepare(given, request, handover._replace(data=data), False)
            work.write(writer)
            return writer.cleaned

        return _as_given(handover.backend.replay(owner, cleaned, handover.data), given, handover)

    return _on_backend(given, request, job)


def separate(given: Input, request: Request) -> Separation[Any]:
    """Return the cleaned data and the artifact, and all that can be asked about them."""
    chain = request.chain

    def job(handover: Handover) -> Separation[Any]:
        backend = handover.backend
        recording, work, writer = _prepare(given, request, handover, keep_artifact=True)
        evidence = Evidence(
            recording, work.branches, given.origin, backend, chain.method is not None
        )
        if chain.has_options:
            evidence.watch_the_eyes(work.branches)
        work.write(writer)
        if not chain.has_options:
            evidence.take_result(writer.cleaned)
        cleaned = _as_given(writer.cleaned, given, handover)
        artifact = _as_given(writer.artifact, given, handover)
        runs = [branch.run for branch in work.branches]
        maps = [run.maps[key] for run in runs for key in sorted(run.maps)]
        changes = work.changes()
        return Separation(
            *given.wrapped(cleaned, artifact, changes),
            BadSpans(changes.bad_spans or (), given.origin),
            tuple(run.fits[key] for run in runs for key in sorted(run.fits)),
            partial(gather_maps, maps),
            tuple(work.findings()),
            evidence,
            backend.completion(),
        )

    return _on_backend(given, request, job)


def fit(given: Input, method: Method, picks: Any, resources: Resources) -> list[tuple[Group, Any]]:
    """Return each group, and its fit as plain values if the method makes one."""

    def job(handover: Handover) -> list[tuple[Group, Any]]:
        recording = MemoryRecording(handover.data, given.channels, given.stream)
        method.check_rate(given.stream.sfreq)
        fits = []
        for group in choose(recording, given.expand(picks)):
            source = Recorded(recording, group, handover.backend)
            made = Eyes(method).fit(source, Run(recording, group, handover.backend))
            fits.append((group, made and made.stored()))
        return fits

    return _on_backend(given, Request(Chain.of(method=method), picks, resources), job)


def assess(given: Input, picks: Any) -> Quality:
    """Return the quality of validated data. Only its slow band and excerpts leave a GPU."""

    def job(handover: Handover) -> Quality:
        recording = MemoryRecording(given.array, given.channels, given.stream, given.unit)
        groups = choose(recording, given.expand(picks))
        assessments = [assessment_of(recording, group) for group in groups]
        return quality_of(assessments, handover.backend, given.origin)

    resources = selection.for_size(Resources("auto", 1, None), math.prod(given.array.shape))
    return selection.run(np.empty(0), resources, job)
