"""Estimates one signal's eye activity: a network sets time-varying gains on its frequency bands.

Signals are ``(frames, rows, decimated samples)``, in any unit that keeps their squares finite.
`valid` is 1 where they hold EEG and 0 elsewhere, or None if they always do.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.network import Network
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import band_pass_taps, gaussian_taps, linear_taps
from gpuclean.methods.adaptive.model import Calibration, sigmoid
from gpuclean.transforms.bands import CENTRES, Grid, cumulative_filters

#: Added to denominators, so that a silent signal gives zero.
TINY = 1e-30
#: Decimated samples over which power is averaged, before the geometric mean that is the level.
_LEVEL_BLOCK = 16
_BASELINE_BLOCK = 16  # The baseline is a mean over blocks of so many network outputs.
_BASELINE_DEVIATION = 3.0  # The baseline is smoothed by a Gaussian of so many blocks.
#: The share of time at rest below which the baseline shrinks towards zero.
_BASELINE_PRIOR = 0.03
_HALF_LARGE = 4.0  # At so many background levels, an estimate counts as half large.
_SIZE_DEVIATION = 7.0  # An estimate's size is taken under a Gaussian of so many samples.
#: The deviations, in seconds, of the two Gaussians whose difference passes a disagreement.
_DISAGREEMENT_BAND = (0.014, 0.2)


class Analysis(NamedTuple):
    """A stack of `bands` that add up to the signal over its `unit`, and the network's `inputs`."""

    bands: Array
    unit: Array
    inputs: Array


class Place(NamedTuple):
    """What the scalp says of sources, beyond their waveforms.

    Attributes
    ----------
    lateral : array, shape (fits, sources, 1), or None
        From 0 to 1, how far each source has the scalp map of a glance.
    disagreements : array, shape (groups, frames, sources, samples), or None
        Each leave-out estimate less its source. Whatever has the source's scalp map is the same
        in both, so a disagreement is activity from another place, such as a spike.
    """

    lateral: Array | None = None
    disagreements: Array | None = None

    def unknown_inputs(self) -> tuple[str, ...]:
        """Return the names of the network's inputs that are zero for lack of this knowledge."""
        names: tuple[str, ...] = ()
        if self.lateral is None:
            names += ("lateral",)
        if self.disagreements is None:
            names += DISAGREEMENTS
        return names


class Activity(NamedTuple):
    """Two estimates of the eye activity, shaped like the signals.

    Attributes
    ----------
    ungated
        The estimate, given that the signal does come from the eyes.
    gated
        That times the probability, by waveform alone, that it is not brain activity.
    """

    ungated: Array
    gated: Array


