"""Finds the stretches of an input that no cleaning will save, in quarters of a second.

Blinks are loud on few channels, or are explained by the other channels, and so do not count.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment import levels
from gpuclean.assessment.levels import SLOW_SAMPLES, Bands
from gpuclean.assessment.survey import Survey, left_out, near_eyes, precision_of, usual
from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, at_precision, is_tensor, precision, to_host, to_like
from gpuclean.backends.selection import Resources
from gpuclean.io.bad_spans import BadSpan
from gpuclean.io.groups import Group
from gpuclean.io.recording import Reader, Stream
from gpuclean.io.timeline import merged, runs_of

#: In order of precedence.
_REASONS = ("missing", "flat", "movement", "muscle", "pop", "amplitude")

_SLOW_RATE = 28.0  # Hertz, at least.
_DRIFT = 0.2  # Seconds.
_MARGIN = 10  # Windows to each side.
_LASTING = 4  # Windows to each side.
_BATCH = 2**21  # Samples.
# These limits are amplitudes, over each channel's usual one.
_LOUD = 5.0
_MUSCLE = 4.0
_ENORMOUS = 30.0
_POP = 25.0
_POP_NEAR_EYES = 60.0
_LONE_POP = 8.0
_LONE = 3.0  # A lone channel's amplitude, over that of every other.
_FEWEST_FOR_LONE = 6  # Channels.
_ONE_DIRECTION = 0.9  # The share of a window's power that one scalp map must explain.
_MANY = 0.25  # The share of the channels that counts as many.


def _share(mask: NDArray[Any]) -> NDArray[Any]:
    """Return the share of the channels of ``(items, channels, windows)``."""
    return np.asarray(mask.mean(axis=1))


class Judge:
    """Knows the usual levels of a group's `good` channels, which are places among its picks.

    `microvolts` are those in one unit of the data, if known. `backend` is on the host.
    """

    def __init__(
        self,
        survey: Survey,
        group: Group,
        good: NDArray[np.intp],
        microvolts: float | None,
        backend: Backend,
        mains: float | None,
    ) -> None:
        self.bands = bands = Bands(survey.sfreq, _SLOW_RATE, _DRIFT, mains)
        self._backend = backend
        self._unit = 1 / survey.unit
        self._limit = levels.IMPOSSIBLE_MICROVOLTS * self._unit / microvolts if microvolts else None
        is_frontal = near_eyes(group)[good]
        self._pops = np.where(is_frontal, _POP_NEAR_EYES, _POP)[:, None]
        # A blink looks like a lone pop where few channels see the eyes.
        self._may_be_lone = (~is_frontal | (is_frontal.sum() >= 4))[:, None]

        slow_gain, muscle_gain = (
            gain.repeat(2).astype(np.float32) for gain in bands.gains(survey.frequencies)
        )
        low = survey.band(0, bands.slow_rate / 2, good)
        low = low * slow_gain[: low.shape[2]]
        high = survey.band(0, math.inf, good) * muscle_gain
        self._left_out = left_out(precision_of(low)) if group.channels and len(good) > 1 else None
        own = low if self._left_out is None else self._left_out @ low
        live = survey.live[:, good]
        self._usual = [usual(np.vecdot(p, p), live)[:, None] + 1e-30 for p in (low, own, high)]

    def _movement(self, slow: NDArray[Any], loud: NDArray[Any], own: NDArray[Any]) -> NDArray[Any]:
        backend = self._backend
        is_quiet = backend.dilate(_share(loud > _LOUD) <= 0.5, _LASTING)
        is_enormous = _share(loud > np.maximum(_ENORMOUS, self._pops)) > 0.5
        found = backend.dilate(~is_quiet, _LASTING) | is_enormous
        if self._left_out is not None:
            is_wide = _share(np.minimum(loud, own) > _LOUD) > max(_MANY, 1.5 / slow.shape[1])
            if is_wide.any():  # No two blinks have quite the same map, but each has only one.
                levelled = (slow / np.sqrt(self._usual[0])).astype(slow.dtype)
                whole, main, _ = backend.block_gram_norms(levelled, SLOW_SAMPLES, 1e4)[:, :, 0]
                found |= is_wide & (np.sqrt(main) < _ONE_DIRECTION * whole)
        return np.asarray(found)

    def _pop(self, power: NDArray[Any], loud: NDArray[Any], own: NDArray[Any]) -> NDArray[Any]:
        excess = np.minimum(loud, own)
        is_pop = excess > self._pops
        if self._left_out is not None and power.shape[1] >= _FEWEST_FOR_LONE:
            is_candidate = (excess > _LONE_POP) & self._may_be_lone
            if is_candidate.any():
                second = np.partition(power, -2, axis=1)[:, -2:-1]
                is_pop |= is_candidate & (power > _LONE**2 * second)
        return np.asarray(is_pop.any(axis=1))

    def _measures(self, backend: Backend, signals: Array, marked: NDArray[Any] | None) -> list[Any]:
        """Return the slow band, two powers, and the flat windows and those with gaps."""
        window = self.bands.window
        mask = None if marked is None else to_like(marked, signals)
        finite, gaps = levels.without_gaps(backend, signals, window, mask)
        unit = to_like(np.full((1, 1, 1), self._unit, precision(signals)), signals)
        slow, powers = levels.split(backend, finite, unit, self.bands)
        is_flat = levels.flat_windows(signals, min(window, signals.shape[-1]))
        return [None if each is None else to_host(each) for each in (slow, powers, is_flat, gaps)]

    def reasons(self, signals: Array, marked: NDArray[Any] | None) -> NDArray[np.bool_]:
        """Return ``(reasons, items, windows)`` for ``(items, channels, samples)`` and its mask."""
        backend = self._backend
        bands = self.bands
        signals = at_precision(signals.detach() if is_tensor(signals) else signals)
        if selection.is_plain_host(signals):
            measures = self._measures(backend, to_host(signals), marked)
        else:
            measures = selection.run(
                signals,
                Resources("auto", 1, None),
                lambda handover: self._measures(handover.backend, handover.data, marked),
            )
        slow, (power, muscle), is_flat, gaps = measures
        own_power = power
        if self._left_out is not None:
            own_power = (
                backend.block_sums((self._left_out @ slow) ** 2, SLOW_SAMPLES) / SLOW_SAMPLES
            )
        loud, own, tense = (
            np.sqrt(each / level)
            for each, level in zip((power, own_power, muscle), self._usual, strict=True)
        )
        found = np.zeros((len(_REASONS), len(power), power.shape[-1]), bool)
        missing, flat, movement, tension, pop, amplitude = found
        if gaps is not None:
            missing[:] = gaps.any(axis=1)
        flat[:, : is_flat.shape[-1]] = _share(is_flat) > _MANY
        movement[:] = self._movement(slow, loud, own)
        tension[:] = (_share(tense > _MUSCLE) > _MANY) & bands.has_muscle
        pop[:] = self._pop(power, loud, own)
        if self._limit:
            reach = bands.windows_in_a_second
            amplitude[:] = levels.over_limit(backend, slow, SLOW_SAMPLES, reach, self._limit)
        return found


@np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
def _codes(
    read: Reader, stream: Stream, rows: NDArray[np.intp], stretch: tuple[int, int], judge: Judge
) -> NDArray[np.uint8]:
    """Return ``(items, windows)``: one more than the first reason that holds, or 0."""
    start, stop = stretch
    size = judge.bands.window
    found = []
    count = math.ceil((stop - start) / size)
    step = max(8 * _MARGIN, _BATCH // (rows.size * size))
    for first in range(0, count, step):
        low = max(0, first - _MARGIN)
        span = start + low * size, min(stop, start + (first + step + _MARGIN) * size)
        signals = read(rows.ravel(), *span).reshape(*rows.shape, -1)
        reasons = judge.reasons(signals, stream.ignored_mask(rows, *span))
        reasons = reasons[..., first - low : first - low + step]
        found.append(((reasons.argmax(axis=0) + 1) * reasons.any(axis=0)).astype(np.uint8))
    return np.concatenate(found, axis=1)


def bad_spans(read: Reader, stream: Stream, channels: list[int], judge: Judge) -> Iterator[BadSpan]:
    """Yield the bad stretches of the rows of a stream that the judge knows."""
    rows = stream.rows_of(np.arange(stream.items), channels)
    size = judge.bands.window
    for start, stop in (span for span in stream.stretches if span[1] - span[0] > 1):
        step = max(1, _BATCH // (len(channels) * (stop - start)))
        for first_item in range(0, len(rows), step):
            found = _codes(read, stream, rows[first_item : first_item + step], (start, stop), judge)
            for item, codes in enumerate(found, first_item):
                widened = ((max(first - 1, 0), last + 1) for first, last in runs_of(codes > 0))
                for first, last in merged(widened):
                    counts = np.bincount(codes[first:last])[1:]
                    onset = start + first * size
                    duration = min(stop, start + last * size) - onset
                    reason = _REASONS[counts.argmax()]
                    yield BadSpan(onset / stream.sfreq, duration / stream.sfreq, reason, item)
