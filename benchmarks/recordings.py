"""The EEG that benchmarks run on: public recordings if there are any, and else simulated."""

import functools
import os
from pathlib import Path

import edfio
import numpy as np
import scipy.io
import scipy.signal

from gpuclean import simulate
from gpuclean.benchmarking import planted

RATE = 250
SECONDS = 120
NAMES = planted.CAP
# Klados and Bamidis's propagation factors, in percent. The horizontal one changes sign by side.
_VERTICAL = np.repeat([47, 18, 17, 5, 8, 4, 5, 3, 18, 8, 5], [2] * 8 + [1] * 3) / 100
_HORIZONTAL = np.append(np.outer([5, 8, 22, 8, 4, 3, 2, 1], [1, -1]), [0, 0, 0]) / 100


def data_folder():
    return Path(os.environ["GPUCLEAN_DATA"]) if os.environ.get("GPUCLEAN_DATA") else None


def read(path, channels, rate=None):
    signals = edfio.read_edf(path).signals[:channels]
    data = np.array([signal.data for signal in signals])
    own = round(signals[0].sampling_frequency)
    return scipy.signal.resample_poly(data, rate or own, own, axis=1), [s.label for s in signals]


def raw_runs():
    """Return the paths of the 64-channel runs with eyes open, at 160 Hz."""
    return sorted(data_folder().glob("eegmmidb/*R0[134].edf")) if data_folder() else []


@functools.cache
def ten_minutes():
    """Return 64 channels at 256 Hz, and their names."""
    if not data_folder():
        made = simulate.recording(600, ch_names=simulate.MONTAGE_64)
        return made.data, made.ch_names
    runs = [read(path, 64, 256) for path in raw_runs()]
    joined = np.hstack([data[:, :-256] for data, _ in runs])
    return np.pad(joined, ((0, 0), (0, 153_600)), "wrap")[:, :153_600].copy(), runs[0][1]


@functools.cache
def epochs():
    """Return clean epochs and EOG epochs: 2 s at 256 Hz, each at RMS 1."""
    if data_folder():
        pair = [np.load(data_folder() / f"eegdenoisenet/{name}.npy") for name in ("eeg", "eog")]
    else:
        made = simulate.recording(200, ch_names=["Fp1"], blinks_per_minute=30)
        pair = [part.reshape(100, 512) for part in (made.clean, made.artifact)]
    return [x.astype(float) / np.sqrt(np.mean(x**2, axis=1, keepdims=True)) for x in pair]


@functools.cache
def _resting():
    return [
        read(path, 19, RATE)[0][:, :-500] for path in sorted(data_folder().glob("eegmat/*_1.edf"))
    ]


def _background(index, rng):
    # These were cleaned by ICA, and the lost rank would give an added artifact away. So each
    # channel also gets an unrelated stretch of the next subject.
    own = _resting()[index]
    other = _resting()[index - 1]
    samples = RATE * SECONDS
    start = rng.integers(own.shape[1] - samples)
    own = own[:, start : start + samples]
    extra = np.array([np.roll(row, rng.integers(row.size))[:samples] for row in other])
    return own + 0.3 * own.std() / extra.std() * extra


def _varied(weights, spread, rng):
    return weights * rng.normal(1, spread, len(weights))


def _blinks(rng):
    waves = scipy.signal.resample_poly(epochs()[1], RATE, 256, axis=1)
    waves = (waves - np.median(waves, axis=1, keepdims=True)) * scipy.signal.windows.tukey(500, 0.3)
    added = np.zeros((19, RATE * SECONDS))
    weights = _varied(_VERTICAL / _VERTICAL[0], 0.1, rng)
    for wave in rng.choice(waves, rng.integers(10, 41)):
        start = rng.integers(added.shape[1] - 500)
        peak = 150 * rng.lognormal(0, 0.3)
        added[:, start : start + 500] += np.outer(
            _varied(weights, 0.05, rng), peak * wave / abs(wave).max()
        )
    return added


def _gaze(rng):
    records = rng.choice(27, 6, replace=False) + 28  # The first 27 were trained on.
    added = 0
    for name, weights in (("veog", _VERTICAL), ("heog", _HORIZONTAL)):
        stored = scipy.io.loadmat(data_folder() / f"klados/{name.upper()}.mat")
        traces = [stored[f"{name}_{record}"][0] for record in records]
        joined = np.concatenate([t * scipy.signal.windows.tukey(len(t), 0.05) for t in traces])
        trace = scipy.signal.resample_poly(joined, RATE, 200)[: RATE * SECONDS]
        added = added + np.outer(_varied(weights, 0.1, rng), trace)
    return added


def mixtures(seed, subjects=8):
    """Yield clean EEG, sparse blinks and busy gaze for each subject, as ``(19, samples)``."""
    rng = np.random.default_rng(seed)
    for index in range(min(subjects, len(_resting())) if data_folder() else subjects):
        if data_folder():
            yield _background(index, rng), _blinks(rng), _gaze(rng)
            continue
        sparse, busy = (
            simulate.recording(
                SECONDS, RATE, ch_names=NAMES, saccades_per_minute=n, seed=100 * seed + index
            )
            for n in (0, 30)
        )
        yield sparse.clean, sparse.artifact, busy.artifact
