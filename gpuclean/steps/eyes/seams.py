"""Joins the artifacts of overlapping frames, leaving no seams.

A run of frames has a head, which overlaps the run before it, and a tail, which overlaps the next.
"""

import numpy as np

from gpuclean.backends.containers import Array, empty, table
from gpuclean.methods.base import Deferred
from gpuclean.transforms.framing import FrameRun, Framing, cross_fade, fade_in


def faded(tail: Array, head: Array) -> Array:
    """Return the blend of one frame's end and the next one's start."""
    return cross_fade(tail, head, table(fade_in, int(head.shape[-1]), like=head))


def join(
    artifact: Array, items: int, run: FrameRun, framing: Framing
) -> tuple[Array, Array | None]:
    """Cross-fade a run's ``(frames, channels, length)``.

    Returns the artifact of the run as ``(items, channels, samples)``, and that of its tail.
    """
    hop = framing.hop
    overlap = framing.overlap
    is_last = run.stop == framing.total
    tail = None
    if overlap and not is_last:
        # A copy, so that the tail does not keep all the frames in memory.
        tail = artifact[run.frames - 1 :: run.frames, :, hop:] + 0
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
    out: Array, signals: Array, artifact: Deferred, run: FrameRun, framing: Framing
) -> tuple[Array | None, Array | None]:
    """Write a run's cleaned samples into ``(rows, samples)``, all but those of its head.

    The run is one frame, or one item in NumPy. Returns the artifact of its head and of its tail.
    """
    head_length = framing.overlap if run.start else 0
    if run.frames > 1:
        return _clean_frames_into(out, signals[0], artifact, run, framing, head_length)
    first = run.start - run.read_from
    last = run.stop - run.read_from
    artifact(first + head_length, last, out[:, head_length:])
    head = artifact(first, first + head_length, None) if head_length else None
    tail = artifact(last, framing.length, None) if last < framing.length else None
    return head, tail


def _clean_frames_into(
    out: Array,
    signals: Array,
    artifact: Deferred,
    run: FrameRun,
    framing: Framing,
    head_length: int,
) -> tuple[Array | None, Array | None]:
    hop = framing.hop
    overlap = framing.overlap
    whole_hops = run.frames * hop

    def by_frame(rows: Array) -> Array:
        return rows[:, :whole_hops].reshape(len(out), -1, hop).swapaxes(0, 1)

    given = by_frame(signals)
    cleaned = by_frame(out)
    artifact(overlap, hop, cleaned[..., overlap:])
    heads = artifact(0, overlap, None)
    tails = artifact(hop, framing.length, None)
    heads[1:] = faded(tails[:-1], heads[1:])
    seams = np.s_[1 if head_length else 0 :, :, :overlap]
    np.subtract(given[seams], heads[seams], out=cleaned[seams])
    head = heads[:1].copy() if head_length else None
    if run.stop < framing.total:
        return head, tails[-1:].copy()
    np.subtract(signals[:, whole_hops:], tails[-1], out=out[:, whole_hops:])
    return head, None
