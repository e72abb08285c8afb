"""Zero-phase filters: Hamming-windowed sincs with half gain at the cutoff, and mirrored ends.

A part of a signal comes out as it would from the whole, if it has the filter's margin to each side.
Samples that are not finite stay as they are, and do not spread.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import spline_taps
from gpuclean.support import validate

#: The width of each filter's transition band, over its cutoff.
LOWPASS_WIDTH = 0.25
HIGHPASS_WIDTH = 1.0

_LONGEST_DIRECT = 160  # Samples of reach. Beyond it, an FFT is quicker.
_LONGEST_GAP = 32  # Samples that are interpolated. Across more, each side is continued level.
#: How many samples to each side the bridging of a gap depends on.
GAP_MARGIN = _LONGEST_GAP + 2
_DRIFT_RATE = 32  # Times the cutoff: the least rate at which a high-pass finds the drift.
_SPLINE_DROOP = (-1 / 3, 5 / 3, -1 / 3)  # Undoes a cubic B-spline, applied twice, in the passband.
_LEAST_WEIGHT = 1e-6


def check_cutoff(name: str, cutoff: float, sfreq: float) -> None:
    """Raise ValueError unless a filter can have this cutoff."""
    if validate.positive(f"the {name} cutoff", cutoff) >= sfreq / 2:
        raise ValueError(
            f"the {name} cutoff, {cutoff:g} Hz, must be below the Nyquist frequency, "
            f"{sfreq / 2:g} Hz"
        )


def description(kind: str, cutoff: float, width: float) -> str:
    """Return a sentence for a paper, on a "low-pass" or "high-pass" filter."""
    return (
        f"The data were {kind} filtered at {cutoff:g} Hz (zero-phase Hamming-windowed sinc, half "
        f"amplitude at the cutoff, transition width {cutoff * width:g} Hz)."
    )


def _reach(cycles: float, width: float) -> int:
    return math.ceil(1.65 / (cycles * width) - 1e-9)  # Hamming's rule.


def _sinc(cycles: float, width: float, droop: bool, dtype: np.dtype[Any]) -> NDArray[Any]:
    reach = _reach(cycles, width)
    taps = np.sinc(2 * cycles * np.arange(-reach, reach + 1)) * np.hamming(2 * reach + 1)
    return np.asarray(
        [np.convolve(taps / taps.sum(), np.array(_SPLINE_DROOP if droop else [1]))], dtype
    )


def has_gaps(backend: Backend, signals: Array) -> bool:
    """Return False only if every sample is finite, and finding that out waits for no device."""
    if not backend.is_host and not isinstance(signals, np.ndarray):
        return True
    xp = namespace(signals)
    sums = xp.einsum("...i->...", signals)  # NumPy's `einsum` is several times as quick as `sum`.
    return not bool(xp.isfinite(sums).all())


@rowwise
def bridged(backend: Backend, signals: Array) -> tuple[Array, Array]:
    """Return finite signals with no jump across any long gap, and the jumps that were taken out."""
    xp = backend.xp
    filled, _ = backend.fill_gaps(signals)
    known = xp.isfinite(signals)
    half = _LONGEST_GAP // 2
    inside = backend.dilate(~backend.dilate(known, half), half + 1)
    steps = xp.where(inside[..., 1:] & inside[..., :-1], filled[..., 1:] - filled[..., :-1], 0.0)
    jumps = backend.padded(xp.cumulative_sum(steps, axis=-1), 1, 0)
    return filled - jumps, jumps


@rowwise
def _filtered_directly(backend: Backend, signals: Array, *design: Any) -> Array:
    return backend.filter_bank(signals, _sinc, *design)[0]


def _slow_part(backend: Backend, signals: Array, cycles: float, width: float, droop: bool) -> Array:
    if backend.has_kernels and _reach(cycles, width) <= _LONGEST_DIRECT:
        return _filtered_directly(backend, signals, cycles, width, droop)
    level = signals[..., :1]  # In an FFT, an offset would cost precision.
    return backend.filter_bank(signals - level, _sinc, cycles, width, droop)[0] + level


def lowpass_margin(sfreq: float, cutoff: float) -> int:
    """Return how many samples to each side the low-pass depends on."""
    return _reach(cutoff / sfreq, LOWPASS_WIDTH) + GAP_MARGIN


@rowwise
def _with_gaps(backend: Backend, signals: Array, smooth: Array, jumps: Array) -> Array:
    return backend.xp.where(backend.xp.isfinite(signals), smooth + jumps, signals)


def lowpass(backend: Backend, signals: Array, sfreq: float, cutoff: float) -> Array:
    """Return ``(rows, samples)`` without what lies above `cutoff` hertz."""
    design = (cutoff / sfreq, LOWPASS_WIDTH, False)
    signals = signals[None]
    if signals.shape[-1] < 2:
        return signals[0]
    if backend.is_host:  # A gap spreads, so a few samples of the result show whether there is any.
        with np.errstate(invalid="ignore", over="ignore"):
            result = _slow_part(backend, signals, *design)[0]
        if not has_gaps(backend, result[:, :: _reach(*design[:2])]):
            return result
    continuous, jumps = bridged(backend, signals)
    return _with_gaps(backend, signals, _slow_part(backend, continuous, *design), jumps)[0]


def highpass_grid(sfreq: float, cutoff: float) -> tuple[int, int]:
    """Return the samples on whose multiples a part must start, and the high-pass's margin."""
    factor = max(1, int(sfreq / (_DRIFT_RATE * cutoff)))
    return factor, factor * (_reach(cutoff * factor / sfreq, HIGHPASS_WIDTH) + _LONGEST_GAP + 8)


@rowwise
def _less_drift(
    backend: Backend, signals: Array, drift: Array, jumps: Array | None, factor: int
) -> Array:
    drift = drift if jumps is None else drift + jumps
    return signals - backend.upsample(drift, spline_taps, factor, signals.shape[-1])


def highpass(backend: Backend, signals: Array, sfreq: float, cutoff: float) -> Array:
    """Return ``(rows, samples)`` less their drift, which is found at a low rate."""
    factor = highpass_grid(sfreq, cutoff)[0]
    signals = signals[None]
    if signals.shape[-1] < 2:
        return signals[0] - backend.fill_gaps(signals[0])[0]
    with np.errstate(invalid="ignore", over="ignore"):
        slow = backend.decimate(signals, factor) if backend.is_host else None
        jumps = None
    if slow is None or has_gaps(backend, slow):
        slow, jumps = bridged(backend, backend.decimate_finite(signals, factor, _LEAST_WEIGHT))
    drift = _slow_part(backend, slow, cutoff * factor / sfreq, HIGHPASS_WIDTH, factor > 1)
    return _less_drift(backend, signals, drift, jumps, factor)[0]
