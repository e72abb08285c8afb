"""Measures one block from a `Downsampler`. Lengths are in samples at about 20 Hz."""

from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.findings.gaze import change_products
from gpuclean.findings.peaks import AROUND, Floats, Peaks, find_peaks
from gpuclean.support.medians import median, nonzero_median

# Passes about 1 to 5 Hz at that rate, and is close to a blink's own shape.
BAND_PASS = (-0.25, -0.25, 0.0, 0.0, 0.25, 0.5, 0.25, 0.0, 0.0, -0.25, -0.25)
NOISY = 4.0  # A channel's level, over that of the median channel.
_WINDOW = 96  # Samples in which a rhythm is sought.
_LONGEST_PERIOD = 32  # Samples of one cycle.


class Window(NamedTuple):
    """The window in which something shows most."""

    size: float
    item: int
    sample: int


class Rhythm(NamedTuple):
    """The energy that lies in windows which repeat, all the energy, and the clearest window."""

    periodic: float
    total: float
    hertz: float
    where: Window


class Statistics(NamedTuple):
    """Sums that add up over blocks. Those of channels are ``(channels,)``.

    Attributes
    ----------
    valid : ndarray
        Samples that hold EEG.
    taken, given : ndarray, shape (channels, channels) and (channels,)
        The products of what was removed, and the input's energy, away from blink-like peaks.
    removed, kept, whole : float
        The energy of all that was removed, of the result, and of the input.
    variances : ndarray, shape (2, channels)
        The energy about the mean of the input and of the result, with no band-pass filter.
    changes : ndarray, shape (channels, channels)
        The `gaze.change_products` of the result, or zero for rows with no names.
    """

    valid: Floats
    taken: Floats
    given: Floats
    removed: float
    kept: float
    whole: float
    variances: Floats
    changes: Floats
    most_taken: Window
    peaks: Peaks
    rhythms: tuple[Rhythm, Rhythm]  # In the artifact, and in the cleaned signal.


def _levels(waves: Floats, pooled: bool) -> Floats:
    """Return robust deviations, as ``(items or 1, channels, 1)``. Zeros do not count."""
    if pooled and len(waves) > 1:
        waves = waves.transpose(1, 0, 2).reshape(1, waves.shape[1], -1)
    return np.asarray(nonzero_median(abs(waves[..., :: 1 + waves.shape[-1] // 256])) / 0.6745)


def _inverse(values: Floats) -> Floats:
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 0))


def _windows(series: Floats) -> tuple[Floats, int]:
    length = min(_WINDOW, series.shape[1])
    hop = max(1, length // 2)
    return np.lib.stride_tricks.sliding_window_view(series, length, axis=1)[:, ::hop], hop


def _strongest(energy: Floats, first: int, hop: int) -> Window:
    item, window = np.unravel_index(energy.argmax(), energy.shape)
    return Window(float(energy.max()), int(item), first + int(window) * hop)


def _rhythm(waves: Floats, energies: Floats, first: int, rate: float) -> Rhythm:
    """Look for cycles that repeat, in the channel with the most energy."""
    windows, hop = _windows(waves[:, energies.argmax()])
    length = windows.shape[-1]
    longest = min(_LONGEST_PERIOD, length // 3)
    if longest < 4 or not energies.any():
        return Rhythm(0.0, 0.0, 0.0, Window(0.0, 0, first))
    spectra = abs(np.fft.rfft(windows, length + longest)) ** 2
    alike = np.fft.irfft(spectra, length + longest)[..., : longest + 1]
    energy = alike[..., 0]
    alike = alike / (1 - np.arange(longest + 1) / length) * _inverse(energy)[..., None]
    repeats = (alike * (np.minimum.accumulate(alike, axis=-1) < 0)).max(axis=-1) > 0.78
    where = _strongest(energy * repeats, first, hop)
    cycles = spectra[where.item, (where.sample - first) // hop].argmax()
    hertz = float(cycles * rate / (length + longest))
    return Rhythm(float((energy * repeats).sum()), float(energy.sum()), hertz, where)


@np.errstate(invalid="ignore", over="ignore")
def _variances(raw: Floats, removed: Floats, valid: Floats, unit: Floats) -> Floats:
    both = np.where(valid, np.array([raw, raw - removed], float) * unit, 0)
    both -= both.sum(axis=-1, keepdims=True) / valid.sum(axis=-1, keepdims=True).clip(1)
    both *= valid
    return np.asarray(np.nan_to_num(np.vecdot(both, both).sum(axis=1), posinf=0))


def measure_block(
    backend: Backend, raw: Floats, removed: Floats, first: int, rate: float, named: bool
) -> Statistics:
    """Measure ``(items, channels, samples)``, which start at sample `first`."""
    with np.errstate(invalid="ignore", over="ignore"):
        before = backend.correlate(raw, BAND_PASS)
        taken = backend.correlate(removed, BAND_PASS)
        # Rounding leaves a flat channel with an offset not quite at zero.
        valid = abs(before) > 4 * np.finfo(raw.dtype).eps * abs(raw)
    valid &= np.isfinite(before)
    count = np.full(raw.shape[1], len(raw) * raw.shape[2])
    if not valid.all():
        dead = np.unravel_index(np.flatnonzero(~valid), valid.shape)
        before[dead] = 0
        taken[dead] = 0
        count -= np.bincount(dead[1], minlength=len(count))
    levels = _levels(before, named)
    # Rows with no names have a unit each. Squares must stay finite, whatever the unit.
    unit = _inverse(levels if not named else median(levels, axis=1))
    with np.errstate(over="ignore"):
        for waves in (before, taken):
            np.multiply(waves, unit, out=waves).clip(-1e6, 1e6, out=waves)
    after = before - taken
    kept = _levels(after, named)
    noisy = (kept > NOISY * median(kept, axis=1)) & (raw.shape[1] >= 4)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        peaks = find_peaks(raw, before, after, _inverse(levels * unit) * ~noisy)

    calm = np.ones((len(raw), 1, raw.shape[2]), raw.dtype)
    blinks = peaks.blink_like()
    near = peaks.sample[blinks, None] + np.arange(-AROUND, AROUND + 1)
    calm[peaks.item[blinks, None], 0, near.clip(0, raw.shape[2] - 1)] = 0
    counted = calm[..., ::2] * ~noisy if noisy.any() else calm[..., ::2].copy()

    def away_from_blinks(waves: Floats) -> Floats:
        return (waves[..., ::2] * counted).transpose(1, 0, 2).reshape(raw.shape[1], -1)

    given = away_from_blinks(before)
    beside = away_from_blinks(taken)
    energies = [np.vecdot(waves, waves).sum(axis=0) for waves in (taken, after)]
    windows, hop = _windows(taken[:, np.vecdot(beside, beside).argmax()] * calm[:, 0])
    return Statistics(
        count,
        (beside @ beside.T).astype(float),
        np.vecdot(given, given).astype(float),
        float(energies[0].sum()),
        float(energies[1].sum()),
        float(np.vdot(before, before)),
        _variances(raw[..., ::4], removed[..., ::4], valid[..., ::4], unit),
        change_products(raw, removed, unit, valid & ~noisy) if named else np.zeros((1, 1)),
        _strongest(np.vecdot(windows, windows), first, hop),
        peaks._replace(sample=peaks.sample + first),
        (_rhythm(taken, energies[0], first, rate), _rhythm(after, energies[1], first, rate)),
    )
