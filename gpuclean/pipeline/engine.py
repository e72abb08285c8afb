"""Runs any method over any source of samples, in chunks, on a backend."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend, Results
from gpuclean.backends.containers import Array
from gpuclean.backends.threads import ordered_map
from gpuclean.findings.piece import Piece
from gpuclean.io.recording import Reader, Rows, Span
from gpuclean.methods.base import LONGEST_EPOCH, Context, Method
from gpuclean.montage.channels import Channel
from gpuclean.pipeline import scheduling
from gpuclean.pipeline.pieces import Sink, clean_into, faded, join
from gpuclean.pipeline.separation import ScalpMap
from gpuclean.transforms.framing import Run


class Grouping(NamedTuple):
    """Channel indices: cleaned together, only consulted, and cleaned one by one."""

    together: list[int]
    references: list[int]
    alone: list[int]


def group_channels(
    method: Method, channels: Sequence[Channel] | None, picks: list[int]
) -> Grouping:
    """Split the picked channels as the method wants them. Good EOG channels may be consulted."""
    if channels is None:
        return Grouping(method.together(None), [], picks)
    picked = set(picks)
    own = [(i, c) for i, c in enumerate(channels) if c.head == channels[picks[0]].head]
    eog = [i for i, c in own if c.kind == "eog" and not c.bad and i not in picked]
    offered = picks + eog
    joint = {offered[i] for i in method.together([channels[i] for i in offered])}
    together = [i for i in picks if i in joint]
    references = [i for i in eog if i in joint and together]
    return Grouping(together, references, [i for i in picks if i not in joint])


class _Chunk(NamedTuple):
    first_item: int
    rows: Rows  # (items, channels)
    start: int  # Of the stretch.
    run: Run
    context: Context

    @property
    def key(self) -> tuple[int, int, Run]:
        return int(self.rows[0, 0]), self.start, self.run


@dataclass(frozen=True)
class _Job:
    """``(items, channels)`` rows over one stretch. The first `kept` channels are wanted."""

    read: Reader
    rows: Rows
    kept: int
    start: int
    stop: int
    context: Context
    frames_per_chunk: int


@dataclass
class Engine:
    """One method at work on one recording or batch.

    Row ``item * n_channels + channel`` of the reader is that channel of that item. `maps` and
    `fits` fill up as it runs.
    """

    method: Method
    backend: Backend
    sfreq: float
    dtype: np.dtype[Any]
    channels: Sequence[Channel] | None
    n_channels: int
    picks: list[int]
    maps: list[Callable[[], list[ScalpMap]]] = field(default_factory=list)
    fits: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.method.check_rate(self.sfreq)
        self.grouping = group_channels(self.method, self.channels, self.picks)
        # The samples and prepared signals of chunks that a fit has read, if memory allows.
        self._kept: dict[tuple[int, int, Run], tuple[_Chunk, Array, Any]] = {}

    def fit(self, read: Reader, items: int, stretches: Sequence[Span]) -> Any:
        """Return the one fit that every item and stretch gives, or None if there is none."""
        if not self.grouping.together:
            return None
        return self._fit([self._joint(read, np.arange(items), *span) for span in stretches])

    def run(
        self, read: Reader, items: int, stretches: Sequence[Span], sink: Sink, fitted: Any = None
    ) -> None:
        """Give the sink the artifact of every picked row, in each stretch apart."""
        stretches, numbers = [(a, b) for a, b in stretches if b > a and items], np.arange(items)
        if alone := self.grouping.alone:
            rows = (numbers[:, None] * self.n_channels + alone).reshape(-1, 1)
            for start, stop in stretches:
                self._clean(self._job(read, rows, None, 1, start, stop), None, sink)
        if not self.grouping.together:
            return
        short = [(a, b) for a, b in stretches if b - a < LONGEST_EPOCH * self.sfreq]
        shared = None
        if fitted is None and self.method.pools_stretches and len(short) > 1:
            jobs = [self._joint(read, numbers, *span) for span in short]
            if self.method.pools(replace(jobs[0].context, items=len(short))):
                shared = self._fit(jobs)
        for start, stop in stretches:
            epochs = stop - start < LONGEST_EPOCH * self.sfreq
            # Long items share no fit, so a method that needs one first takes them one by one.
            apart = not epochs and self.method.pools(
                self._joint(read, numbers, start, stop).context
            )
            for group in numbers[:, None] if apart and fitted is None else [numbers]:
                job = self._joint(read, group, start, stop)
                fit = shared if epochs and shared else fitted
                if fit is None and self.method.pools(job.context):
                    fit = self._fit([job])
                self._clean(job, fit, sink)

    def _joint(self, read: Reader, items: Rows, start: int, stop: int) -> _Job:
        together, references, _ = self.grouping
        channels = tuple((self.channels or ())[index] for index in together + references)
        rows = items[:, None] * self.n_channels + np.array(together + references, np.intp)
        return self._job(read, rows, channels, len(together), start, stop)

    def _job(
        self,
        read: Reader,
        rows: Rows,
        channels: tuple[Channel, ...] | None,
        kept: int,
        start: int,
        stop: int,
    ) -> _Job:
        framing = self.method.framing(stop - start, self.sfreq)
        context = Context(self.backend, self.sfreq, framing, len(rows), channels)
        size = scheduling.frames_per_chunk(self.method, context, self.dtype)
        return _Job(read, rows, kept, start, stop, context, size)

    def _chunks(self, job: _Job) -> Iterator[tuple[_Chunk, Array]]:
        size = job.frames_per_chunk
        # Time goes outermost, which is the order in which files hold their samples.
        for run in job.context.framing.runs(max(1, size // len(job.rows))):
            for first in range(0, len(job.rows), size):
                chunk = _Chunk(first, job.rows[first : first + size], job.start, run, job.context)
                if chunk.key in self._kept:
                    yield chunk, self._kept[chunk.key][1]
                    continue
                span = job.start + run.read_from, job.start + run.read_to
                yield chunk, job.read(chunk.rows.ravel(), *span).reshape(*chunk.rows.shape, -1)

    def _fit(self, jobs: list[_Job]) -> Any:
        kept: list[tuple[_Chunk, Array, Any]] = []
        longest = max(jobs, key=lambda job: job.stop - job.start)
        filled = sum(len(j.rows) * j.context.framing.count / j.frames_per_chunk for j in jobs)
        keeps = filled <= scheduling.kept_chunks(longest.context)

        def passes(function: Callable[[Any, Context], Any]) -> Iterator[Any]:
            def first_pass(chunk: _Chunk, signals: Array) -> Results:
                prepared = self.method.prepare(signals, chunk.context)
                return function(prepared, chunk.context), [prepared] * keeps

            if kept:
                again = ordered_map(
                    lambda k: function(k[2], k[0].context), kept, self.backend.workers
                )
                yield from again
                return
            chunks = itertools.chain.from_iterable(map(self._chunks, jobs))
            for chunk, signals, (result, prepared) in self.backend.map(first_pass, chunks):
                kept.extend((chunk, signals, each) for each in prepared)
                yield result

        fit = self.method.fit(passes, longest.context)
        self._kept |= {each[0].key: each for each in kept}
        if fit is not None:
            self.fits.append(fit)
            span = None, jobs[0].start, jobs[-1].stop
            found, channels = partial(_maps_of, fit), longest.context.channels
            self.maps.append(partial(_scalp_maps, found, channels, self.sfreq, [span]))
        return fit

    def _may_fill(self, sink: Sink, rows: Rows, kept: int) -> bool:
        """Return whether cleaned samples could go straight to where the sink wants them."""
        return sink.concurrent and self.backend.in_place and kept == rows.shape[1]

    def _widened(self, job: _Job, sink: Sink) -> _Job:
        """Give more frames to a chunk if one item is cleaned in place, which copies no samples."""
        size = scheduling.frames_in_place(self.method, job.context, self.dtype)
        if size is None or len(job.rows) > 1:
            return job
        in_place = self._may_fill(sink, job.rows, job.kept) and sink.is_direct(
            job.rows[0], job.start, job.stop
        )
        return replace(job, frames_per_chunk=size) if in_place else job

    def _clean(self, job: _Job, fit: Any, sink: Sink) -> None:
        context, kept = replace(job.context, fit=fit), job.kept
        framing, eager = context.framing, sink.concurrent and self.backend.in_place

        def store(chunk: _Chunk, signals: Array, first: int, values: Array, done: bool) -> None:
            """Store from sample `first` of the stretch on: an artifact, or samples now `done`."""
            if length := values.shape[-1]:
                at, start = first - chunk.run.read_from, job.start + first
                given = signals[:, :kept, at : at + length].reshape(-1, length)
                parts = (None, values) if done else (values.reshape(-1, length), None)
                rows = chunk.rows[:, :kept].ravel()
                sink.store(Piece(rows, start, start + length, given, *parts))

        def work(chunk: _Chunk, signals: Array) -> Results:
            """Store what can be, and return the rest. A run's head awaits the last one's tail."""
            known = self._kept.pop(chunk.key, None)
            prepared = known[2] if known else self.method.prepare(signals, context)
            (artifact, maps), run = self.method.estimate(prepared, context), chunk.run
            head = framing.overlap * (run.start > 0)
            if callable(artifact):
                viewable = run.frames == 1 or (len(chunk.rows) == 1 and self.backend.xp is np)
                span = job.start + run.start, job.start + run.stop
                viewable = viewable and self._may_fill(sink, chunk.rows, kept)
                out = sink.target(chunk.rows.ravel(), *span, signals) if viewable else None
                if out is not None:
                    ends = clean_into(out, signals, artifact, run, framing)
                    store(chunk, signals, run.start + head, out[:, head:], True)
                    return *ends, maps
                artifact = artifact(0, framing.length, None)
            body, tail = join(artifact[:, :kept], len(chunk.rows), run, framing)
            if not eager:
                return body, tail, maps
            store(chunk, signals, run.start + head, body[..., head:], False)
            return body[..., :head] if head else None, tail, maps

        tails: dict[int, Array] = {}
        chunks = self._chunks(self._widened(job, sink))
        for chunk, signals, (rest, tail, maps) in self.backend.map(work, chunks):
            run = chunk.run
            if run.start and framing.overlap:
                head = np.s_[..., : framing.overlap]
                rest[head] = faded(tails[chunk.first_item], rest[head])
            tails[chunk.first_item] = tail
            if rest is not None:
                store(chunk, signals, run.start, rest, False)
            if maps is not None:
                edges = [*range(run.start, run.stop, framing.hop)[: run.frames], run.stop]
                spans = [
                    (row // self.n_channels, job.start + begins, job.start + ends)
                    for row in chunk.rows[:, 0].tolist()
                    for begins, ends in itertools.pairwise(edges)
                ]
                self.maps.append(partial(_scalp_maps, maps, context.channels, self.sfreq, spans))


def _scalp_maps(
    found: Callable[[], Sequence[NDArray[Any]]],
    channels: Any,
    sfreq: float,
    spans: Sequence[tuple[int | None, int, int]],
) -> list[ScalpMap]:
    """Return the maps of each ``(item, start, stop)``, or one set for them all."""
    sets, names = found(), tuple(channel.name for channel in channels)
    places = np.array([channel.place for channel in channels])
    used = spans if len(sets) == len(spans) else [(None, *spans[0][1:])]
    return [
        ScalpMap(w / w[abs(w).argmax()], names, places, a / sfreq, (b - a) / sfreq, item)
        for weights, (item, a, b) in zip(sets, used, strict=True)
        for w in weights
    ]


def _maps_of(fit: Any) -> list[NDArray[Any]]:
    return [fit.ocular_maps]
