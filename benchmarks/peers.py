"""What a careful user would write without gpuclean: batched, with tables built once."""

import functools

import numpy as np
import pywt
import scipy.fft
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from gpuclean.benchmarking.peers import butterworth


@functools.cache
def _windows(length, first, stop, dtype):
    shifts = np.fft.fftfreq(length, 1 / length)
    rows = np.arange(first, stop)[:, None]
    windows = np.exp(-2 * (np.pi * shifts / np.maximum(rows, 1e-9)) ** 2)
    return np.where(windows > np.finfo(dtype).eps / 2, windows, 0).astype(dtype)  # No denormals.


def _rows(spectra, first, stop, out=None):
    length = spectra.shape[-1]
    shifted = sliding_window_view(np.tile(spectra, 2), length, axis=-1)[:, first:stop]
    product = np.multiply(shifted, _windows(length, first, stop, spectra.real.dtype), out=out)
    return scipy.fft.ifft(product, overwrite_x=True, norm="forward")


def scipy_transform(x):
    """Return the whole S-transform, computed in place, a signal at a time to stay in cache."""
    spectra = scipy.fft.fft(x, norm="forward")
    rows = x.shape[1] // 2 + 1
    out = np.empty((len(x), rows, x.shape[1]), spectra.dtype)
    for index in range(len(x)):
        _rows(spectra[index, None], 0, rows, out[index, None])
    return out


def scipy_published(x, sfreq, chunk=2):
    """Return the published cleaning of each row: only the band's rows, in cache-sized chunks."""
    length = x.shape[1]
    spectra = scipy.fft.fft(x, norm="forward")
    first = int(np.ceil(0.5 * length / sfreq))
    stop = int(16 * length / sfreq) + 1
    halves = spectra[:, : length // 2 + 1].copy()
    for at in range(0, len(x), chunk):
        s = _rows(spectra[at : at + chunk], first, stop)
        size = np.abs(s)
        limit = size.mean((1, 2), keepdims=True) + 2 * size.std((1, 2), keepdims=True)
        halves[at : at + chunk, first:stop] -= 0.6 / length * s.sum(-1, where=size > limit)
    return scipy.fft.irfft(halves, length, norm="forward")


def mne_ica(x, sfreq, names):
    """Fit Picard at 1 Hz, and remove the best match above r = 0.7 for each frontal derivation."""
    import mne

    with mne.use_log_level("error"):
        raw = mne.io.RawArray(x * 1e-6, mne.create_info(list(names), sfreq, "eeg"))
        passed = raw.copy().filter(1, None)
        ica = mne.preprocessing.ICA(min(30, len(x)), method="picard", random_state=0).fit(passed)
        sources = butterworth(ica.get_sources(passed).get_data(), sfreq, 10, "lowpass")
        row = dict(zip((name.strip(".") for name in names), passed.get_data(), strict=True))
        for lead in (row["Fp1"] + row["Fp2"], row["F7"] - row["F8"]):
            match = np.abs(np.corrcoef(butterworth(lead, sfreq, 10, "lowpass"), sources)[0, 1:])
            if match.max() > 0.7:
                ica.exclude.append(int(match.argmax()))
        return ica.apply(raw).get_data() * 1e6


def _over_rows(statistic, values):
    return statistic(values, axis=-1, keepdims=True)


def pywt_dwt(x):
    bands = pywt.wavedec(x, "sym3", level=8)
    for band in bands[1:]:
        size = np.abs(band)
        band[size > _over_rows(np.mean, size) + 2 * _over_rows(np.std, size)] *= 0.4
    return pywt.waverec(bands, "sym3")[:, : x.shape[1]]


def pywt_zones(x):
    bands = pywt.swt(x, "sym3", 9, trim_approx=True)
    for band in bands[1:]:
        size = np.abs(band)
        three = np.stack([np.roll(size, 1, -1), size, np.roll(size, -1, -1)])
        spikes = (size > three[0]) & (size > three[2])
        variation = three.std(0) / three.mean(0)
        zones = spikes & (variation >= 0.25 * variation.mean(-1, keepdims=True, where=spikes))
        mean = np.mean(three, (0, 2), where=zones)[:, None]
        spread = np.std(three, (0, 2), where=zones)[:, None]
        band[size > 2 * (mean + spread)] *= -0.7
    return pywt.iswt(bands, "sym3")


def pywt_tuned(x):
    bands = pywt.swt(x - _over_rows(np.mean, x), "haar", 5, trim_approx=True)
    for band in bands:
        band *= np.abs(band) > _over_rows(np.std, band) * np.sqrt(2 * np.log(x.shape[1]))
    return x - pywt.iswt(bands, "haar")


def pywt_cycle_spin(x):
    approximation, *details = pywt.swt(x, "sym8", 5, trim_approx=True)
    limit = _over_rows(np.median, np.abs(details[-1])) / 0.6745 * np.sqrt(2 * np.log(x.shape[1]))
    return pywt.iswt([approximation, *(d - d.clip(-limit, limit) for d in details)], "sym8")
