"""Runs any method over any source of samples: in chunks, on a backend, leaving no seams.

Arrays and files both come through here, so they get the same result.
"""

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
from gpuclean.methods.base import Context, Method
from gpuclean.montage.channels import Channel
from gpuclean.support.checks import format_bytes
from gpuclean.transforms.framing import Run, cross_fade, fade_in

Rows = NDArray[np.intp]
#: Takes row numbers, a first sample and one past the last. Returns ``(rows, samples)``.
Reader = Callable[[Rows, int, int], Array]

#: Named items shorter than this, in seconds, are epochs of one recording.
LONGEST_EPOCH = 20.0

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


@dataclass
class Engine:
    """One method at work on one recording or batch.

    Row ``item * n_channels + channel`` of the reader is that channel of that item. `maps` and
    `models` fill up as the pieces are consumed.
    """

    method: Method
    backend: Backend
    sfreq: float
    dtype: np.dtype[Any]
    read: Reader
    channels: Sequence[Channel] | None
    n_channels: int
    picks: list[int]
    maps: list[ScalpMap] = field(default_factory=list)
    models: list[Any] = field(default_factory=list)

    def pieces(self, items: int, stretches: Sequence[tuple[int, int]]) -> Iterator[Piece]:
        """Yield the artifact of every picked row, in each ``(start, stop)`` stretch apart."""
        self.method.check_rate(self.sfreq)
        together, references, alone = group_channels(self.method, self.channels, self.picks)
        origins = np.arange(items)[:, None] * self.n_channels
        for start, stop in stretches:
            if items == 0 or stop <= start:
                continue
            if alone:
                yield from self._group((origins + alone).reshape(-1, 1), None, 1, start, stop)
            if together and self.channels is not None:
                rows = origins + (together + references)
                channels = tuple(self.channels[index] for index in together + references)
                epochs = stop - start < LONGEST_EPOCH * self.sfreq
                for recording in [rows] if epochs else rows[:, None]:
                    yield from self._group(recording, channels, len(together), start, stop)

    def _group(
        self, rows: Rows, channels: tuple[Channel, ...] | None, kept: int, start: int, stop: int
    ) -> Iterator[Piece]:
        """Clean ``(items, channels)`` rows, of which the first `kept` channels are wanted."""
        method, backend = self.method, self.backend
        framing = method.framing(stop - start, self.sfreq)
        context = Context(backend, self.sfreq, framing, len(rows), channels)
        size = self._frames_per_chunk(context, rows.shape[1])

        def chunks() -> Iterator[tuple[_Chunk, Array]]:
            # Time goes outermost, which is the order in which files hold their samples.
            for run in framing.runs(max(1, size // len(rows))):
                for first in range(0, len(rows), size):
                    part = rows[first : first + size]
                    signals = self.read(part.ravel(), start + run.read_from, start + run.read_to)
                    yield _Chunk(first, part, run), signals.reshape(*part.shape, -1)

        if method.pools(context):
            surveys = backend.map(lambda _, part: (method.survey(part, context),), chunks())
            model = method.learn((survey for _, _, (survey,) in surveys), context)
            self.models.append(model)
            self._keep_maps(getattr(model, "ocular_maps", ()), context, None, start, stop)
            context = replace(context, model=model)

        def work(chunk: _Chunk, signals: Array) -> Results:
            artifact, maps = method.estimate(signals, context)
            return *_join(artifact[:, :kept], len(chunk.rows), chunk.run, context), maps

        tails: dict[int, Array] = {}
        for chunk, signals, (body, tail, maps) in backend.map(work, chunks()):
            run = chunk.run
            if chunk.first_item in tails:
                fade = table(fade_in, framing.overlap, like=body)
                head = body[..., : framing.overlap]
                body[..., : framing.overlap] = cross_fade(tails[chunk.first_item], head, fade)
            if run.stop < framing.total:
                tails[chunk.first_item] = tail
            for number, frame_maps in enumerate(maps):
                item, frame = divmod(number, len(maps) // len(chunk.rows))
                begins = start + run.start + frame * framing.hop
                ends = stop if run.stop == framing.total else begins + framing.hop
                origin = int(chunk.rows[item, 0]) // self.n_channels
                self._keep_maps(frame_maps, context, origin, begins, ends)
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
        self, maps: Any, context: Context, item: int | None, start: int, stop: int
    ) -> None:
        if len(maps) == 0:
            return
        names = tuple(channel.name for channel in context.channels or ())
        places = np.array([channel.place for channel in context.channels or ()])
        for weights in maps:
            peak = weights[np.abs(weights).argmax()]
            times = start / self.sfreq, (stop - start) / self.sfreq
            self.maps.append(ScalpMap(weights / peak, names, places, *times, item))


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
