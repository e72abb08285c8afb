"""Divides untouched recordings into brain and eyes, for lack of a true division.

The teacher has a whole named cap, a known reference and as much time as it needs, so its result
can be the target for any view of that cap. It finds blinks with an earlier revision's estimator,
and glances by independent component analysis. It shares no search with the method that it teaches.
"""

import functools
import warnings
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from picard import picard
from scipy import fft, ndimage, signal

from gpuclean.backends import network_file, selection
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive.estimator import estimate_activity
from gpuclean.methods.adaptive.model import Calibration
from gpuclean.montage import eyes
from gpuclean.montage.labels import interpret, interpret_all
from gpuclean.transforms.bands import Grid
from training.recordings import HEADBAND, RATE, Cap, Split

FILE = Path(__file__).with_name("teacher.npz")

_BLINK_ROUNDS = 3
_BLINK_DECAY = 0.3  # Seconds.
#: Eye activity that the teacher left would be taught as brain activity, so the odds are raised.
_BLINK_CALIBRATION = Calibration(2.0, 4.0, 0.05)
_MOST_COMPONENTS = 24
#: An independent component holds glances if its map has this cosine with their field.
_LEAST_GLANCE_COSINE = 0.8
#: Below `_THETA` hertz, the power of waking EEG rises about as this power of the frequency. With
#: the electrodes' own drift it rises more steeply.
_BRAIN_SLOPE = -1.3
_ELECTRODE_SLOPE = -1.8
_THETA = (4.0, 8.0)


class Component(NamedTuple):
    """A scalp map of ``(channels,)``, and its time course of ``(samples,)``."""

    scalp_map: np.ndarray
    course: np.ndarray

    @property
    def signals(self) -> np.ndarray:
        return np.outer(self.scalp_map, self.course)


@functools.cache
def networks() -> Mapping[str, Network]:
    """Return the earlier "estimator" and "live" networks, from which training also starts."""
    return network_file.load(FILE).networks


def band_pass(values: np.ndarray, low: float, high: float, sfreq: float) -> np.ndarray:
    sections = signal.butter(4, (low, high), "band", fs=sfreq, output="sos")
    return signal.sosfiltfilt(sections, values)


