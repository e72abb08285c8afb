"""Slow, literal versions of the papers' formulas. Nothing here imports gpuclean."""

import numpy as np
import pywt


def s_transform(x, rows, gamma=1.0):
    n_samples = len(x)
    spectrum = np.fft.fft(x) / n_samples
    m = np.arange(-(n_samples // 2), (n_samples + 1) // 2)
    waves = np.exp(2j * np.pi * (np.outer(m, np.arange(n_samples)) % n_samples) / n_samples)
    out = np.empty((len(rows), n_samples), complex)
    for index, n in enumerate(rows):
        if n == 0:
            out[index] = x.mean()
        else:
            window = np.exp(-2 * np.pi**2 * gamma**2 * m**2 / n**2)
            out[index] = (spectrum[(m + n) % n_samples] * window) @ waves
    return out


def s_cleaning(x, sfreq, factor=0.4, band=(0.5, 16.0), deviations=2.0):
    rows = [n for n in range(len(x) // 2 + 1) if band[0] <= n * sfreq / len(x) <= band[1]]
    s = s_transform(x, rows)
    s[abs(s) > abs(s).mean() + deviations * abs(s).std()] *= factor
    spectrum = np.fft.fft(x) / len(x)
    for n, row in zip(rows, s, strict=True):
        spectrum[n], spectrum[-n] = row.mean(), row.mean().conjugate()
    return np.fft.ifft(spectrum * len(x)).real


def dwt(x, levels=8, rule="mean+std"):
    bands = pywt.wavedec(x, "sym3", "symmetric", levels)
    for band in bands[1:]:
        limit = abs(band).mean() + 2 * abs(band).std() if rule == "mean+std" else 1.5 * band.std()
        band[abs(band) > limit] *= 0.4
    return pywt.waverec(bands, "sym3", "symmetric")[: len(x)]


def swt_zones(x, levels=8):
    bands = pywt.swt(x, "sym3", levels, trim_approx=True)
    for band in bands[1:]:
        sizes = abs(band)
        triples = [sizes[[i - 1, i, (i + 1) % len(x)]] for i in range(len(x))]
        spikes = [three for three in triples if three[0] < three[1] > three[2]]
        variations = [three.std() / three.mean() for three in spikes]
        zones = np.array(
            [t for t, v in zip(spikes, variations, strict=True) if v >= 0.25 * np.mean(variations)]
        )
        band[sizes > 2 * (zones.mean() + zones.std())] *= -0.7
    return pywt.iswt(bands, "sym3")


def swt_tuned(x, ks, mode):
    bands = pywt.swt(x - x.mean(), "haar", 5, trim_approx=True)
    kept = [
        pywt.threshold(band, k * band.std() * np.sqrt(2 * np.log(len(x))), mode)
        for band, k in zip(bands, ks, strict=True)
    ]
    return x - pywt.iswt(kept, "haar")


def cycle_spin(x, mode="soft"):
    """Shift, denoise with the decimated transform, shift back, and average."""
    shifts = [pywt.wavedec(np.roll(x, -shift), "sym8", "periodization", 5) for shift in range(32)]
    sigma = np.median(abs(np.concatenate([bands[-1] for bands in shifts]))) / 0.6745
    limit, total = sigma * np.sqrt(2 * np.log(len(x))), 0
    for shift, (approximation, *details) in enumerate(shifts):
        denoised = [approximation, *(pywt.threshold(band, limit, mode) for band in details)]
        total += np.roll(pywt.waverec(denoised, "sym8", "periodization"), shift)
    return total / 32
