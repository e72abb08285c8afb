"""Joins the artifacts of overlapping frames into finished pieces, leaving no seams."""

import math
from typing import Protocol

import numpy as np

from gpuclean.backends.containers import Array, namespace, table
from gpuclean.checks.piece import Piece
from gpuclean.io.recording import Rows
from gpuclean.methods.base import Deferred
from gpuclean.transforms.framing import Framing, Run, cross_fade, fade_in


class Sink(Protocol):
    """Where pieces go. If it is `concurrent`, they may come from any thread, in any order."""

    concurrent: bool

    def is_direct(self, rows: Rows, start: int, stop: int) -> bool: ...
    def target(self, rows: Rows, start: int, stop: int, like: Array) -> Array | None: ...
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


def clean_into(
    out: Array, signals: Array, artifact: Deferred, run: Run, framing: Framing
) -> tuple[Array | None, Array | None]:
    """Write the cleaned run into ``(rows, stop - start)``. It is one frame, or one item in NumPy.

    Returns the artifact of the head, which awaits the last run's tail, and of its own tail.
    """
    first, overlap, hop = run.start - run.read_from, framing.overlap, framing.hop
    head, last = overlap * (run.start > 0), run.stop - run.read_from
    if run.frames == 1:
        artifact(first + head, last, out[:, head:])
        spans = (first, first + head), (last, framing.length)
        start, end = (artifact(a, b, None) if b > a else None for a, b in spans)
        return start, end
    given, cleaned = (
        rows[:, :last].reshape(len(out), -1, hop).swapaxes(0, 1) for rows in (signals[0], out)
    )
    artifact(overlap, hop, cleaned[..., overlap:])
    heads, tails = artifact(0, overlap, None), artifact(hop, framing.length, None)
    heads[1:] = faded(tails[:-1], heads[1:])
    seams = slice(1 if head else 0, None), slice(None), slice(overlap)
    np.subtract(given[seams], heads[seams], out=cleaned[seams])
    return heads[:1] + 0 if head else None, tails[-1:] + 0


def faded(tail: Array, head: Array) -> Array:
    """Return the blend of one frame's end and the next one's start."""
    return cross_fade(tail, head, table(fade_in, int(head.shape[-1]), like=head))
