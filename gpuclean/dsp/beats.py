"""Finds the heart's beats, in an ECG or in the EEG itself. It works on the host."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Samples = NDArray[np.intp]

#: On fewer channels, a scalp map cannot tell the heart from periodic discharges.
FEWEST_CHANNELS = 12
_QRS_BAND = 10.0, 35.0  # Hertz.
_QRS_REACH = 0.06  # Seconds to each side of a beat.
_REFRACTORY = 0.35  # Seconds.
_INTERVALS = 0.4, 1.7  # Seconds.
_EVEN = 0.12  # The most by which an interval of an even pulse differs from the last.
_LEAST_EVENNESS = 0.5
_ONE_INTERVAL = 1.25  # Times the usual one, at most.
_COMPONENTS = 16
_SEARCHES = 8
_CANDIDATES = 3
_REFINEMENTS = 4
_FEWEST_TO_REFINE = 10
_CLOCK_JITTER = 0.006  # Seconds. A heart's intervals change by more.
_MOST_KURTOSIS = 5.0  # Of the heart's map, which is a far field. A brain's maps are more peaked.
_TINY = 1e-30
_NONE = np.empty(0, np.intp)


class _Pulse(NamedTuple):
    """The peaks of a trace, and the share of the trace that they fill at even intervals."""

    evenness: float
    beats: Samples


def _pulse(trace: Floats, sfreq: float) -> _Pulse:
    from scipy import signal

    height = max(0.5 * np.quantile(trace, 0.993), 4 * np.median(abs(trace[::3])))
    beats, _ = signal.find_peaks(trace, height=height, distance=_REFRACTORY * sfreq)
    reach = _QRS_REACH * sfreq + 1
    beats = beats[(beats > reach) & (beats < len(trace) - reach)]
    intervals = np.diff(beats) / sfreq
    later = intervals[1:]
    is_even = abs(np.diff(intervals)) < _EVEN * later
    is_even &= (later > _INTERVALS[0]) & (later < _INTERVALS[1])
    return _Pulse(float(later[is_even].sum() * sfreq / len(trace)), beats)


def _qrs_band(signals: Floats, sfreq: float) -> Floats:
    """Return the band in float32, at a size near 1."""
    from scipy import signal

    low, high = _QRS_BAND
    sections = signal.butter(4, (low, min(high, 0.45 * sfreq)), "band", fs=sfreq, output="sos")
    band = signal.sosfiltfilt(sections, signals - signals[:, :1])
    return np.asarray(band / (abs(band).mean() or 1.0), "f4")


def _mean_qrs(signals: Floats, beats: Samples, sfreq: float) -> Floats:
    reach = int(_QRS_REACH * sfreq)
    return np.asarray(signals[:, beats[:, None] + np.arange(-reach, reach + 1)].mean(axis=1))


def _whitened(signals: Floats) -> Floats:
    """Return the strongest principal components, each of unit variance."""
    variances, vectors = np.linalg.eigh((signals @ signals.T).astype(float) / signals.shape[1])
    filters = (vectors / np.sqrt(variances.clip(0) + 1e-6 * variances[-1] + _TINY)).T
    return np.asarray(filters[-_COMPONENTS:].astype("f4") @ signals)


def _refined(pulse: _Pulse, components: Floats, sfreq: float) -> _Pulse:
    """Return the pulse after a few rounds of a filter that is matched to its mean beat."""
    for _ in range(_REFINEMENTS):
        if len(pulse.beats) <= _FEWEST_TO_REFINE:
            break
        mean = _mean_qrs(components, pulse.beats, sfreq)
        maps, sizes, waves = np.linalg.svd(mean, full_matrices=False)
        matched = zip(maps.T[:2] @ components, sizes[:2, None] * waves[:2], strict=True)
        earlier = pulse.beats
        pulse = _pulse(np.sum([np.correlate(*pair, "same") for pair in matched], axis=0), sfreq)
        if np.array_equal(earlier, pulse.beats):
            break
    return pulse


def _without_extras(beats: Samples) -> Samples:
    """Drop each peak that splits one interval in two. A beat taken there would leave a spike."""
    while len(beats) > 2:
        spans = beats[2:] - beats[:-2]
        if spans.min() > _ONE_INTERVAL * np.median(np.diff(beats)):
            break
        beats = np.delete(beats, 1 + spans.argmin())
    return beats


def _best_beats(traces: Floats, components: Floats, sfreq: float) -> Samples:
    pulses = sorted((_pulse(trace, sfreq) for trace in traces), key=lambda pulse: -pulse.evenness)
    refined = (_refined(pulse, components, sfreq) for pulse in pulses[:_CANDIDATES])
    best = max(refined, key=lambda pulse: pulse.evenness)
    return _without_extras(best.beats) if best.evenness >= _LEAST_EVENNESS else _NONE


def in_ecg(lead: Floats, sfreq: float) -> Samples:
    """Return the beats of a finite ``(samples,)`` of either sign, or none if it is not sound."""
    band = _qrs_band(lead[None], sfreq)
    return _best_beats(np.concatenate([band, -band]), band, sfreq)


def in_eeg(signals: Floats, sfreq: float) -> Samples:
    """Return the beats in finite ``(channels, samples)``, or none if they are not plain."""
    from scipy import ndimage

    band = _qrs_band(signals, sfreq)
    loudness = ndimage.uniform_filter1d(np.mean(band**2, axis=0), int(sfreq / 4))
    # Bursts of muscle would otherwise be the most peaked sources.
    components = _whitened(band / np.maximum(loudness, 2 * np.median(loudness) + 1e-12) ** 0.75)
    axes = np.eye(len(components), dtype="f4")
    filters = np.concatenate([axes, -axes])
    for _ in range(_SEARCHES):  # Each filter climbs towards a source with peaks of one sign.
        peaks = (filters @ components).clip(0, 6)
        filters = (peaks * peaks * peaks) @ components.T
        filters /= np.linalg.norm(filters, axis=1, keepdims=True) + _TINY
    beats = _best_beats(filters @ components, components, sfreq)
    if not len(beats):
        return beats
    is_clocked = np.quantile(abs(np.diff(beats, 2)), 0.75) <= max(1, _CLOCK_JITTER * sfreq)
    mean = _mean_qrs(band, beats, sfreq)
    scalp_map = np.linalg.svd(mean - mean.mean(axis=0), full_matrices=False)[0][:, 0]
    is_focal = len(scalp_map) * np.sum(scalp_map**4) >= _MOST_KURTOSIS
    return _NONE if is_clocked or is_focal else beats
