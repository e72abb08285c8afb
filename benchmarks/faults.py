"""Faults to plant in sound recordings, and the usual tools against them."""

import mne
import numpy as np
import scipy.signal

from tests.helpers import as_raw, with_montage


def noise(rng, shape, low, high, sfreq):
    """Return Gaussian noise of unit size, between two frequencies."""
    hertz = np.fft.rfftfreq(shape[-1], 1 / sfreq)
    values = np.fft.irfft(
        np.fft.rfft(rng.standard_normal(shape)) * ((low <= hertz) & (hertz <= high)), shape[-1]
    )
    return values / values.std()


def spoilt_rows(row, sfreq, rng):
    """Return a channel as each kind of fault leaves it."""
    size = 1.48 * np.median(abs(band_pass(row, sfreq)))
    return {
        "flat": 0 * row,
        "hiss": row + 3 * size * noise(rng, row.shape, 10, sfreq, sfreq),
        "swings": row + 5 * size * noise(rng, row.shape, 0.3, 4, sfreq),
        "unrelated": np.roll(row, len(row) // 2),
    }


def band_pass(x, sfreq):
    return scipy.signal.sosfiltfilt(
        scipy.signal.butter(4, (1, 25), "band", fs=sfreq, output="sos"), x
    )


def notch(x, sfreq, hertz=50):
    return mne.filter.notch_filter(x, sfreq, np.arange(hertz, sfreq / 2 - 1, hertz), verbose=False)


def zapline(x, sfreq, hertz=50):
    from meegkit import dss

    return dss.dss_line(x.T, hertz, sfreq, nremove=max(1, len(x) // 8))[0].T


def _placed(x, sfreq, names):
    return with_montage(as_raw(x, sfreq, names))


def pyprep(x, sfreq, names):
    """Return what its tests of flatness, deviation, noise and correlation find."""
    from pyprep import NoisyChannels

    with mne.use_log_level("error"):
        finder = NoisyChannels(_placed(x, sfreq, names), random_state=0)
        finder.find_bad_by_deviation()
        finder.find_bad_by_hfnoise()
        finder.find_bad_by_correlation()
    return finder.get_bads()


def splines(x, sfreq, names, bad):
    raw = _placed(x, sfreq, names)
    raw.info["bads"] = [bad]
    return raw.interpolate_bads(origin=(0, 0, 0.04), verbose="error").get_data() * 1e6
