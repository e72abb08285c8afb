"""Runs any method over any source of samples: in chunks, on a backend, leaving no seams.

Arrays and files both come through here, so they get the same result.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend, Results
from gpuclean.backends.containers import Array, namespace, table
from gpuclean.cleaning.results import ScalpMap
from gpuclean.methods.base import LONGEST_EPOCH, Context, Method
from gpuclean.montage.channels import Channel
from gpuclean.support.checks import format_bytes
from gpuclean.transforms.framing import Run, cross_fade, fade_in

Rows = NDArray[np.intp]
#: Takes row numbers, a first sample and one past the last. Returns ``(rows, samples)``.
Reader = Callable[[Rows, int, int], Array]

_log = logging.getLogger("gpuclean")


class Piece(NamedTuple):
    """A finished part of the result. `signal` and `artifact` are ``(rows, stop - start)``."""

    rows: Rows
    start: int
    stop: int
    signal: Array
    artifact: Array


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
    eog = [i for i, c in enumerate(channels) if c.kind == "eog" and not c.bad and i not in picked]
    offered = picks + eog
    joint = {offered[i] for i in method.together([channels[i] for i in offered])} if picks else ()
    together = [i for i in picks if i in joint]
    references = [i for i in eog if i in joint and together]
    return Grouping(together, references, [i for i in picks if i not in joint])


class _Chunk(NamedTuple):
    first_item: int
    rows: Rows  # (items, channels)
    run: Run
    context: Context


@dataclass(frozen=True)
class _Job:
    """``(items, channels)`` rows over one stretch, of which the first `kept` channels are wanted."""

    rows: Rows
    kept: int
    start: int
    stop: int
    context: Context
    frames_per_chunk: int


@dataclass
class Engine:
    """One method at work on one recording or batch.

    Row ``item * n_channels + channel`` of the reader is that channel of that item. A `fitted`
    model is applied as it is. `maps` and `models` fill up as the pieces are consumed.
    """

    method: Method
    backend: Backend
    sfreq: float
    dtype: np.dtype[Any]
    read: Reader
    channels: Sequence[Channel] | None
    n_channels: int
    picks: list[int]
    fitted: Any = None
    maps: list[Callable[[], list[ScalpMap]]] = field(default_factory=list)
    models: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.method.check_rate(self.sfreq)
        self.grouping = group_channels(self.method, self.channels, self.picks)

    def fit(self, items: int, stretches: Sequence[tuple[int, int]]) -> Any:
        """Return the one model that every item and stretch gives, or None if there is none."""
        jobs = [self._joint(np.arange(items), *span) for span in stretches]
        return self._learn(jobs) if self.grouping.together else None

    def pieces(self, items: int, stretches: Sequence[tuple[int, int]]) -> Iterator[Piece]:
        """Yield the artifact of every picked row, in each ``(start, stop)`` stretch apart."""
        stretches, numbers = [(a, b) for a, b in stretches if b > a and items], np.arange(items)
        if alone := self.grouping.alone:
            rows = (numbers[:, None] * self.n_channels + alone).reshape(-1, 1)
            for start, stop in stretches:
                yield from self._clean(self._job(rows, None, 1, start, stop), None)
        if not self.grouping.together:
            return
        short = [(a, b) for a, b in stretches if b - a < LONGEST_EPOCH * self.sfreq]
        shared = None
        if self.fitted is None and self.method._pools_stretches and len(short) > 1:
            jobs = [self._joint(numbers, *span) for span in short]
            if self.method.pools(replace(jobs[0].context, items=len(short), whole=False)):
                shared = self._learn(jobs)
        for span in stretches:
            epochs = span in short
            for group in [numbers] if epochs else numbers[:, None]:
                job = self._joint(group, *span)
                model = shared if epochs and shared else self.fitted
                if model is None and self.method.pools(job.context):
                    model = self._learn([job])
                yield from self._clean(job, model)

    def _joint(self, items: Rows, start: int, stop: int) -> _Job:
        together, references, _ = self.grouping
        channels = tuple((self.channels or ())[index] for index in together + references)
        rows = items[:, None] * self.n_channels + np.array(together + references, np.intp)
        return self._job(rows, channels, len(together), start, stop)

    def _job(
        self, rows: Rows, channels: tuple[Channel, ...] | None, kept: int, start: int, stop: int
    ) -> _Job:
        framing = self.method.framing(stop - start, self.sfreq)
        context = Context(self.backend, self.sfreq, framing, len(rows), channels)
        size = self._frames_per_chunk(context, rows.shape[1])
        whole = framing.count == 1 and size >= len(rows)
        return _Job(rows, kept, start, stop, replace(context, whole=whole), size)

    def _chunks(self, job: _Job) -> Iterator[tuple[_Chunk, Array]]:
        size = job.frames_per_chunk
        # Time goes outermost, which is the order in which files hold their samples.
        for run in job.context.framing.runs(max(1, size // len(job.rows))):
            for first in range(0, len(job.rows), size):
                part = job.rows[first : first + size]
                span = job.start + run.read_from, job.start + run.read_to
                signals = self.read(part.ravel(), *span).reshape(*part.shape, -1)
                yield _Chunk(first, part, run, job.context), signals

    def _learn(self, jobs: list[_Job]) -> Any:
        def passes(function: Callable[[Array, Context], Any]) -> Iterator[Any]:
            chunks = itertools.chain.from_iterable(map(self._chunks, jobs))
            done = self.backend.map(lambda key, part: (function(part, key.context),), chunks)
            return (result for _, _, (result,) in done)

        longest = max(jobs, key=lambda job: job.stop - job.start)
        model = self.method.learn(passes, longest.context)
        if model is not None:
            self.models.append(model)
            span = None, jobs[0].start, jobs[-1].stop
            self._keep_maps(lambda: [model.ocular_maps], longest.context, [span])
        return model

    def _clean(self, job: _Job, model: Any) -> Iterator[Piece]:
        context, kept, start = replace(job.context, model=model), job.kept, job.start
        framing = context.framing

        def work(chunk: _Chunk, signals: Array) -> Results:
            artifact, maps = self.method.estimate(signals, context)
            return *_join(artifact[:, :kept], len(chunk.rows), chunk.run, context), maps

        tails: dict[int, Array] = {}
        for chunk, signals, (body, tail, maps) in self.backend.map(work, self._chunks(job)):
            run = chunk.run
            if chunk.first_item in tails:
                fade = table(fade_in, framing.overlap, like=body)
                head = body[..., : framing.overlap]
                body[..., : framing.overlap] = cross_fade(tails[chunk.first_item], head, fade)
            if run.stop < framing.total:
                tails[chunk.first_item] = tail
            if maps is not None:
                edges = [*range(run.start, run.stop, framing.hop)[: run.frames], run.stop]
                spans = [
                    (int(row) // self.n_channels, start + begins, start + ends)
                    for row in chunk.rows[:, 0]
                    for begins, ends in itertools.pairwise(edges)
                ]
                self._keep_maps(maps, context, spans)
            signal = signals[:, :kept, run.start - run.read_from : run.stop - run.read_from]
            flat = (-1, run.stop - run.start)
            yield Piece(
                chunk.rows[:, :kept].ravel(),
                start + run.start,
                start + run.stop,
                signal.reshape(flat),
                body.reshape(flat),
            )

    def _frames_per_chunk(self, context: Context, channels: int) -> int:
        framing, budget = context.framing, self.backend.max_memory
        one_channel = framing.length * self.dtype.itemsize
        if budget is not None and budget < one_channel:
            raise ValueError(
                f"max_memory={budget} bytes is below one frame, whose {framing.length} samples "
                f"take {format_bytes(one_channel)}; raise max_memory"
            )
        # The engine's own share: the samples as read, their frames, and the joined result.
        needed = self.method.frame_bytes(context, self.dtype) + 3 * channels * one_channel
        if budget is not None and budget < needed:
            _log.info("Working frame by frame, in about %s", format_bytes(needed))
        if budget is None:
            needed = -(-needed // self.method._chunk_growth)
        return self.backend.chunk_size(needed, context.items * framing.count)

    def _keep_maps(
        self,
        found: Callable[[], Sequence[NDArray[Any]]],
        context: Context,
        spans: Sequence[tuple[int | None, int, int]],
    ) -> None:
        """Note how to get the maps of each ``(item, start, stop)``, or one set for them all."""
        channels, sfreq = context.channels or (), self.sfreq

        def maps() -> list[ScalpMap]:
            sets, names = found(), tuple(channel.name for channel in channels)
            places = np.array([channel.place for channel in channels])
            used = spans if len(sets) == len(spans) else [(None, *spans[0][1:])]
            return [
                ScalpMap(w / w[abs(w).argmax()], names, places, a / sfreq, (b - a) / sfreq, item)
                for weights, (item, a, b) in zip(sets, used, strict=True)
                for w in weights
            ]

        self.maps.append(maps)


def _join(artifact: Array, items: int, run: Run, context: Context) -> tuple[Array, Array | None]:
    """Cross-fade a run's frames. Returns what is finished, and the tail that the next run takes."""
    framing, xp = context.framing, namespace(artifact)
    if run.stop == framing.total:
        return artifact[..., run.start - run.read_from :], None
    frames = xp.reshape(artifact, (items, -1, *artifact.shape[1:]))
    hop, overlap = framing.hop, framing.overlap
    if frames.shape[1] > 1:
        fade = table(fade_in, overlap, like=artifact)
        heads = cross_fade(frames[:, :-1, :, hop:], frames[:, 1:, :, :overlap], fade)
        frames[:, 1:, :, :overlap] = heads
    bodies = xp.permute_dims(frames[..., :hop], (0, 2, 1, 3))
    tail = frames[:, -1, :, hop:] + 0  # A copy, so that it does not hold all the frames alive.
    return xp.reshape(bodies, (items, -1, math.prod(bodies.shape[2:]))), tail
