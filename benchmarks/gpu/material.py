"""The simulated signals of a GPU's first run, and how results are compared."""

import functools

import numpy as np

import gpuclean
from gpuclean import simulate
from gpuclean.backends.containers import to_host

RATE = 256.0
#: The relative error that rounding in float32 may cause, after the inverses of a fit.
TOLERANCE = 1e-3


def agreement(found, expected, tolerance=TOLERANCE):
    """Return the relative error as text, or raise AssertionError if it is too large."""
    found = to_host(found)
    expected = to_host(expected)
    if found.shape != expected.shape:
        raise AssertionError(f"the shape is {found.shape}, and not {expected.shape}")
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    if not error <= tolerance:
        raise AssertionError(f"the relative error is {error:.1e}, which is over {tolerance:g}")
    return f"Relative error {error:.0e}"


class Material:
    """Float32 EEG. For the mock, which runs kernels slowly, there is very little."""

    def __init__(self, is_mock):
        self.is_mock = is_mock
        self.names = ["Fp1", "Fp2", "F7", "F8", "Cz", "O1"] if is_mock else simulate.MONTAGE_64
        self.repeats = 2 if is_mock else 200

    def _simulated(self, seconds):
        made = simulate.recording(seconds, RATE, ch_names=self.names, blinks_per_minute=20)
        return made.data.astype("f4")

    @functools.cached_property
    def long(self):
        """Ten minutes."""
        return self._simulated(16 if self.is_mock else 600)

    @functools.cached_property
    def short(self):
        """Half a minute."""
        return self._simulated(8 if self.is_mock else 32)

    @functools.cached_property
    def trials(self):
        """``(trials, channels, 1024)``."""
        signals = self._simulated(16 if self.is_mock else 256)
        return signals.reshape(len(signals), -1, 1024).swapaxes(0, 1).copy()

    @functools.cached_property
    def cleaner(self):
        """A `Cleaner` that was fitted on the CPU."""
        cleaner = gpuclean.Cleaner(RATE, ch_names=self.names, backend="numpy").fit(self.trials)
        return cleaner.set_params(backend="auto")

    def clean(self, signals, **options):
        return gpuclean.clean(signals, **{"sfreq": RATE, "ch_names": self.names} | options)
