"""Scores every method and two peers on EEG whose clean signal is known."""

import argparse
import functools
import sys
from collections import defaultdict

import numpy as np
import scipy.signal

import gpuclean
from benchmarks import conditions, peers, recordings
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES, RATE
from gpuclean import methods, metrics

MONTAGES = {1: [0], 4: [0, 1, 4, 5], 19: list(range(19))}


def ours(method):
    return lambda x, sfreq, names: (
        gpuclean.separate(x, sfreq, ch_names=names, method=method).cleaned
    )


CLEANERS = {name: ours(name) for name in methods.METHODS if name != "ica"} | {
    "ica": ours("ica"),
    "fastica": ours(methods.ICA("fastica")),
    "radical": ours(methods.ICA("radical", max_components=10)),
    "high-pass 4 Hz": lambda x, sfreq, names: peers.butterworth(x, sfreq, 4, "highpass"),
    "MNE ICA": peers.mne_ica,
}
NEED_CHANNELS = ("ica", "fastica", "radical", "MNE ICA")


def _mixtures(cleaner, one_channel, seed, subjects):
    rng = np.random.default_rng(seed)
    for clean, blinks, gaze in recordings.mixtures(seed, subjects):
        for count, rows in list(MONTAGES.items())[not one_channel :]:
            run = functools.partial(cleaner, sfreq=RATE, names=[NAMES[row] for row in rows])
            truth = clean[rows]
            for kind, added in (("Gaze", gaze), ("Blinks", blinks)):
                given = truth + added[rows]
                cleaned = run(given)
                fall = metrics.snr_improvement(truth.ravel(), cleaned.ravel(), given.ravel())
                yield f"{kind}, {count:2} ch (dB)", fall
            yield f"Harm, {count:2} ch", metrics.rrmse(truth.ravel(), run(truth).ravel())
        waves = conditions.slow_waves(rng)
        yield (
            "Slow waves kept",
            np.vdot(run(given + waves) - cleaned, waves) / np.vdot(waves, waves),
        )


def _epochs(cleaner, seed):
    clean, eog = recordings.epochs()
    rng = np.random.default_rng(seed)
    for level in range(-7, 3):
        cleaned = cleaner(clean + rng.permutation(eog) / 10 ** (level / 10), 256, None)
        yield "Lone epochs, correlation", metrics.correlation(clean, cleaned).mean()
        yield "Lone epochs, error", metrics.rrmse(clean, cleaned).mean()
    yield "Lone epochs, harm", metrics.rrmse(clean, cleaner(clean, 256, None)).mean()
    for resting, _, _ in recordings.mixtures(seed):
        cut = resting.reshape(-1, 2 * RATE)[::4]
        yield (
            "Lone epochs, harm to resting EEG",
            metrics.rrmse(cut, cleaner(cut, RATE, None)).mean(),
        )


def _raw_files(cleaner):
    for path in recordings.raw_runs():
        given, names = recordings.read(path, 64)
        slow = peers.butterworth(given, 160, (1, 10), "bandpass")
        front = (slow[names.index("Fp1.")] + slow[names.index("Fp2.")]) / 2
        peaks = (
            scipy.signal.find_peaks(
                front[160:-320], max(100, 6 * np.median(abs(front))), distance=80
            )[0]
            + 160
        )
        if len(peaks) < 5:
            continue
        both = np.array([given, cleaner(given, 160, names)])
        frontal = [n.startswith(("Fp", "Af")) for n in names]
        occipital = [n.startswith("O") for n in names]
        slow = peers.butterworth(both[:, frontal], 160, (1, 10), "bandpass")
        before, after = np.linalg.norm(
            slow[..., peaks[:, None] + np.arange(-40, 40)].mean(2), axis=(1, 2)
        )
        yield "Raw files, blink left", after / before
        far = abs(np.arange(len(front))[:, None] - peaks).min(axis=1) > 160
        alpha = peers.butterworth(both[:, occipital], 160, (8, 13), "bandpass")[..., far]
        yield "Raw files, alpha change", metrics.rrmse(*alpha.reshape(2, -1))


def score(name, seed=0, subjects=8):
    """Return each figure's mean for one of the `CLEANERS`."""
    cleaner = CLEANERS[name]
    one_channel = name not in NEED_CHANNELS
    found = defaultdict(list)
    lone = _epochs(cleaner, seed) if one_channel else ()
    for figure, value in (
        *_mixtures(cleaner, one_channel, seed, subjects),
        *lone,
        *_raw_files(cleaner),
    ):
        found[figure].append(value)
    return {figure: float(np.mean(values)) for figure, values in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", action="append", choices=CLEANERS, help="only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--subjects", type=int, default=8)
    options = parser.parse_args()
    scores = {}
    print(f"Data: {recordings.data_folder() or 'simulated, as GPUCLEAN_DATA is not set'}\n")
    for name in options.method or CLEANERS:
        print(f"Scoring {name}", file=sys.stderr)
        scores[name] = score(name, options.seed, options.subjects)

    def cell(found, figure):
        return (
            format(found[figure], "z.1f" if "dB" in figure else "z.3f") if figure in found else ""
        )

    figures = sorted(set().union(*scores.values()))
    rows = [[" ".join(f.split()), *(cell(found, f) for found in scores.values())] for f in figures]
    print_table(["", *scores], rows)


if __name__ == "__main__":
    main()
