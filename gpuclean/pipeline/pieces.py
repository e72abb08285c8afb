"""Joins the artifacts of overlapping frames into finished pieces, leaving no seams."""

from typing import Protocol

import numpy as np

from gpuclean.backends.containers import Array, empty, table
from gpuclean.findings.piece import Piece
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
    hop, overlap, is_last = framing.hop, framing.overlap, run.stop == framing.total
    # A copy, so that it does not hold all the frames alive.
    tail = None if is_last else artifact[run.frames - 1 :: run.frames, :, hop:] + 0
    if run.frames == 1:
        return artifact[..., run.start - run.read_from : run.stop - run.read_from], tail
    frames = artifact.reshape(items, run.frames, *artifact.shape[1:])
    frames[:, 1:, :, :overlap] = faded(frames[:, :-1, :, hop:], frames[:, 1:, :, :overlap])
    joined = empty((items, artifact.shape[1], run.stop - run.start), artifact)
    bodies = joined[..., : run.frames * hop].reshape(items, -1, run.frames, hop)
    bodies[...] = frames[..., :hop].swapaxes(1, 2)
    if is_last:
        joined[..., run.frames * hop :] = frames[:, -1, :, hop:]
    return joined, tail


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
    whole = run.frames * hop
    given, cleaned = (
        rows[:, :whole].reshape(len(out), -1, hop).swapaxes(0, 1) for rows in (signals[0], out)
    )
    artifact(overlap, hop, cleaned[..., overlap:])
    heads, tails = artifact(0, overlap, None), artifact(hop, framing.length, None)
    heads[1:] = faded(tails[:-1], heads[1:])
    seams = slice(1 if head else 0, None), slice(None), slice(overlap)
    np.subtract(given[seams], heads[seams], out=cleaned[seams])
    if last > whole:
        np.subtract(signals[0, :, whole:], tails[-1], out=out[:, whole:])
    return heads[:1] + 0 if head else None, None if last > whole else tails[-1:] + 0


def faded(tail: Array, head: Array) -> Array:
    """Return the blend of one frame's end and the next one's start."""
    return cross_fade(tail, head, table(fade_in, int(head.shape[-1]), like=head))
