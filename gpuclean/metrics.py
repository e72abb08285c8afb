"""Measures of how well a signal was cleaned.

Each takes arrays shaped ``(..., samples)`` and gives one NumPy value for each row. An array
may be repeated to fit another, but ``(N, 1, T)`` against ``(N, T)`` is an error.

`clean` is the true signal, `contaminated` the input, and `cleaned` the output.
Tensors and GPU arrays are copied to the host. A ratio over zero is infinite or NaN.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gpuclean.backends import inputs
from gpuclean.backends.containers import Array, to_host

__all__ = [
    "BANDS",
    "band_power",
    "band_power_kept",
    "correlation",
    "correlation_by_frequency",
    "cross_correlation",
    "input_to_removed_db",
    "mse",
    "nmse",
    "power_spectrum",
    "prd",
    "rms_ratio_db",
    "rrmse",
    "rrmse_spectral",
    "sar",
    "snr",
    "snr_improvement",
]

Values = NDArray[np.float64]

#: The usual EEG bands in hertz, from the lower edge up to but not including the upper.
BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 80.0),
}


def _rows(*arrays: Array) -> list[Values]:
    rows = [to_host(inputs.signal_array(array)).astype(float, copy=False) for array in arrays]
    shapes = [array.shape for array in rows]
    if len({shape[-1] for shape in shapes}) > 1 or shapes[0][-1] == 0:
        raise ValueError(f"the signals need the same number of samples, at least 1, got {shapes}")
    together = np.broadcast_arrays(*rows)
    if together[0].size > max(map(np.size, rows)):
        raise ValueError(
            f"the shapes {shapes} would pair every signal with every other; give them one shape"
        )
    return list(together)


def _power(values: Values) -> Values:
    return np.asarray(np.mean(values**2, axis=-1))


def _centred(values: Values) -> Values:
    return np.asarray(values - values.mean(axis=-1, keepdims=True))


def _ratio(top: Any, bottom: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return top / bottom


def _decibels(top: Values, bottom: Values) -> Values:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(_ratio(_power(top), _power(bottom))))


def mse(clean: Array, cleaned: Array) -> Values:
    """Return the mean squared error, ``mean((cleaned - clean)^2)``, in the unit squared."""
    truth, result = _rows(clean, cleaned)
    return _power(result - truth)


def nmse(clean: Array, cleaned: Array) -> Values:
    """Return the normalised mean squared error, ``mse / mean(clean^2)``."""
    truth, result = _rows(clean, cleaned)
    return np.asarray(_ratio(_power(result - truth), _power(truth)))


def rrmse(clean: Array, cleaned: Array) -> Values:
    """Return the relative RMS error, ``rms(cleaned - clean) / rms(clean)``."""
    return np.sqrt(nmse(clean, cleaned))


def prd(clean: Array, cleaned: Array) -> Values:
    """Return the percentage root-mean-square difference, ``100 * rrmse``."""
    return 100 * rrmse(clean, cleaned)


def snr(clean: Array, cleaned: Array) -> Values:
    """Return the signal-to-noise ratio, ``20 log10(rms(clean) / rms(cleaned - clean))``, in dB."""
    truth, result = _rows(clean, cleaned)
    return _decibels(truth, result - truth)


def snr_improvement(clean: Array, cleaned: Array, contaminated: Array) -> Values:
    """Return how far the error fell, ``snr(clean, cleaned) - snr(clean, contaminated)``, in dB."""
    truth, result, given = _rows(clean, cleaned, contaminated)
    return _decibels(given - truth, result - truth)


def sar(clean: Array, cleaned: Array) -> Values:
    """Return the signal-to-artifact ratio, ``20 log10(std(clean) / std(cleaned - clean))``, in dB.

    It is `snr` with offsets ignored.
    """
    return snr(*map(_centred, _rows(clean, cleaned)))


def rms_ratio_db(clean: Array, contaminated: Array) -> Values:
    """Return EEGdenoiseNet's "dB", ``10 log10(rms(clean) / rms(artifact))``: half of `snr`."""
    return snr(clean, contaminated) / 2


