"""What the package's own search makes of a drawn montage."""

from typing import NamedTuple

import numpy as np

from gpuclean.backends import selection
from gpuclean.methods.adaptive import fitting
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.model import Model
from gpuclean.transforms.bands import Grid
from training import heads
from training.waves import Waves, less_drift

#: Peaks of eye activity, over the background: below the first they are none, and above the second
#: they are plain.
_ABSENT, _PRESENT = 1.0, 2.0


class Source(NamedTuple):
    """One source's ``(3, samples)`` in units of its background: kept, eyes, and where it is valid.

    It is `ocular`, or has no eye activity at all. One that is `sideways` holds looks to the sides.
    """

    parts: np.ndarray
    ocular: bool
    sideways: bool


def in_trials(values: np.ndarray, trials: int) -> np.ndarray:
    """Cut ``(channels, samples)`` into ``(trials, channels, samples)``."""
    whole = values[:, : values.shape[1] // trials * trials]
    return whole.reshape(len(values), trials, -1).swapaxes(0, 1)


def search(
    head: heads.Head, rate: float, model: Model, trials: int = 1
) -> tuple[Chunk, fitting.Search]:
    """Search a recording, cut into so many pooled trials."""
    frames = np.ascontiguousarray(in_trials(head.kept + head.eyes, trials), np.float32)
    grid = Grid(frames.shape[-1], rate)
    chunk = Chunk(selection.create(selection.host_backend("auto"), 1), frames, grid, model, 0.0)
    gather = fitting.pooled(lambda sums_of: [sums_of(chunk)])
    return chunk, fitting.search(gather, head.channels, grid.seconds)


def _deviations(values: np.ndarray, rate: float) -> np.ndarray:
    values = less_drift(values, rate)
    return abs(values - np.median(values, axis=-1, keepdims=True))


def draw(scalp: heads.Scalp, model: Model) -> list[Source]:
    """Return one montage's most ocular source, and the one that looks most so and is not."""
    head, waves = heads.draw(scalp), scalp.waves
    if len(head.channels) == 1:
        return []
    chunk, found = search(head, waves.rate, model)
    signals, valid, _ = chunk.find(levels := found.scaling.levels, found.filters)
    signals, valid = signals[0], np.ones_like(signals[0]) if valid is None else valid[0]
    eyes = (found.filters.full / np.exp(levels.log_levels))[0].T @ head.eyes * valid
    rest = _deviations(signals - eyes, waves.rate)
    background = 1.48 * np.median(rest, axis=1, keepdims=True) + 1e-9
    signals, eyes = signals / background, eyes / background
    own, any_kind = (
        np.quantile(_deviations(x, waves.rate), 0.997, axis=1) for x in (eyes, signals)
    )
    sources, best, other = [], own.argmax(), (any_kind * (own < _ABSENT)).argmax()
    if own[best] > _PRESENT:
        parts = np.array([signals[best] - eyes[best], eyes[best], valid[best]], "f4")
        sources.append(Source(parts, True, found.filters.lateral[0, best, 0] > 0.5))
    if own[other] < _ABSENT and any_kind[other] > 4:
        parts = np.array([signals[other], 0 * eyes[0], valid[other]], "f4")
        sources.append(Source(parts, False, False))
    return sources


def draw_many(waves: Waves, model: Model, count: int) -> list[Source]:
    """Return at least `count` sources."""
    sources: list[Source] = []
    while len(sources) < count:
        scalp = heads.Scalp(waves)
        sources += [source for _ in range(3) for source in draw(scalp, model)]
    return sources
