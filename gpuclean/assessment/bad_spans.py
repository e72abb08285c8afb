"""Finds the stretches that no cleaning will save, from levels in quarters of a second.

Blinks are loud on few channels, or are explained by the other channels, and so do not count.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.quality import BadSpan
from gpuclean.assessment.survey import Survey, left_out, near_eyes, usual
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, precision, to_host
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import gaussian_taps
from gpuclean.dsp.filters import has_gaps
from gpuclean.io.groups import Group
from gpuclean.io.recording import Reader, Stream
from gpuclean.io.timeline import merged

#: In order of precedence.
_REASONS = ("missing", "flat", "movement", "muscle", "pop")

_FAST_RATE = 125.0  # Hertz, at least.
_SLOW_RATE = 28.0  # Hertz, at least.
_DRIFT = 0.2  # Seconds: the deviation of the Gaussian whose output is left out as drift.
_MUSCLE = 24.0  # Hertz, above which activity counts as muscle.
_SLOW_SAMPLES = 8  # In a window, which so lasts about a quarter of a second.
_MARGIN = 10  # Windows to each side.
_LASTING = 4  # Windows to each side.
_BATCH = 2**21  # Samples.
# These limits are amplitudes, over each channel's usual one.
_LOUD = 5.0
_ENORMOUS = 30.0
_POP = 25.0
_POP_NEAR_EYES = 60.0
_ONE_DIRECTION = 0.9  # The share of a window's power that one scalp map must explain.
_MANY = 0.25  # The share of the channels that counts as many.


@functools.cache
def _muscle_taps(rate: float, mains: float | None) -> tuple[float, ...]:
    """Return a high-pass that is deaf to alpha, spindles and the mains."""
    reach = math.ceil(rate / 12)
    lags = np.arange(-reach, reach + 1)
    slow = np.sinc(2 * min(_MUSCLE / rate, 0.45) * lags) * np.hamming(len(lags))
    notch = [-1, 2 * math.cos(2 * math.pi * mains / rate), -1] if mains else [1]
    return tuple(np.convolve((lags == 0) - slow / slow.sum(), notch).tolist())


@rowwise
def _levels(
    backend: Backend,
    signals: Array,
    unit: Array,
    factors: tuple[int, int],
    drift: tuple[float, ...],
    muscle: tuple[float, ...],
) -> tuple[Array, Array]:
    """Return the slow band, and each window's mean change and power in the muscles' band."""
    samples = signals.shape[-1]
    size = factors[1] * _SLOW_SAMPLES
    values = (signals - signals[..., :1]) * unit
    changes = abs(backend.correlate(values, (-1, 1, 0)))
    fast = backend.decimate(values, factors[0])[..., : -(-samples // factors[0])]
    slow = backend.decimate(fast, factors[1])[..., : -(-fast.shape[-1] // factors[1])]
    edge = min(len(muscle) // 2 + 2, (fast.shape[-1] - 1) // 2)  # Mirrored hum is no sinusoid.
    inner = backend.correlate(fast, muscle)[..., edge : fast.shape[-1] - edge]
    power = backend.block_sums(backend.padded(inner**2, edge, edge), size) / size
    moved = backend.block_sums(changes, factors[0] * size)
    return slow - backend.correlate(slow, drift), backend.xp.stack([moved, power])


def _gain(taps: tuple[float, ...], cycles: NDArray[Any]) -> NDArray[Any]:
    lags = np.arange(len(taps)) - len(taps) // 2
    return np.asarray(np.cos(2 * np.pi * np.outer(cycles, lags)) @ taps)


class _Judge:
    """Knows each good channel's usual levels."""

    def __init__(self, survey: Survey, group: Group, good: NDArray[Any], backend: Backend) -> None:
        first = max(1, int(survey.sfreq / _FAST_RATE))
        self.factors = first, max(1, int(survey.sfreq / first / _SLOW_RATE))
        self.window = math.prod(self.factors) * _SLOW_SAMPLES
        fast = survey.sfreq / first
        slow = survey.sfreq / math.prod(self.factors)
        drift = np.array(gaussian_taps(_DRIFT * slow))
        self._taps = tuple((drift / drift.sum()).tolist()), _muscle_taps(fast, survey.mains())
        self._backend = backend
        self._unit = 1 / survey.unit
        self._named = bool(group.channels)
        self._pops = np.where(near_eyes(group)[good], _POP_NEAR_EYES, _POP)[:, None]

        hertz = survey.frequencies
        live = survey.live[:, good]
        splines = [
            np.sinc(hertz / r) ** 4 if f > 1 else 1
            for r, f in zip((fast, slow), self.factors, strict=True)
        ]
        gains = splines[0] * np.array(
            [
                splines[1] * (1 - _gain(self._taps[0], hertz / slow)),
                _gain(self._taps[1], hertz / fast),
            ]
        )
        low = survey.band(0, slow / 2, good)
        low = low * gains[0, : low.shape[2] // 2].repeat(2).astype(np.float32)
        high = survey.band(0, math.inf, good) * gains[1].repeat(2).astype(np.float32)
        self._left_out = left_out(low) if self._named and len(good) > 1 else None
        own = low if self._left_out is None else self._left_out @ low
        self._usual = [usual(np.vecdot(p, p), live)[:, None] + 1e-30 for p in (low, own, high)]
        self._has_muscle = survey.sfreq > 2.4 * _MUSCLE

    def reasons(self, signals: NDArray[Any], marked: list[Any]) -> NDArray[np.bool_]:
        """Return ``(reasons, items, windows)`` for ``(items, channels, samples)``.

        The `marked` parts of its rows are NaN too, but are not missing.
        """
        backend = self._backend
        gaps = None
        if has_gaps(backend, signals):
            signals, finite = backend.fill_gaps(signals)
            if finite is not None:
                for part in marked:
                    finite.reshape(-1, finite.shape[-1])[part] = True
                gaps = backend.block_sums((~finite).astype(float), self.window)
        unit = np.full((1, 1, 1), self._unit, signals.dtype)
        slow, (moved, fast) = _levels(backend, signals, unit, self.factors, *self._taps)
        own = slow if self._left_out is None else self._left_out @ slow
        powers = [backend.block_sums(p * p, _SLOW_SAMPLES) / _SLOW_SAMPLES for p in (slow, own)]
        loud, own, fast = (
            np.sqrt(p / u) for p, u in zip([*powers, fast], self._usual, strict=True)
        )

        def share(mask: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(mask.mean(axis=1))

        quiet = backend.dilate(share(loud > _LOUD) <= 0.5, _LASTING)
        movement = backend.dilate(~quiet, _LASTING) | (
            share(loud > np.maximum(_ENORMOUS, self._pops)) > 0.5
        )
        if self._left_out is not None:
            many = share(np.minimum(loud, own) > _LOUD) > max(_MANY, 1.5 / signals.shape[1])
            if many.any():  # No two blinks have quite the same map, but each has only one.
                levelled = (slow / np.sqrt(self._usual[0])).astype(slow.dtype)
                whole, main, _ = backend.block_gram_norms(levelled, _SLOW_SAMPLES, 1e4)[:, :, 0]
                movement |= many & (np.sqrt(main) < _ONE_DIRECTION * whole)
        return np.array(
            [
                np.zeros_like(movement) if gaps is None else share(gaps) > 0,
                share(moved == 0) > _MANY,
                movement,
                (share(fast > _LOUD * 0.8) > _MANY) & self._has_muscle,
                share(np.minimum(loud, own) > self._pops) > 0,
            ]
        )


def _runs(bad: NDArray[np.bool_]) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(bad, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


@np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
def _windows(
    read: Reader, stream: Stream, rows: NDArray[np.intp], stretch: tuple[int, int], judge: _Judge
) -> NDArray[np.uint8]:
    """Return ``(items, windows)``: one more than the first reason that holds, or 0."""
    start, stop = stretch
    size = judge.window
    found = []
    count = -(-(stop - start) // size)
    step = max(8 * _MARGIN, _BATCH // (rows.size * size))
    for first in range(0, count, step):
        low = max(0, first - _MARGIN)
        span = start + low * size, min(stop, start + (first + step + _MARGIN) * size)
        signals = to_host(read(rows.ravel(), *span))
        signals = signals.astype(precision(signals), copy=False).reshape(*rows.shape, -1)
        reasons = judge.reasons(signals, stream.ignored_parts(rows.ravel(), *span))[
            ..., first - low :
        ][..., :step]
        found.append(((reasons.argmax(axis=0) + 1) * reasons.any(axis=0)).astype(np.uint8))
    return np.concatenate(found, axis=1)


def bad_spans(
    read: Reader, survey: Survey, group: Group, bad: list[int], backend: Backend
) -> Iterator[BadSpan]:
    """Yield the bad stretches of a group, less its `bad` channels. `backend` is on the host."""
    stream = group.stream
    good = np.setdiff1d(np.arange(len(group.picks)), bad)
    good = good if len(good) else np.arange(len(group.picks))
    judge = _Judge(survey, group, good, backend)
    picks = np.array(group.picks)[good]
    rows = np.arange(stream.items)[:, None] * len(stream.indices) + picks
    size = judge.window
    for start, stop in (span for span in stream.stretches if span[1] - span[0] > 1):
        step = max(1, _BATCH // (len(picks) * (stop - start)))
        for first in range(0, len(rows), step):
            found = _windows(read, stream, rows[first : first + step], (start, stop), judge)
            for item, codes in enumerate(found, first):
                for a, b in merged((max(a - 1, 0), b + 1) for a, b in _runs(codes > 0)):
                    reason = _REASONS[np.bincount(codes[a:b])[1:].argmax()]
                    onset = start + a * size
                    end = min(stop, start + b * size)
                    yield BadSpan(onset / stream.sfreq, (end - onset) / stream.sfreq, reason, item)
