"""Simulated muscle and heartbeats, for the tests and the benchmarks."""

import numpy as np
from scipy import signal


def muscle(shape, sfreq, seed=0, bursts=True):
    """Six focal sources of broad fast noise. Bursts last 2 s, and begin at 3 s, 10 s and so on."""
    rng = np.random.default_rng(seed)
    channels, samples = shape
    rising = signal.butter(1, 25, "high", fs=sfreq, output="sos")
    sources = signal.sosfilt(rising, rng.normal(size=(6, samples)))
    maps = rng.normal(size=(channels, 6)) ** 3
    phase = ((np.arange(samples) / sfreq - 3) % 7 / 2).clip(0, 1)
    envelope = 60 * (20 * phase * (1 - phase)).clip(0, 1) if bursts else 15
    return maps / abs(maps).max(axis=0) @ sources * envelope


def pulses(samples, sfreq, onsets, bells):
    """Repeat a sum of bells, each given by its height, its delay and its width in seconds."""
    lags = np.arange(-int(0.4 * sfreq), int(0.4 * sfreq) + 1) / sfreq
    wave = sum(height * np.exp(-0.5 * ((lags - at) / width) ** 2) for height, at, width in bells)
    train = np.bincount(np.rint(onsets * sfreq).astype(int), minlength=samples)[:samples]
    return np.convolve(train, wave, "same")


def heart(shape, sfreq, seed=0):
    """Return an ECG of 1 mV with an uneven pulse, and its far field of 30 µV."""
    rng = np.random.default_rng(seed)
    channels, samples = shape
    onsets = np.cumsum(rng.normal(0.85, 0.03, int(samples / sfreq / 0.8)))
    bells = (0.1, -0.16, 0.025), (1, 0, 0.01), (-0.25, 0.03, 0.012), (0.25, 0.25, 0.04)
    ecg = pulses(samples, sfreq, onsets, bells)
    field = rng.permutation(np.linspace(-1, 1, channels))
    return 1000 * ecg + rng.normal(0, 5, samples), 30 * np.outer(field, ecg)
