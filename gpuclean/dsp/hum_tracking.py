"""Follows the amplitude of each mains line, as rowwise stages on its demodulated knots.

All channels give a line's phase, which wanders. Against that phase a channel's share changes
slowly, so only a very narrow band is taken from it, and more only where the hum does change fast.
A line is taken only where it keeps its phase for a second, which noise and brain rhythms do not.

Complex values are pairs of arrays, and lengths are in knots.
"""

import functools
from typing import Any

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import linear_taps

KNOT_RATE = 4.0  # Hertz.
#: The knots that statistics take as one block.
POOLED = 8
#: How many knots to each side an amplitude depends on.
MARGIN = 96

_LAG = 3  # The least at which the spline has left noise uncorrelated.
_DROOP = (31 / 360, -61 / 90, 131 / 60, -61 / 90, 31 / 360)  # Undoes the spline, applied twice.
_NOISE_COVARIANCE = (1.0, 1191 / 2416, 120 / 2416, 1 / 2416)  # Of white noise, at each lag.
_NOISE_TAPS = (1.0, -4.0, 6.0, -4.0, 1.0)
_WIDTHS = (8.0, 3.5, 1.5)  # The deviations of the bands' kernels.
_PHASE_REACH = 10
_EVIDENCE_REACH = 6  # In blocks.
# Evidence of a line is minus the log of the chance that noise is as coherent.
_OWN_EVIDENCE = 14.0  # What one channel must show.
_POOLED_EVIDENCE = 3.0  # What many channels must show on average.
_DOMINANT = 0.4  # The share of a signal's changes from which a line counts with no other evidence.
_TINY = 1e-18

_Complex = tuple[Array, Array]


def _times(a: Any, b: Any) -> _Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _times_conjugate(a: Any, b: Any) -> _Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


def _power(a: Any) -> Array:
    return a[0] * a[0] + a[1] * a[1]


@functools.cache
def _hann(reach: int) -> tuple[float, ...]:
    return tuple(np.hanning(2 * reach + 3)[1:-1].tolist())


@functools.cache
def _flat_top(deviation: float) -> tuple[float, ...]:
    """Return a kernel of unit area that keeps curves up to the third degree."""
    lags = np.arange(-int(4 * deviation), int(4 * deviation) + 1) / deviation
    kernel = (3 - lags**2) * np.exp(-(lags**2) / 2)
    return tuple((kernel / kernel.sum()).tolist())


@functools.cache
def _noise_gain(taps: tuple[float, ...]) -> float:
    covariance = [*_NOISE_COVARIANCE[:0:-1], *_NOISE_COVARIANCE]
    return float(np.dot(taps, np.convolve(taps, covariance)[3:-3]))


def _pooled(backend: Backend, values: Array, reach: int) -> Array:
    """Return tapered sums over `reach` blocks to each side, one for each block."""
    return backend.smooth(backend.block_sums(values, POOLED), _hann(reach))


def _at_knots(backend: Backend, pooled: Array, count: int) -> Array:
    return backend.upsample(pooled, linear_taps, POOLED, count)


def _lagged(backend: Backend, values: Any, lag: int) -> _Complex:
    """Return each value `lag` knots later, and zeros at the end."""
    re, im = (backend.padded(part, 0, lag)[..., lag:] for part in values)
    return re, im


def _ramp(evidence: Array, least: float) -> Array:
    return (2 * (evidence / least - 1)).clip(0, 1)


def _evidence(backend: Backend, values: Any, weights: Array) -> Array:
    """Return minus the log of the chance that noise would be as coherent, for each block."""
    xp = backend.xp
    later = _lagged(backend, values, _LAG)
    pairs = (weights > 0.3) & (backend.padded(weights, 0, _LAG)[..., _LAG:] > 0.3)
    paired = xp.astype(pairs, weights.dtype)
    sizes = (_power(values) + _power(later)) * paired / 2
    total = _pooled(backend, sizes, _EVIDENCE_REACH).clip(_TINY)
    products = _times_conjugate(later, values)
    coherence = _power([_pooled(backend, p * paired, _EVIDENCE_REACH) / total for p in products])
    effective = total * total / _pooled(backend, sizes * sizes, _EVIDENCE_REACH).clip(_TINY**2)
    return -(effective / 1.5 - 1).clip(0) * xp.log(1 - coherence.clip(0, 0.9999))


