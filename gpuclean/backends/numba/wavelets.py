"""Wavelet transforms of NumPy arrays, with PyWavelets' filters and conventions."""

import functools
from typing import Any

import numpy as np
import pywt
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.backends.numba.filters import correlate, lay, strided_sums, with_room
from gpuclean.backends.numba.jit import Floats, Kernel, loop
from gpuclean.backends.numba.simd import lane_count


@functools.cache
def _filters(wavelet: str, dtype: np.dtype[Any]) -> Floats:
    """Return the four filters reversed, so that they are correlated."""
    return np.array(np.array(pywt.Wavelet(wavelet).filter_bank)[:, ::-1], dtype, order="C")


@loop
def _wrap(row: Floats, line: Floats, before: int, after: int) -> None:
    samples = len(row)
    lay(row, line, before, 0, False)
    for stop in range(before, 0, -samples):
        lay(row[max(0, samples - stop) :], line[max(0, stop - samples) :], 0, 0, False)
    for start in range(0, after, samples):
        lay(row[: after - start], line[before + samples + start :], 0, 0, False)


@Kernel
def _split(
    rows: Floats,
    taps: Floats,
    lags: NDArray[Any],
    before: int,
    line: Floats,
    low: Floats,
    high: Floats,
) -> None:
    for row in range(len(rows)):
        _wrap(rows[row], line, before, lags[-1] - before)
        correlate(line, lags, taps[0], rows.shape[1], low[row])
        correlate(line, lags, taps[1], rows.shape[1], high[row])


@Kernel
def _merge(
    low: Floats,
    high: Floats,
    taps: Floats,
    lags: NDArray[Any],
    before: int,
    line: Floats,
    out: Floats,
) -> None:
    second = lags[len(lags) // 2]  # Both bands lie in the line, so one filter covers them.
    for row in range(len(out)):
        _wrap(low[row], line, before, lags[-1] - second - before)
        _wrap(high[row], line[second:], before, lags[-1] - second - before)
        correlate(line, lags, taps, out.shape[1], out[row])


@Kernel
def _halve(rows: Floats, taps: Floats, size: int, line: Floats, low: Floats, high: Floats) -> None:
    for row in range(len(rows)):
        lay(rows[row], line, size - 2, size, True)
        strided_sums(line, taps[0], 2, low.shape[1], low[row])
        strided_sums(line, taps[1], 2, low.shape[1], high[row])


@Kernel
def _double(
    low: Floats, high: Floats, taps: Floats, lags: NDArray[Any], lines: Floats, out: Floats
) -> None:
    count, half = high.shape[1], out.shape[1] // 2
    for row in range(len(out)):
        lay(low[row, :count], lines[0], 0, 0, False)
        lay(high[row], lines[0, count:], 0, 0, False)
        correlate(lines[0], lags, taps[0], half, lines[1])
        correlate(lines[0], lags, taps[1], half, lines[2])
        even, odd, both = lines[1], lines[2], out[row]
        for at in range(half):
            both[2 * at], both[2 * at + 1] = even[at], odd[at]


def _dense(array: Array) -> Floats:
    return np.asarray(np.require(array, requirements=["C", "W"]))


class NumbaWavelets:
    """The `Wavelets` primitives on the tuned CPU path."""

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        taps, dtype, details = _filters(wavelet, signals.dtype)[:2], signals.dtype, list[Array]()
        size = taps.shape[1]
        taps = np.pad(taps, ((0, 0), (0, -size % lane_count(dtype))))
        for _ in range(levels):
            line = with_room((signals.shape[1] + 3 * size,), dtype, zeroed=True)
            low, high = (
                with_room((len(signals), (signals.shape[1] + size - 1) // 2), dtype) for _ in "ad"
            )
            _halve(_dense(signals), taps, size, line, low, high)
            signals, details = low, [high, *details]
        return [signals, *details]

    def waverec(self, bands: list[Array], wavelet: str) -> Array:
        signals, dtype = bands[0], bands[0].dtype
        both = _filters(wavelet, dtype)[2:]
        taps, reach = np.array([both[:, 1::2].ravel(), both[:, ::2].ravel()]), both.shape[1] // 2
        for detail in bands[1:]:
            count = detail.shape[1]
            lags = np.add.outer([0, count], np.arange(reach)).ravel()
            lines = np.zeros((3, 2 * count + 16 * lane_count(dtype)), dtype)
            out = np.empty((len(detail), 2 * (count - reach + 1)), dtype)
            _double(_dense(signals), _dense(detail), taps, lags, lines, out)
            signals = out
        return signals

    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        taps, dtype, details = _filters(wavelet, signals.dtype)[:2], signals.dtype, list[Array]()
        for level in range(levels):
            lags = np.arange(taps.shape[1]) << level
            line = with_room((signals.shape[1] + lags[-1],), dtype, zeroed=True)
            low, high = (with_room(signals.shape, dtype) for _ in "ad")
            _split(_dense(signals), taps, lags, int(lags[len(lags) // 2 - 1]), line, low, high)
            signals, details = low, [high, *details]
        return [signals, *details]

    def iswt(self, bands: list[Array], wavelet: str) -> Array:
        signals, dtype = bands[0], bands[0].dtype
        taps = _filters(wavelet, dtype)[2:] / 2
        for level, detail in zip(range(len(bands) - 2, -1, -1), bands[1:], strict=True):
            lags = np.arange(taps.shape[1]) << level
            size, before = signals.shape[1] + lags[-1], int(lags[len(lags) // 2])
            line, out = with_room((2 * size,), dtype, zeroed=True), with_room(signals.shape, dtype)
            both = np.add.outer([0, size], lags).ravel()
            _merge(_dense(signals), _dense(detail), taps.ravel(), both, before, line, out)
            signals = out
        return signals
