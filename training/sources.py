"""What the package's own search makes of a drawn montage."""

from typing import NamedTuple

import numpy as np

from gpuclean.backends import selection
from gpuclean.methods.adaptive import fitting, gathering
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.model import Model
from gpuclean.transforms.bands import Grid
from training import heads
from training.waves import Waves, less_drift

_ABSENT = 1.0  # Eye activity that peaks below so many backgrounds counts as none.
_PRESENT = 1.8  # Above so many, it is plain.
#: A source with no eye activity is worth learning from if its peaks reach this.
_LOOKALIKE = 4.0
#: How often the planted waves come only after the fit, as they may for a `Cleaner` or a stream.
_UNSEEN_CHANCE = 0.45
_HARD_CHANCE = 0.25


class Source(NamedTuple):
    """One source, in units of its background.

    Attributes
    ----------
    courses : ndarray, shape (7, samples)
        What is to be kept, the eye activity, the planted part of the first, where the source is
        valid, and its three disagreements.
    ocular : bool
        If not, it has no eye activity at all.
    lateral : float
        As in `Filters`.
    """

    courses: np.ndarray
    ocular: bool
    lateral: float


def in_trials(values: np.ndarray, trials: int) -> np.ndarray:
    """Cut ``(channels, samples)`` into ``(trials, channels, samples)``."""
    whole = values[:, : values.shape[1] // trials * trials]
    return whole.reshape(len(values), trials, -1).swapaxes(0, 1)


def _chunk(signals: np.ndarray, rate: float, model: Model, trials: int = 1) -> Chunk:
    frames = np.ascontiguousarray(in_trials(signals, trials), np.float32)
    backend = selection.create(selection.host_backend("auto"), 1)
    return Chunk(backend, frames, Grid(frames.shape[-1], rate), model, 0.0, trials)


def search(
    head: heads.Head, rate: float, model: Model, trials: int = 1
) -> tuple[Chunk, fitting.Search]:
    """Search a recording, cut into so many pooled trials."""
    chunk = _chunk(head.kept + head.eyes, rate, model, trials)
    pool = gathering.Pool(lambda of_chunk: [of_chunk(chunk)])
    gather = pool if trials > 1 else gathering.EachFrame(chunk)
    return chunk, fitting.search(chunk.backend, gather, head.channels, chunk.grid)


def _deviations(values: np.ndarray, rate: float) -> np.ndarray:
    values = less_drift(values, rate)
    return abs(values - np.median(values, axis=-1, keepdims=True))


def _peaks(values: np.ndarray, rate: float) -> np.ndarray:
    return np.quantile(_deviations(values, rate), 0.997, axis=1)


def draw(scalp: heads.Scalp, model: Model) -> list[Source]:
    """Return one montage's two most ocular sources, and the one that looks most so and is not."""
    waves = scalp.waves
    head = heads.draw(scalp)
    if len(head.channels) == 1:
        return []
    if waves.chance(_UNSEEN_CHANCE):
        found = search(head._replace(kept=head.kept - head.planted), waves.rate, model)[1]
        chunk = _chunk(head.kept + head.eyes, waves.rate, model)
    else:
        chunk, found = search(head, waves.rate, model)
    levels = found.scaling.levels
    signals, valid, place, _ = chunk.find(levels, found.filters)
    signals = signals[0]
    valid = np.ones_like(signals) if valid is None else valid[0]

    filters = (found.filters.full / np.exp(levels.log_levels))[0].T
    eyes = filters @ head.eyes * valid
    planted = filters @ head.planted * valid
    rest = _deviations(signals - eyes, waves.rate)
    background = 1.48 * np.median(rest, axis=1, keepdims=True) + 1e-9
    eye_peaks = _peaks(eyes / background, waves.rate)
    other_peaks = _peaks(signals / background, waves.rate) * (eye_peaks < _ABSENT)

    def source(row: int, ocular: bool) -> Source:
        own_eyes = eyes[row] * ocular
        parts = np.array([signals[row] - own_eyes, own_eyes, planted[row]]) / background[row]
        disagreements = place.disagreements[:, 0, row] / background[row]
        courses = np.vstack([parts, valid[row], disagreements]).astype("f4")
        return Source(courses, ocular, float(place.lateral[0, row, 0]))

    sources = [source(row, True) for row in np.argsort(-eye_peaks)[:2] if eye_peaks[row] > _PRESENT]
    if other_peaks.max() > _LOOKALIKE and waves.chance(0.6):
        sources.append(source(other_peaks.argmax(), False))
    return sources


def draw_many(waves: Waves, model: Model, count: int) -> list[Source]:
    """Return at least `count` sources."""
    sources: list[Source] = []
    while len(sources) < count:
        scalp = heads.Scalp(waves, hard=waves.chance(_HARD_CHANCE))
        sources += [source for _ in range(3) for source in draw(scalp, model)]
    return sources
