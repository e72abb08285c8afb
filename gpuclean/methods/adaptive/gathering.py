"""Gathers what a fit needs from chunks: for each frame apart, or for a pool of frames."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from gpuclean.backends.containers import Array, namespace
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.statistics import VARIANCE_TAPS, Excerpt

Sums = TypeVar("Sums", bound=tuple[Any, ...])

#: A pool's excerpt keeps at most about so many samples, which is half an hour.
_LONGEST_EXCERPT = 24_000


class Gatherer(Protocol):
    """Applies a function to every chunk. Its results have a fit to each row of the first axis."""

    def sums(self, of_chunk: Callable[[Chunk], Sums]) -> Sums:
        """Return sums over time, which add up over the frames of a pool."""

    def excerpt(self, of_chunk: Callable[[Chunk], Excerpt]) -> Excerpt:
        """Return time courses, which are joined end to end over the frames of a pool."""


def _precise(chunk: Chunk, sums: Any) -> Any:
    """Inverses cost five digits. Where sums reach the host, float64 costs nothing."""
    xp = namespace(sums[0])
    if not chunk.backend.solves_on_host:
        return sums
    return sums._make(xp.astype(part, xp.float64, copy=False) for part in sums)


class EachFrame:
    """Gives every frame of one chunk its own fit."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk

    def sums(self, of_chunk: Callable[[Chunk], Sums]) -> Sums:
        precise: Sums = _precise(self._chunk, of_chunk(self._chunk))
        return precise

    def excerpt(self, of_chunk: Callable[[Chunk], Excerpt]) -> Excerpt:
        return of_chunk(self._chunk)


class Pool:
    """Gives all frames one fit.

    Parameters
    ----------
    over_chunks : callable
        Takes a function, and yields its result for each chunk in order.
    """

    def __init__(self, over_chunks: Callable[[Callable[[Chunk], Any]], Iterable[Any]]) -> None:
        self._over_chunks = over_chunks

    def sums(self, of_chunk: Callable[[Chunk], Sums]) -> Sums:
        def over_frames(chunk: Chunk) -> Any:
            sums = _precise(chunk, of_chunk(chunk))
            return sums._make(part.sum(axis=-3, keepdims=True) for part in sums)

        def added(earlier: Any, later: Any) -> Any:
            return earlier._make(map(operator.add, earlier, later))

        pooled: Sums = functools.reduce(added, self._over_chunks(over_frames))
        return pooled

    def excerpt(self, of_chunk: Callable[[Chunk], Excerpt]) -> Excerpt:
        """Of a long pool, every second frame is kept, or every fourth, and so on.

        That depends on the frames alone, and not on how they were cut into chunks.
        """

        def in_order(chunk: Chunk) -> Excerpt:
            return Excerpt._make(map(chunk.in_time_order, of_chunk(chunk)))

        kept: list[_Numbered] = []
        frames_seen = 0
        stride = 1
        for part in self._over_chunks(in_order):
            numbers = range(frames_seen, frames_seen + len(part.band))
            frames_seen = numbers.stop
            kept += _thinned([_Numbered(numbers, part)], stride)
            while sum(each.samples for each in kept) > _LONGEST_EXCERPT:
                stride *= 2
                kept = _thinned(kept, stride)
        bands, weights = zip(*(each.excerpt for each in kept), strict=True)
        return Excerpt(_end_to_end(bands), _end_to_end(weights))


class _Numbered(NamedTuple):
    """Some frames of a pool, with their numbers in it."""

    numbers: range
    excerpt: Excerpt

    @property
    def samples(self) -> int:
        return len(self.numbers) * int(self.excerpt.band.shape[-1])


def _thinned(parts: list[_Numbered], stride: int) -> list[_Numbered]:
    """Keep the frames whose numbers are multiples of the stride."""
    thinned = []
    for numbers, excerpt in parts:
        first = -numbers.start % stride // numbers.step
        chosen = slice(first, None, stride // numbers.step)
        if numbers[chosen]:
            xp = namespace(excerpt.band)
            copies = (xp.concat([part[chosen]]) for part in excerpt)  # A view would hold them all.
            thinned.append(_Numbered(numbers[chosen], Excerpt._make(copies)))
    return thinned


def _end_to_end(parts: Sequence[Array]) -> Array:
    """Return ``(1, rows, samples)`` of ``(frames, rows, samples)`` parts.

    Zeros between the frames keep the local variance of each from reaching the next.
    """
    xp = namespace(parts[0])
    joined = []
    for part in parts:
        frames, rows, _ = part.shape
        shape = frames, rows, len(VARIANCE_TAPS) // 2
        gap = xp.zeros(shape, dtype=part.dtype, device=part.device)
        spaced = xp.concat([part, gap], axis=-1)
        joined.append(xp.permute_dims(spaced, (1, 0, 2)).reshape(1, rows, -1))
    return xp.concat(joined, axis=-1)
