"""Joins the artifacts of overlapping frames into finished pieces, leaving no seams."""

import math
from typing import NamedTuple, Protocol

from gpuclean.backends.containers import Array, namespace, table
from gpuclean.io.recording import Rows
from gpuclean.transforms.framing import Framing, Run, cross_fade, fade_in


class Piece(NamedTuple):
    """A finished part of the result. Arrays are ``(rows, stop - start)``.

    It has either the `artifact`, or the samples that were `cleaned` straight into the result.
    """

    rows: Rows
    start: int
    stop: int
    signal: Array
    artifact: Array | None
    cleaned: Array | None = None


class Sink(Protocol):
    """Where pieces go. If it is `concurrent`, they may come from any thread, in any order."""

    concurrent: bool

    def target(self, rows: Rows, start: int, stop: int) -> Array | None: ...
    def store(self, piece: Piece) -> None: ...


def join(artifact: Array, items: int, run: Run, framing: Framing) -> tuple[Array, Array | None]:
    """Cross-fade a run's frames. Returns what is finished, and the tail that the next run takes."""
    xp = namespace(artifact)
    if run.stop == framing.total:
        return artifact[..., run.start - run.read_from :], None
    frames = xp.reshape(artifact, (items, -1, *artifact.shape[1:]))
    hop, overlap = framing.hop, framing.overlap
    if frames.shape[1] > 1:
        frames[:, 1:, :, :overlap] = faded(frames[:, :-1, :, hop:], frames[:, 1:, :, :overlap])
    bodies = xp.permute_dims(frames[..., :hop], (0, 2, 1, 3))
    tail = frames[:, -1, :, hop:] + 0  # A copy, so that it does not hold all the frames alive.
    return xp.reshape(bodies, (items, -1, math.prod(bodies.shape[2:]))), tail


def faded(tail: Array, head: Array) -> Array:
    """Return the blend of one frame's end and the next one's start."""
    return cross_fade(tail, head, table(fade_in, int(head.shape[-1]), like=head))