@rowwise
def examine(
    backend: Backend, sums: Array, share: Array, changes: Array, carriers: Array
) -> tuple[Array, Array, Array]:
    """Return weighted amplitudes at baseband, what the channels are to pool, and each row's scale.

    `share` is how much of each knot is known, and `changes` the signal's mean squared change.
    The first stack ends with the weights, and the second with the evidence of a line.
    """
    xp = backend.xp
    count = share.shape[-1]
    largest = backend.detach(xp.max(changes, axis=-1, keepdims=True)).clip(_TINY**2)
    scale = largest**0.5
    size = (changes / largest / share.clip(0.01) + _TINY) ** 0.5
    logs = backend.smooth(xp.log(size) * share, _hann(12))
    usual = xp.exp(logs / backend.smooth(share, _hann(12)).clip(_TINY))
    trust = (2.5 * usual / size).clip(0, 1) ** 2  # A pop or a burst has little.
    values = [part * (trust / scale) for part in _times_conjugate(sums, carriers)]
    weights = share * trust
    ones = xp.ones_like(values[0])

    # An epoch is too short to show coherence, but can show that it holds little else.
    line = _pooled(backend, _power(values), _EVIDENCE_REACH).clip(_TINY)
    whole = _pooled(backend, 2 * (size * weights) ** 2, _EVIDENCE_REACH).clip(_TINY)
    known = _pooled(backend, weights, _EVIDENCE_REACH).clip(_TINY)
    dominance = (line / whole.clip(1e-12) - _DOMINANT).clip(0)
    evidence = (_evidence(backend, values, weights) + 200 * dominance).clip(0, 100)
    precision = _at_knots(backend, evidence * known / line.clip(1e-12), count)
    turns = [part * precision for part in _times_conjugate(_lagged(backend, values, 1), values)]
    shared = xp.stack([*turns, _at_knots(backend, evidence, count)])
    return xp.stack([*values, weights * ones]), shared, scale * xp.ones_like(values[0][..., :1])


@rowwise
def agree(backend: Backend, pooled: Array, channels: int) -> Array:
    """Return how the common phase turns on its way to each knot, and then the line's presence."""
    earlier = (backend.padded(pooled[n], 1, 0)[..., :-1] for n in (0, 1))
    real, imaginary = (backend.smooth(part, _hann(_PHASE_REACH)) for part in earlier)
    least = _POOLED_EVIDENCE * (1 + 4 / 3 / channels**0.5)
    return backend.xp.stack([real + 1e-6, imaginary, _ramp(pooled[2], least)])


@rowwise
def follow(
    backend: Backend,
    weighted: Array,
    evidence: Array,
    scale: Array,
    common: Array,
    carriers: Array,
) -> Array:
    """Return the amplitudes to subtract.

    `common` has the channels' phase, the line's presence and a gain. After the carrier, `carriers`
    has what an amplitude and its slope are to be multiplied by.
    """
    xp = backend.xp
    weights = weighted[2]
    count = weighted[2].shape[-1]
    values = _times_conjugate(weighted, common)
    kernel = _flat_top(_WIDTHS[0])
    known = backend.smooth(weights, kernel).clip(0.03)
    total = [backend.smooth(part, kernel) / known for part in values]
    rest = [part - slow * weights for part, slow in zip(values, total, strict=True)]

    def mean_power(parts: Any, reach: int) -> Array:
        covered = _pooled(backend, weights, reach).clip(_TINY)
        return _pooled(backend, _power(parts) * weights, reach) / covered

    noise = mean_power([backend.smooth(part, _NOISE_TAPS) for part in rest], 3)
    noise = noise / _noise_gain(_NOISE_TAPS)

    def wiener(parts: Any, taps: Any, margin: float) -> list[Array]:
        gain = 1 - margin * _noise_gain(tuple(taps)) * noise / mean_power(parts, 3).clip(_TINY)
        return [part * _at_knots(backend, gain.clip(0, 1), count) for part in parts]

    total = wiener(total, kernel, 1.0)
    below = [0.0, 0.0]
    for width in _WIDTHS[1:]:
        wider = _flat_top(width)
        known = backend.smooth(weights, _flat_top(width)).clip(0.3)
        band = np.array(kernel) - np.pad(wider, (len(kernel) - len(wider)) // 2)
        within = [backend.smooth(part, wider) / known for part in rest]
        more = wiener([a - b for a, b in zip(within, below, strict=True)], band.tolist(), 2.5)
        total = [a + b for a, b in zip(total, more, strict=True)]
        below = within
        kernel = wider

    present = _ramp(evidence, _OWN_EVIDENCE) + common[2]
    gain = present.clip(0, 1) * common[3] * scale
    amplitudes = [part * gain for part in _times(total, common)]
    level = _times([backend.correlate(part, _DROOP) for part in amplitudes], carriers[2:4])
    slope = _times([backend.correlate(part, (-0.5, 0.0, 0.5)) for part in amplitudes], carriers[4:])
    return xp.stack([level[0] + slope[0], level[1] + slope[1]])
