"""Zero-phase filters: Hamming-windowed sincs with half gain at the cutoff, and mirrored ends.

A part of a signal comes out as it would from the whole, if it has the filter's margin to each side.
Samples that are not finite stay as they are, and do not spread.
"""

import functools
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
_TRANSITION_WEIGHT = 0.015
_RIPPLE = 0.0045  # The most by which a gain may be off, outside the transition band.
_LONGEST_GAP = 32  # Samples that are interpolated. Across more, each side is continued level.
#: How many samples to each side the bridging of a gap depends on.
GAP_MARGIN = _LONGEST_GAP + 2
_DRIFT_RATE = 32  # Times the cutoff: the least rate at which a high-pass finds the drift.
_LEAST_FACTOR = 4096  # To which the knots of a far shorter signal are brought together.
_SPLINE_DROOP = (-1 / 3, 5 / 3, -1 / 3)  # Undoes a cubic B-spline, applied twice, in the passband.
_LEAST_WEIGHT = 1e-6
_LOWEST_CUTOFF = 0.001  # Hertz. Such a filter is an hour long.
_LONGEST_LOWPASS = 2**21  # Taps.


def check_cutoff(name: str, cutoff: float, sfreq: float) -> None:
    """Raise ValueError unless a filter can have this cutoff."""
    least = _LOWEST_CUTOFF
    if name == "low-pass":
        least = max(least, 2 * _reach(1, LOWPASS_WIDTH) * sfreq / _LONGEST_LOWPASS)
    if validate.positive(f"the {name} cutoff", cutoff) < least:
        raise ValueError(
            f"the {name} cutoff, {cutoff:g} Hz, must be at least {least:.2g} Hz; check that it is "
            "in hertz"
        )
    if cutoff >= sfreq / 2:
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


def _with_nulls(taps: NDArray[Any], cycles: float, nulls: tuple[float, ...]) -> NDArray[Any]:
    """Return the nearest low-pass whose gain is zero at `nulls`, and is the same at its cutoff."""
    lags = np.arange(len(taps) // 2 + 1)

    def gains_at(places: Any) -> NDArray[Any]:
        return np.asarray(np.cos(2 * np.pi * np.outer(places, lags)) * (2 - (lags == 0)))

    half = taps[len(taps) // 2 :]
    grid = np.linspace(0, 0.5, 16 * len(lags))
    is_free = abs(grid / cycles - 1) < LOWPASS_WIDTH / 2
    # Least squares would leave its largest errors at the edges of the transition.
    weights = np.where(is_free, _TRANSITION_WEIGHT, 1 + 2 * (abs(grid / cycles - 1) < 0.2))
    wanted = np.where(is_free, gains_at(grid) @ half, grid < cycles)
    # So heavy a weight makes these gains exact.
    exact = 1e5 * gains_at([0, cycles, *nulls])
    system = np.vstack([gains_at(grid) * weights[:, None], exact])
    sides = [wanted * weights, exact[:2] @ half, np.zeros(len(nulls))]
    half = np.linalg.lstsq(system, np.concatenate(sides))[0]
    half /= gains_at([0]) @ half
    return np.concatenate([half[:0:-1], half])


def _sinc(
    cycles: float, width: float, droop: bool, nulls: tuple[float, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    reach = _reach(cycles, width)
    taps = np.sinc(2 * cycles * np.arange(-reach, reach + 1)) * np.hamming(2 * reach + 1)
    taps = _with_nulls(taps / taps.sum(), cycles, nulls) if nulls else taps / taps.sum()
    return np.asarray([np.convolve(taps, np.array(_SPLINE_DROOP if droop else [1]))], dtype)


@functools.lru_cache(maxsize=64)
def can_stop(sfreq: float, cutoff: float, lines: tuple[float, ...]) -> bool:
    """Return whether the low-pass can have nulls at these hertz, and keep its stated response."""
    cycles = cutoff / sfreq
    if min(lines) <= cutoff or _reach(cycles, LOWPASS_WIDTH) > _LONGEST_DIRECT:
        return False
    nulls = tuple(line / sfreq for line in lines)
    (taps,) = _sinc(cycles, LOWPASS_WIDTH, False, nulls, np.dtype(float))
    gains = abs(np.fft.rfft(taps, 2**13))
    places = np.fft.rfftfreq(2**13) / cycles - 1
    errors = abs(gains - (places < 0))[abs(places) >= LOWPASS_WIDTH / 2]
    return bool(errors.max() < _RIPPLE)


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


def _slow_part(backend: Backend, signals: Array, *design: Any) -> Array:
    if backend.has_kernels and _reach(*design[:2]) <= _LONGEST_DIRECT:
        return _filtered_directly(backend, signals, *design)
    level = signals[..., :1]  # In an FFT, an offset would cost precision.
    return backend.filter_bank(signals - level, _sinc, *design)[0] + level


def lowpass_margin(sfreq: float, cutoff: float) -> int:
    """Return how many samples to each side the low-pass depends on."""
    return _reach(cutoff / sfreq, LOWPASS_WIDTH) + GAP_MARGIN


@rowwise
def _with_gaps(backend: Backend, signals: Array, smooth: Array, jumps: Array) -> Array:
    return backend.xp.where(backend.xp.isfinite(signals), smooth + jumps, signals)


def lowpass(
    backend: Backend, signals: Array, sfreq: float, cutoff: float, lines: tuple[float, ...] = ()
) -> Array:
    """Return ``(rows, samples)`` without what lies above `cutoff` hertz. See `can_stop`."""
    design = (cutoff / sfreq, LOWPASS_WIDTH, False, tuple(line / sfreq for line in lines))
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
def _less_drift(backend: Backend, signals: Array, drift: Array, factor: int) -> Array:
    return signals - backend.upsample(drift, spline_taps, factor, signals.shape[-1])


def slow_means(backend: Backend, signals: Array, factor: int) -> Array:
    """Return ``(rows, knots)``: the means that the drift is found from, and NaN in long gaps."""
    with np.errstate(invalid="ignore", over="ignore"):
        slow = backend.decimate(signals[None], factor) if backend.is_host else None
    if slow is None or has_gaps(backend, slow):
        slow = backend.decimate_finite(signals[None], factor, _LEAST_WEIGHT)
    return slow[0]


def drift_of(backend: Backend, slow: Array, cycles: float, factor: int) -> Array:
    """Return the drift's spline coefficients, given `slow_means` and the cutoff for a sample."""
    design = cycles * factor, HIGHPASS_WIDTH, factor > 1, ()
    if not has_gaps(backend, slow):
        return _slow_part(backend, slow[None], *design)[0]
    continuous, jumps = bridged(backend, slow[None])
    return (_slow_part(backend, continuous, *design) + jumps)[0]


def less_drift(backend: Backend, signals: Array, drift: Array, factor: int) -> Array:
    """Return ``(rows, samples)`` less a drift whose first knot lies just before sample 0."""
    return _less_drift(backend, signals[None], drift[None], factor)[0]


def highpass(backend: Backend, signals: Array, sfreq: float, cutoff: float) -> Array:
    """Return ``(rows, samples)`` less their drift, which is found at a low rate."""
    if signals.shape[-1] < 2:
        return signals - backend.fill_gaps(signals)[0]
    factor = min(highpass_grid(sfreq, cutoff)[0], max(_LEAST_FACTOR, int(signals.shape[-1])))
    drift = drift_of(backend, slow_means(backend, signals, factor), cutoff / sfreq, factor)
    return less_drift(backend, signals, drift, factor)
