"""Cuts a long signal into overlapping frames, and cross-fades what comes of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array


class FrameRun(NamedTuple):
    """Consecutive frames. They read samples ``read_from:read_to``, and finish ``start:stop``."""

    read_from: int
    read_to: int
    start: int
    stop: int
    frames: int


@dataclass(frozen=True)
class Framing:
    """Frames of `length` samples over `total`, each sharing `overlap` with the next.

    The last frame is moved back to end with the signal, so that nothing is padded.
    """

    total: int
    length: int
    overlap: int

    @classmethod
    def fixed(cls, total: int, length: float, overlap: float) -> "Framing":
        """Return frames of `length` samples, which overlap by a share of at most 0.5."""
        samples = max(2, round(length))
        if total <= samples:
            return cls(total, total, 0)
        return cls(total, samples, int(samples * overlap))

    @classmethod
    def even(cls, total: int, about: float, overlap: int, multiple: int) -> "Framing":
        """Return frames of about `about` samples that tile the signal.

        They start on a `multiple`, and overlap by up to twice as much if they then fit exactly.
        """
        count = round(total / about)
        if count <= 1:
            return cls(total, total, 0)
        hop = (total - overlap) // (count * multiple) * multiple
        spare = total - overlap - count * hop
        if spare <= overlap:
            return cls(total, hop + overlap + spare, overlap + spare)
        return cls(total, hop + multiple + overlap, overlap)

    @property
    def hop(self) -> int:
        """Samples from one frame's start to the next."""
        return self.length - self.overlap

    @property
    def count(self) -> int:
        """The number of frames."""
        return -(-(self.total - self.length) // self.hop) + 1

    def runs(self, most: int) -> Iterator[FrameRun]:
        """Yield the frames in order, at most `most` to a run."""
        is_moved = (self.total - self.length) % self.hop > 0
        end = (self.count - is_moved) * self.hop
        for start in range(0, end, most * self.hop):
            stop = min(start + most * self.hop, end)
            last = self.total if stop + self.overlap == self.total else stop
            yield FrameRun(start, stop + self.overlap, start, last, (stop - start) // self.hop)
        if is_moved:
            yield FrameRun(self.total - self.length, self.total, end, self.total, 1)


def fade_in(samples: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return a raised-cosine rise from 0 to 1."""
    return np.asarray(np.sin(np.pi / 2 * (np.arange(samples) + 0.5) / samples) ** 2, dtype)


def cross_fade(leaving: Array, entering: Array, fade: Array) -> Array:
    """Blend the end of one frame into the start of the next."""
    return leaving + (entering - leaving) * fade