def _fields(names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields of a blink and of a glance, against the recording's reference."""
    channels = (*interpret_all(names), interpret("Fpz"))
    geometry = eyes.geometry(channels, np.dtype(float))
    blink = geometry[eyes.UP, :-1]
    if names == HEADBAND:
        blink = blink - geometry[eyes.UP, -1]
    return blink, geometry[eyes.RIGHT, :-1]


def _beamformer(covariance: np.ndarray, scalp_map: np.ndarray) -> np.ndarray:
    """Return the spatial filter that passes a map whole, and the least of a covariance."""
    loaded = covariance + 0.02 * np.diag(np.diag(covariance))
    weights = np.linalg.solve(loaded, scalp_map)
    return weights / (weights @ scalp_map)


def _eye_activity(course: np.ndarray) -> np.ndarray:
    """Return what the estimator takes for eye activity in a time course at `RATE`."""
    decimated = signal.resample_poly(course, 1, 2, padtype="line")
    scale = decimated.std()
    activity = estimate_activity(
        selection.create("numpy", 1),
        decimated[None, None] / scale,
        None,
        Grid(len(decimated), RATE / 2),
        networks()["estimator"],
        _BLINK_CALIBRATION,
    )
    return scale * signal.resample_poly(activity.gated[0, 0], 2, 1)[: len(course)]


def _blinks(data: np.ndarray, field: np.ndarray, is_headband: bool) -> Component:
    """Return the blinks, by turns of spatial filtering and regression that start from a field."""
    slow = band_pass(data, 1, 8, RATE)
    weights = field if is_headband else field - field.mean()
    weights = weights / (weights @ field)
    for _ in range(_BLINK_ROUNDS):
        course = _eye_activity(weights @ data)
        slow_course = band_pass(course, 1, 8, RATE)
        # Someone who hardly blinks keeps the field as a map.
        prior = 0.02 * np.sum((weights @ slow - slow_course) ** 2)
        scalp_map = (slow @ slow_course + prior * field) / (slow_course @ slow_course + prior)
        weights = _beamformer(np.cov(slow - np.outer(scalp_map, slow_course)), scalp_map)
    return Component(scalp_map, course)


def _locked_to_blinks(data: np.ndarray, course: np.ndarray) -> np.ndarray:
    """Return all that follows the blinks' time course in ``(channels, samples)``.

    A blink has more than one map: the lids and the eyes move at different times, each electrode
    lets a slow wave decay at its own rate, and an amplifier may clip the largest channels.
    """
    decay = np.exp(-1 / (_BLINK_DECAY * RATE))
    half_peak = np.quantile(abs(course), 0.995) / 2
    courses = np.array(
        [
            course,
            np.gradient(ndimage.gaussian_filter1d(course, 0.03 * RATE)),
            signal.lfilter([1 - decay], [1, -decay], course),
            (course - half_peak).clip(0),
            (course + half_peak).clip(max=0),
        ]
    )
    passed = band_pass(courses, 0.5, 8, RATE)
    normal = passed @ passed.T
    ridge = np.diag(0.003 * normal.diagonal() + 1e-9 * normal[0, 0] + 1e-30)
    maps = np.linalg.solve(normal + ridge, passed @ band_pass(data, 0.5, 8, RATE).T)
    return maps.T @ courses


def _glance_component(data: np.ndarray, field: np.ndarray) -> Component | None:
    """Return the independent component with the map of a glance, if there is one."""
    passed = band_pass(data, 0.5, 15, RATE)
    count = min(len(data), _MOST_COMPONENTS)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        whitening, rotation, courses = picard(
            passed, n_components=count, ortho=False, max_iter=80, tol=1e-3, random_state=0
        )
    maps = passed @ courses.T / np.vecdot(courses, courses)
    centred = maps - maps.mean(axis=0)
    cosines = abs(field @ centred) / np.linalg.norm(centred, axis=0) / np.linalg.norm(field)
    best = cosines.argmax()
    if cosines[best] < _LEAST_GLANCE_COSINE:
        return None
    return Component(maps[:, best], (rotation @ whitening)[best] @ data)


def _brain_share(course: np.ndarray, slope: float) -> np.ndarray:
    """Return the share of the power at each frequency that the brain could account for."""
    freqs = fft.rfftfreq(len(course), 1 / RATE)
    coarse_freqs, power = signal.welch(course, RATE, nperseg=4 * RATE)
    theta_power = power[(coarse_freqs > _THETA[0]) & (coarse_freqs < _THETA[1])].mean()
    allowed = theta_power * (coarse_freqs.clip(0.25, _THETA[0]) / np.mean(_THETA)) ** slope
    share = np.where(coarse_freqs < _THETA[0], allowed / power, 1).clip(0, 1)
    return np.interp(freqs, coarse_freqs, share)


def _filtered(course: np.ndarray, gains: np.ndarray) -> np.ndarray:
    return fft.irfft(fft.rfft(course) * gains, len(course))


def _without_events(course: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return Gaussian noise with the spectrum that a time course has between its events."""
    drift = ndimage.gaussian_filter1d(course, 3 * RATE)
    quick = course - drift
    envelope = np.sqrt(ndimage.gaussian_filter1d(quick**2, 0.5 * RATE))
    levelled = quick / (envelope / np.median(envelope)).clip(1)
    phases = np.exp(2j * np.pi * rng.random(len(course) // 2 + 1))
    return drift + _filtered(levelled, phases)


def _seen_along(data: np.ndarray, field: np.ndarray) -> Component:
    """Return all that shows along a field, with the map that regression gives it.

    The filter is fixed: a beamformer would cancel the eyes if their map differs from the field.
    """
    weights = field * abs(field)
    weights = weights - weights.mean() * (len(field) > len(HEADBAND))
    passed = band_pass(data, 0.3, 8, RATE)
    passed_course = weights @ passed
    return Component(passed @ passed_course / (passed_course @ passed_course), weights @ data)


def _as_brain(
    data: np.ndarray, component: Component, rng: np.random.Generator, slope: float = -np.inf
) -> np.ndarray:
    """Replace a component by noise, so that missed eye activity is not learnt as the brain's.

    The noise has no events, and a spectrum that rises no more steeply than this `slope`.
    """
    gains = np.sqrt(_brain_share(component.course, slope))
    noise = _without_events(_filtered(component.course, gains), rng)
    return data + np.outer(component.scalp_map, noise - component.course)


def split(cap: Cap, rng: np.random.Generator) -> Split:
    """Return the teacher's division of a cap."""
    ratio = Fraction(RATE, round(cap.sfreq))
    centred = cap.data - cap.data.mean(axis=1, keepdims=True)
    data = signal.resample_poly(centred, ratio.numerator, ratio.denominator, axis=1)
    data = data[:, RATE:-RATE]
    blink_field, glance_field = _fields(cap.names)

    blinks = _blinks(data, blink_field, cap.names == HEADBAND)
    removed = blinks.signals + _locked_to_blinks(data - blinks.signals, blinks.course)
    kept = data - removed

    glances = _glance_component(kept, glance_field)
    if glances is not None:
        gaze = _filtered(glances.course, 1 - _brain_share(glances.course, _BRAIN_SLOPE))
        gaze -= ndimage.gaussian_filter1d(gaze, 5 * RATE)
        removed = removed + np.outer(glances.scalp_map, gaze)
        kept = _as_brain(kept, glances, rng, _BRAIN_SLOPE)
    kept = _as_brain(kept, _seen_along(kept, glance_field), rng, _ELECTRODE_SLOPE)
    kept = _as_brain(kept, _seen_along(kept, blink_field), rng)

    background = 1.48 * np.median(abs(band_pass(kept, 0.5, 30, RATE)))
    return Split((kept / background).astype("f4"), (removed / background).astype("f4"), cap.names)