def _added(parts: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def compressed(values: Array) -> Array:
    """Return nearly a signed square root, so that large blinks stay within the network's range."""
    return values / (4 + 2 * abs(values)) ** 0.5


def _one_band(number: int) -> Callable[[Sequence[Array]], Array]:
    return lambda bands: compressed(bands[number])


#: What a network may read of a signal's bands, by the names in its model file.
BAND_INPUTS: dict[str, Callable[[Sequence[Array]], Any]] = {
    **{f"band_{number}": _one_band(number) for number in range(len(CENTRES))},
    "middle_bands": lambda bands: compressed(_added(bands[1:4])),
    "all_bands": lambda bands: compressed(_added(bands)),
    "valid": lambda bands: 1,
}
DISAGREEMENTS = ("without_first", "without_second", "without_rest")
#: All that it may read. Each input is zero where the signal is not valid.
INPUTS = (*BAND_INPUTS, "lateral", *DISAGREEMENTS)
#: What it must give: a gain for each band, an offset, whether the eyes rest, and the log odds.
OUTPUTS = (*(f"gain_{number}" for number in range(len(CENTRES))), "offset", "rest", "log_odds")


def trend_basis(grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return orthonormal ``(polynomials, decimated samples)``: a constant, and one every 15 s."""
    count = min(int((grid.seconds + 25) / 15), 17, grid.length)
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, grid.length), count - 1).T
    # The polynomials are nearly orthogonal, so Cholesky is as exact as QR, and far quicker.
    whitening = np.linalg.inv(np.linalg.cholesky(legendre @ legendre.T))
    return np.asarray(whitening @ legendre, dtype, order="C")


def log_amplitude_sums(
    backend: Backend, power: Array, valid: Array, block: int, floor: float, outlier: float = 0
) -> tuple[Array, Array]:
    """Return the count of valid blocks, and the sum of their log amplitudes, as ``(..., 1)``.

    They give a geometric mean, which hardly notices blinks and needs no sorting. Blocks whose
    power is over `outlier` times that mean are then left out, unless `outlier` is 0.
    """
    xp = backend.xp
    counts = backend.block_sums(valid, block) / block
    means = backend.block_sums(power, block) / (block * (counts + 1e-3))

    def sums(counts: Array, means: Array) -> tuple[Array, Array]:
        logs = xp.log(means + (1e-4 * xp.mean(means, axis=-1, keepdims=True) + floor))
        return xp.sum(counts, axis=-1, keepdims=True), xp.sum(counts * logs, axis=-1, keepdims=True)

    count, total = sums(counts, means)
    if outlier:
        # Exclude outlier blocks from the noise floor too: one huge artifact would raise it above
        # the EEG.
        usual = means < outlier * xp.exp(total / (count + TINY))
        count, total = sums(counts * usual, means * usual)
    return count, total / 2


@rowwise
def analyse(
    backend: Backend,
    signals: Array,
    valid: Array | None,
    grid: Grid,
    inputs: tuple[str, ...],
    lateral: Array | None = None,
    disagreements: Array | None = None,
) -> Analysis:
    """Split the detrended signal into bands, in units of its level and with its larger peaks up.

    The last two arguments are those of `Place`.
    """
    xp = backend.xp
    valid = xp.ones_like(signals) if valid is None else valid
    detrended = backend.detrend(signals, trend_basis, grid)
    sums = backend.filter_bank(detrended, cumulative_filters, grid.sfreq)
    bands = [sums[0], *(upper - lower for lower, upper in itertools.pairwise(sums))]
    power = (0.25 * bands[2] ** 2 + bands[3] ** 2 + bands[4] ** 2) * valid
    count, logs = log_amplitude_sums(backend, power, valid, _LEVEL_BLOCK, TINY)
    level = xp.exp(logs / (count + 1e-9))
    peaks = (sums[3] - sums[0]) * (1 / level) * valid
    unit = xp.where(xp.sum(peaks * peaks * peaks, axis=-1, keepdims=True) < 0, -level, level)
    bands = [band * (1 / unit) for band in bands]

    def network_input(name: str) -> Array:
        if name == "lateral":
            return lateral
        if name in BAND_INPUTS:
            return BAND_INPUTS[name](bands)
        assert disagreements is not None
        taps = band_pass_taps(grid.rate, *_DISAGREEMENT_BAND)
        passed = backend.correlate(disagreements[DISAGREEMENTS.index(name)], taps)
        return compressed(passed * (1 / unit))

    features = [network_input(name) * valid for name in inputs]
    return Analysis(xp.stack(bands), unit, xp.stack(features))


def _baseline(backend: Backend, signal: Array, valid: Array, rest: Array, stride: int) -> Array:
    """Return the local mean of the signal while the eyes rest, at the network's output rate."""

    def local_mean(values: Array) -> Array:
        sums = backend.block_sums(backend.block_sums(values, stride) * rest, _BASELINE_BLOCK)
        return backend.smooth(sums / (stride * _BASELINE_BLOCK), gaussian_taps(_BASELINE_DEVIATION))

    means = local_mean(signal * valid) / (local_mean(valid) + _BASELINE_PRIOR)
    return backend.upsample(means, linear_taps, _BASELINE_BLOCK, rest.shape[-1])


def slow_level(gain: Array, offset: Array, baseline: Array) -> Array:
    """Return what is added to the first band, which holds the baseline too.

    The baseline stays. So held gaze goes, and drift does not.
    """
    return gain * (2 * offset - baseline)


def synthesise(
    backend: Backend, bands: Array, unit: Array, valid: Array | None, outputs: Array, stride: int
) -> tuple[Array, Array]:
    """Return the ungated estimate and its log odds, from a stack of the network's `OUTPUTS`."""
    *gains, offset, rest, log_odds = outputs
    gains = [sigmoid(gain) for gain in gains]
    length = bands[0].shape[-1]
    valid = backend.xp.ones_like(bands[0]) if valid is None else valid

    def upsampled(values: Array) -> Array:
        return backend.upsample(values, linear_taps, stride, length)

    baseline = _baseline(backend, _added(bands), valid, sigmoid(rest), stride)
    estimate = upsampled(slow_level(gains[0], offset, baseline))
    for gain, band in zip(gains, bands, strict=True):
        estimate = estimate + upsampled(gain) * band
    return estimate * unit, upsampled(log_odds)


@rowwise
def _activity(
    backend: Backend,
    bands: Array,
    unit: Array,
    valid: Array | None,
    outputs: Array,
    stride: int,
    calibration: Calibration,
    size_odds: float,
) -> Activity:
    ungated, log_odds = synthesise(backend, bands, unit, valid, outputs, stride)
    if size_odds:
        power = backend.correlate((ungated * (1 / unit)) ** 2, gaussian_taps(_SIZE_DEVIATION))
        log_odds = log_odds + size_odds * power / (power + _HALF_LARGE**2)
    return Activity(ungated, ungated * calibration.probability(log_odds))


def estimate_activity(
    backend: Backend,
    signals: Array,
    valid: Array | None,
    grid: Grid,
    network: Network,
    calibration: Calibration,
    place: Place = Place(),  # noqa: B008
    size_odds: float = 0.0,
) -> Activity:
    """Return the eye activity in each signal. `Model` explains `size_odds`."""
    network = network.without_inputs(place.unknown_inputs())
    bands, unit, inputs = analyse(backend, signals, valid, grid, network.inputs, *place)
    outputs = backend.run_network(network, inputs)
    return _activity(backend, bands, unit, valid, outputs, network.stride, calibration, size_odds)
