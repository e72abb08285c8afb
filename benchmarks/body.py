"""Scores the removal of muscle and of the heartbeat, beside BSS-CCA and ICA with ICLabel."""

import functools
import warnings

import numpy as np

import gpuclean
from benchmarks import recordings
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES, RATE
from gpuclean.benchmarking.peers import butterworth, ica_with_iclabel
from tests import body
from tests.helpers import gain_db, rms

SUBJECTS = 3
CCA_WINDOW = 10 * RATE
CCA_LEAST_CORRELATION = 0.6


def bss_cca(x):
    """In each window, drop the sources that are least like themselves a sample later."""
    parts = []
    for window in np.array_split(x, x.shape[1] // CCA_WINDOW, axis=1):
        centred = window - window.mean(axis=1, keepdims=True)
        now, earlier = (np.linalg.qr(each.T)[0] for each in (centred[:, 1:], centred[:, :-1]))
        rotation, correlations, _ = np.linalg.svd(now.T @ earlier)
        sources = now @ rotation[:, correlations < CCA_LEAST_CORRELATION]
        parts.append(window - np.pad(centred[:, 1:] @ sources @ sources.T, ((0, 0), (1, 0))))
    return np.hstack(parts)


def ours(x, option, ecg=None):
    given = x if ecg is None else np.vstack([x, ecg])
    names = [*NAMES, "ECG"][: len(given)]
    return gpuclean.clean(given, RATE, ch_names=names, method=None, **{option: True})[: len(x)]


def cases(eeg, seed):
    """Yield each artifact's title, its samples, and the methods that are tried on it."""
    ica = functools.partial(ica_with_iclabel, sfreq=RATE, names=NAMES)
    methods = {
        "gpuclean": functools.partial(ours, option="muscle"),
        "BSS-CCA": bss_cca,
        "ICA + ICLabel": functools.partial(ica, label="muscle artifact"),
    }
    yield "Bursts of muscle", body.muscle(eeg.shape, RATE, seed), methods
    yield "Steady muscle", body.muscle(eeg.shape, RATE, seed, bursts=False), methods
    ecg, beats = body.heart(eeg.shape, RATE, seed)
    methods = {
        "gpuclean, with an ECG": functools.partial(ours, option="heart", ecg=ecg),
        "gpuclean, with none": functools.partial(ours, option="heart"),
        "ICA + ICLabel": functools.partial(ica, label="heart beat"),
    }
    yield "The heartbeat", beats, methods


def main():
    warnings.simplefilter("ignore")
    band = functools.partial(butterworth, sfreq=RATE, band=(1, 45))
    scores = {}
    for seed, (eeg, _, _) in enumerate(recordings.mixtures(0, SUBJECTS)):
        harms = {}
        for title, artifact, methods in cases(eeg, seed):
            for name, method in methods.items():
                if method not in harms:
                    harms[method] = rms(band(method(eeg) - eeg)) / rms(band(eeg))
                fall = gain_db(band(artifact), band(method(eeg + artifact) - eeg))
                scores.setdefault((title, name), []).append([fall, harms[method]])
    rows = [
        [*key, f"{each[:, 0].mean():.1f}", f"{each[:, 0].min():.1f}", f"{each[:, 1].mean():.3f}"]
        for key, each in zip(scores, map(np.array, scores.values()), strict=True)
    ]
    print_table(["Artifact", "Method", "Fall in error, dB", "The worst subject", "Harm"], rows)


if __name__ == "__main__":
    main()
