"""Divides untouched recordings into brain and eyes, for lack of a true division.

The teacher is an earlier model that learnt from simulation alone. It cleans a whole named cap
well, so its result can be the target for any view of that cap.
"""

from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, signal

import gpuclean
from gpuclean.methods.adaptive import Adaptive, model
from gpuclean.montage import eyes
from gpuclean.montage.labels import interpret_all
from training.recordings import RATE, Cap, Split

FILE = Path(__file__).with_name("teacher.npz")
_STRENGTH = 1.5  # Eye activity that the teacher leaves would be taught as brain activity.


@dataclass(frozen=True)
class WithModel(Adaptive):
    """The default method with a model other than the shipped one."""

    trained: model.Model = field(kw_only=True)

    @property
    def _model(self) -> model.Model:
        return self.trained


def band_pass(values: np.ndarray, low: float, high: float, sfreq: float) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(4, (low, high), "band", fs=sfreq, output="sos"), values)


def _without_eye_events(
    kept: np.ndarray, removed: np.ndarray, names: list[str], rng: np.random.Generator
) -> np.ndarray:
    """Replace what lies along the eyes' maps by Gaussian noise of the same spectrum.

    Blinks and glances that the teacher missed then cannot be learnt as something to keep.
    """
    geometry = eyes.geometry(tuple(interpret_all(names)), np.dtype(float))
    slow = band_pass(kept, 0.3, 8, RATE)
    taken = band_pass(removed, 1, 8, RATE)
    main = np.linalg.eigh(taken @ taken.T)[1][:, -1] if taken.any() else geometry[eyes.UP]
    maps, covariance = np.stack([main, geometry[eyes.RIGHT]], axis=1), np.cov(slow)
    filters = np.linalg.solve(covariance + 0.02 * np.diag(np.diag(covariance)), maps)
    filters = filters @ np.linalg.inv(maps.T @ filters)
    courses = filters.T @ kept
    courses -= ndimage.gaussian_filter1d(courses, 3 * RATE)  # Drift stays as it is.
    envelope = np.sqrt(ndimage.gaussian_filter1d(courses**2, 0.5 * RATE))
    spectra = fft.rfft(courses / (envelope / np.median(envelope, 1, keepdims=True)).clip(1))
    noise = fft.irfft(spectra * np.exp(2j * np.pi * rng.random(spectra.shape)), kept.shape[1])
    return kept + maps @ (noise - courses)


def split(cap: Cap, teacher: model.Model, rng: np.random.Generator) -> Split:
    """Return the teacher's division of a cap."""
    method, ratio = WithModel(_STRENGTH, trained=teacher), Fraction(RATE, round(cap.sfreq))
    parts = gpuclean.separate(cap.data, cap.sfreq, ch_names=cap.names, method=method, workers=1)
    kept, removed = (
        signal.resample_poly(x, ratio.numerator, ratio.denominator, axis=1)[:, RATE:-RATE]
        for x in (parts.cleaned - parts.cleaned.mean(axis=1, keepdims=True), parts.artifact)
    )
    kept = _without_eye_events(kept, removed, cap.names, rng)
    unit = 1.48 * np.median(abs(band_pass(kept, 0.5, 30, RATE)))
    return Split((kept / unit).astype("f4"), (removed / unit).astype("f4"), cap.names)
