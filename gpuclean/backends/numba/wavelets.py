"""Wavelet transforms of NumPy arrays, with PyWavelets' filters and conventions."""

import functools
import itertools
from typing import Any

import numpy as np
import pywt
from numpy.typing import NDArray

from gpuclean.backends.containers import Array
from gpuclean.backends.numba.filters import OVERRUN, correlate, lay, with_room
from gpuclean.backends.numba.jit import Floats, Kernel, loop
from gpuclean.backends.numba.simd import (
    aligned_zeros,
    deinterleave,
    interleave,
    lane_count,
    lanes,
    load,
    load_splat,
    splat,
    store,
)


@functools.cache
def _filters(wavelet: str, dtype: np.dtype[Any]) -> Floats:
    """Return the four wavelet filters reversed, since the kernels correlate and do not convolve."""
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


@loop
def _halve(line: Floats, odds: Floats, taps: Floats, size: int, low: Floats, high: Floats) -> None:
    """Filter at every other sample. The line's even samples are first packed at its start."""
    count = lanes(line)
    reach = taps.shape[1]
    for at in range(0, size + reach // 2, count):
        even, odd = deinterleave(load(line, 2 * at), load(line, 2 * at + count))
        store(line, at, even)
        store(odds, at, odd)
    for at in range(0, size, 2 * count):
        a = b = c = d = splat(line, 0)
        for tap in range(0, reach, 2):
            start = at + tap // 2
            even = load(line, start)
            odd = load(odds, start)
            later = load(line, start + count), load(odds, start + count)
            first = load_splat(taps, tap)
            second = load_splat(taps, tap + 1)
            a = a + even * first + odd * second
            b = b + later[0] * first + later[1] * second
            first = load_splat(taps, reach + tap)
            second = load_splat(taps, reach + tap + 1)
            c = c + even * first + odd * second
            d = d + later[0] * first + later[1] * second
        store(low, at, a)
        store(low, at + count, b)
        store(high, at, c)
        store(high, at + count, d)


@loop
def _double(low: Floats, high: Floats, taps: Floats, size: int, out: Floats) -> None:
    count = lanes(out)
    reach = taps.shape[1]
    for at in range(0, size, count):
        even = odd = splat(out, 0)
        for tap in range(reach // 2):
            slow = load(low, at + tap)
            fast = load(high, at + tap)
            odd = odd + (
                slow * load_splat(taps, 2 * tap) + fast * load_splat(taps, reach + 2 * tap)
            )
            even = even + (
                slow * load_splat(taps, 2 * tap + 1) + fast * load_splat(taps, reach + 2 * tap + 1)
            )
        early, late = interleave(even, odd)
        store(out, 2 * at, early)
        store(out, 2 * at + count, late)


@Kernel
def _decompose(rows: Floats, taps: Floats, edges: NDArray[Any], lines: Floats, out: Floats) -> None:
    """Fill each row of `out` with the bands, which `edges` part."""
    line = lines[0]
    low = lines[1]
    high = lines[2]
    reach = taps.shape[1]
    for row in range(len(rows)):
        signal = rows[row]
        for band in range(len(edges) - 2, 0, -1):
            size = edges[band + 1] - edges[band]
            lay(signal, line, reach - 2, reach, True)
            _halve(line, lines[3], taps, size, low, high)
            lay(high[:size], out[row, edges[band] :], 0, 0, False)
            signal = low[:size]
        lay(signal, out[row], 0, 0, False)


@Kernel
def _recompose(
    bands: Floats, taps: Floats, edges: NDArray[Any], lines: Floats, out: Floats
) -> None:
    """Invert `_decompose`. Both `bands` and `out` have room after their last rows."""
    for row in range(len(out)):
        signal = bands[row]
        for band in range(1, len(edges) - 1):
            size = edges[band + 1] - edges[band] - taps.shape[1] // 2 + 1
            finer = out[row] if band == len(edges) - 2 else lines[band % 2]
            _double(signal, bands[row, edges[band] :], taps, size, finer)
            signal = finer


def _lines(samples: int, taps: Floats) -> Floats:
    count = lane_count(taps.dtype)
    size = ((samples + 2 * taps.shape[1]) // count + OVERRUN) * count
    return aligned_zeros(4 * size, taps.dtype).reshape(4, size)


def _dense(array: Array) -> Floats:
    return np.asarray(np.require(array, requirements=["C", "W"]))


class NumbaWavelets:
    """The `Wavelets` primitives on the tuned CPU path."""

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        taps = _filters(wavelet, signals.dtype)[:2]
        sizes = [signals.shape[1]]
        for _ in range(levels):
            sizes.append((sizes[-1] + taps.shape[1] - 1) // 2)
        edges = [0, *itertools.accumulate([sizes[-1], *sizes[:0:-1]])]
        out = np.empty((len(signals), edges[-1]), signals.dtype)
        _decompose(_dense(signals), taps, np.array(edges), _lines(max(sizes), taps), out)
        return [out[:, start:stop] for start, stop in itertools.pairwise(edges)]

    def waverec(self, bands: list[Array], wavelet: str) -> Array:
        taps = _filters(wavelet, bands[0].dtype)[2:]
        sizes = [band.shape[1] for band in bands]
        joined = with_room((len(bands[0]), sum(sizes)), taps.dtype)
        np.concatenate(bands, axis=1, out=joined)
        out = with_room((len(joined), 2 * sizes[-1] - taps.shape[1] + 2), taps.dtype)
        _recompose(joined, taps, np.cumsum([0, *sizes]), _lines(2 * max(sizes), taps), out)
        return out

    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]:
        taps = _filters(wavelet, signals.dtype)[:2]
        dtype = signals.dtype
        details = list[Array]()
        for level in range(levels):
            lags = np.arange(taps.shape[1]) << level
            line = with_room((signals.shape[1] + lags[-1],), dtype, zeroed=True)
            low = with_room(signals.shape, dtype)
            high = with_room(signals.shape, dtype)
            _split(_dense(signals), taps, lags, int(lags[len(lags) // 2 - 1]), line, low, high)
            signals = low
            details = [high, *details]
        return [signals, *details]

    def iswt(self, bands: list[Array], wavelet: str) -> Array:
        signals = bands[0]
        dtype = bands[0].dtype
        taps = _filters(wavelet, dtype)[2:] / 2
        for level, detail in zip(range(len(bands) - 2, -1, -1), bands[1:], strict=True):
            lags = np.arange(taps.shape[1]) << level
            size = signals.shape[1] + lags[-1]
            before = int(lags[len(lags) // 2])
            line = with_room((2 * size,), dtype, zeroed=True)
            out = with_room(signals.shape, dtype)
            both = np.add.outer([0, size], lags).ravel()
            _merge(_dense(signals), _dense(detail), taps.ravel(), both, before, line, out)
            signals = out
        return signals
