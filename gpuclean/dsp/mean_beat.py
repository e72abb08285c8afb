"""Estimates the heartbeat in the EEG: the parts of the mean beat that exceed their own error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.dsp.beats import Floats, Samples

#: A mean of fewer beats holds too much EEG.
FEWEST_BEATS = 20
_LONGEST = 0.7  # Seconds of a beat, from before its P wave to after its T wave.
_SHARE_BEFORE = 0.35
_MAPS = 4
_HOP = 0.05  # Seconds between the frames of a beat's spectrogram.
# A part is left in the EEG if its power is under so many times its squared standard error.
_SIGNIFICANT = 2.0
_SLOPE_WEIGHT = 10.0
_JUDGED_CHANNELS = 12
_BEATS_FOR_ERRORS = 64
_MOST_TRUST = 4.0  # Times the median beat's.
_DRAWN_LAGS = np.linspace(-0.24, 0.45, 139)  # Seconds.


class MeanBeat(NamedTuple):
    """The heartbeat is ``maps @ trains``: ``(channels, maps)`` and ``(maps, samples)``.

    The rows of `curves` are seconds from the beat, and the mean beat's square before and after.
    """

    maps: Floats
    trains: Floats
    curves: Floats


def _detrended(waves: Floats) -> Floats:
    ramp = np.linspace(-1, 1, waves.shape[-1])
    slopes = waves @ ramp / (ramp @ ramp)
    return np.asarray(waves - waves.mean(axis=-1, keepdims=True) - slopes[..., None] * ramp)


def _trust(signals: Floats, places: Samples) -> Floats:
    """Return weights that add up to 1, and are low for beats with blinks or muscle in them."""
    noise = np.zeros(len(places))
    for row in signals[:: -(-len(signals) // _JUDGED_CHANNELS)]:
        waves = _detrended(row[places])
        steps = np.diff(waves)
        noise += np.vecdot(waves, waves) + _SLOPE_WEIGHT * np.vecdot(steps, steps)
    trust = 1 / np.maximum(noise / (np.median(noise) or 1.0), 1 / _MOST_TRUST)
    return np.asarray(trust / trust.sum())


def _shrunk(waves: Floats, trust: Floats, sfreq: float) -> Floats:
    """Return the mean of ``(maps, beats, samples)``, less what may be the EEG's own noise."""
    from scipy import ndimage, signal

    hop = int(_HOP * sfreq)
    transform = signal.ShortTimeFFT(np.sqrt(signal.get_window("hann", 4 * hop)), hop, sfreq)
    mean = transform.stft(trust @ waves)
    every = -(-len(trust) // _BEATS_FOR_ERRORS)
    deviations = transform.stft(waves[:, ::every]) - mean[:, None]
    errors = every * trust[::every] ** 2 @ np.mean(abs(deviations) ** 2, axis=-1)
    powers = ndimage.uniform_filter1d(abs(mean) ** 2, 2)
    gains = (1 - _SIGNIFICANT * errors[..., None] / np.where(powers > 0, powers, 1)).clip(0)
    samples = waves.shape[-1]
    return np.asarray(
        transform.istft(mean * gains, k1=samples) * signal.windows.tukey(samples, 0.2)
    )


def estimate(
    signals: Floats, is_gap: NDArray[np.bool_], beats: Samples, sfreq: float
) -> MeanBeat | None:
    """Return the heartbeat in finite ``(channels, samples)``, or None if few beats are whole.

    A beat is not whole if it touches an end, or a sample that `is_gap`.
    """
    if len(beats) < FEWEST_BEATS:
        return None
    samples = signals.shape[1]
    length = min(_LONGEST * sfreq, np.median(np.diff(beats)))
    lags = np.arange(-int(_SHARE_BEFORE * length), int((1 - _SHARE_BEFORE) * length))
    places = beats[:, None] + lags
    is_inside = (places >= 0) & (places < samples)
    whole = places[is_inside.all(axis=1)]
    whole = whole[~is_gap[whole].any(axis=1)]
    if len(whole) < FEWEST_BEATS:
        return None
    trust = _trust(signals, whole)
    mean = np.zeros((len(signals), len(lags)))
    for weight, first in zip(trust, whole[:, 0], strict=True):
        mean += weight * signals[:, first : first + len(lags)]
    mean = _detrended(mean)
    maps = np.linalg.svd(np.diff(mean), full_matrices=False)[0][:, :_MAPS]
    maps[np.ptp(signals[:, whole[:, 0]], axis=1) == 0] = 0  # A flat channel stays flat.
    waves = _shrunk(_detrended((maps.T @ signals)[:, whole]), trust, sfreq)
    repeated = np.broadcast_to(waves[:, None], (len(waves), *places.shape))
    trains = [np.bincount(places[is_inside], wave[is_inside], samples) for wave in repeated]
    squares = (np.mean(each**2, axis=0) for each in (mean, mean - maps @ waves))
    curves = [_DRAWN_LAGS, *(np.interp(_DRAWN_LAGS, lags / sfreq, each) for each in squares)]
    return MeanBeat(maps, np.array(trains), np.array(curves))