def input_to_removed_db(contaminated: Array, cleaned: Array) -> Values:
    """Return ``20 log10(|contaminated| / |contaminated - cleaned|)``.

    The S-transform paper calls this SNR. Doing nothing scores infinity, so never rank by it.
    """
    return snr(contaminated, cleaned)


def correlation(first: Array, second: Array) -> Values:
    """Return Pearson's correlation."""
    a, b = map(_centred, _rows(first, second))
    return np.asarray(_ratio(np.mean(a * b, axis=-1), np.sqrt(_power(a) * _power(b))))


def cross_correlation(first: Array, second: Array, sfreq: float = 1.0) -> tuple[Values, Values]:
    """Return the lags in seconds, and the correlation at each, ``(..., 2 * samples - 1)``.

    At lag zero it is `correlation`. It peaks at a positive lag if `first` comes after `second`.
    """
    a, b = map(_centred, _rows(first, second))
    samples = a.shape[-1]
    lags = np.arange(1 - samples, samples)
    products = np.fft.irfft(np.fft.rfft(a, 2 * samples) * np.fft.rfft(b, 2 * samples).conj())
    scale = samples * np.sqrt(_power(a) * _power(b))[..., None]
    return lags / inputs.sampling_rate(sfreq), _ratio(products[..., lags], scale)


def _cross_spectrum(a: Values, b: Values, sfreq: float) -> tuple[Values, Values]:
    """Return the real part of ``scipy.signal.csd``, which would take a second to import."""
    rate = inputs.sampling_rate(sfreq)
    size = min(a.shape[-1], max(2, round(2 * rate)))
    window = np.hanning(size + 1)[:-1] if size > 1 else np.ones(1)
    segments = (sliding_window_view(x, size, -1)[..., :: size - size // 2, :] for x in (a, b))
    first, second = (np.fft.rfft(_centred(each) * window) for each in segments)
    density = (first.conj() * second).real.mean(axis=-2) / (rate * window @ window)
    density[..., 1 : (size + 1) // 2] *= 2
    return np.fft.rfftfreq(size, 1 / rate).astype(float), density


def power_spectrum(signal: Array, sfreq: float) -> tuple[Values, Values]:
    """Return frequencies in hertz, and the density ``(..., frequencies)`` in unit^2 per hertz.

    This is Welch's estimate, from Hann windows of 2 s that overlap by half.
    """
    (values,) = _rows(signal)
    return _cross_spectrum(values, values, sfreq)


def correlation_by_frequency(first: Array, second: Array, sfreq: float) -> tuple[Values, Values]:
    """Return frequencies in hertz, and ``Re(Pab) / sqrt(Paa Pbb)`` at each, from -1 to 1."""
    a, b = _rows(first, second)
    freqs, shared = _cross_spectrum(a, b, sfreq)
    return freqs, _ratio(shared, np.sqrt(power_spectrum(a, sfreq)[1] * power_spectrum(b, sfreq)[1]))


def rrmse_spectral(clean: Array, cleaned: Array, sfreq: float) -> Values:
    """Return `rrmse` between the two `power_spectrum` densities."""
    return rrmse(*(power_spectrum(values, sfreq)[1] for values in _rows(clean, cleaned)))


def band_power(signal: Array, sfreq: float, band: str | tuple[float, float]) -> Values:
    """Return the `power_spectrum` summed over a band: a name in `BANDS`, or edges in hertz."""
    if isinstance(band, str) and band not in BANDS:
        raise ValueError(f"band must be one of {', '.join(BANDS)}, or (low, high), got {band!r}")
    low, high = BANDS[band] if isinstance(band, str) else band
    freqs, density = power_spectrum(signal, sfreq)
    spacing = freqs[1] if len(freqs) > 1 else 0.0
    return np.asarray(density[..., (freqs >= low) & (freqs < high)].sum(axis=-1) * spacing)


def band_power_kept(
    reference: Array, cleaned: Array, sfreq: float, band: str | tuple[float, float]
) -> Values:
    """Return the `band_power` of `cleaned` over that of `reference`. 1 is all of it."""
    before, after = _rows(reference, cleaned)
    return np.asarray(_ratio(band_power(after, sfreq, band), band_power(before, sfreq, band)))
