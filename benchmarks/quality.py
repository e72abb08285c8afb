"""Scores every method and two peers on EEG whose clean signal is known."""

import argparse
import sys
from collections import defaultdict

import numpy as np

from benchmarks import conditions, peers, recordings
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES, RATE
from gpuclean import methods
from gpuclean.benchmarking.blinks import find_blinks
from gpuclean.benchmarking.denoisers import Denoiser
from gpuclean.benchmarking.mixtures import Mixture, mixed_epochs
from gpuclean.benchmarking.peers import butterworth
from gpuclean.benchmarking.planted import survival
from gpuclean.benchmarking.untouched import Untouched
from gpuclean.montage.labels import interpret_all

MONTAGES = {1: [0], 4: [0, 1, 4, 5], 19: list(range(19))}


CLEANERS = {name: name for name in methods.METHODS} | {
    "fastica": methods.ICA("fastica"),
    "radical": methods.ICA("radical", max_components=10),
    "high-pass 4 Hz": lambda x, sfreq, names: butterworth(x, sfreq, 4, "highpass"),
    "MNE ICA": peers.mne_ica,
}
NEED_CHANNELS = ("ica", "fastica", "radical", "MNE ICA")


def _mixtures(cleaner, one_channel, seed, subjects):
    rng = np.random.default_rng(seed)
    for clean, blinks, gaze in recordings.mixtures(seed, subjects):
        for count, rows in list(MONTAGES.items())[not one_channel :]:
            names = [NAMES[row] for row in rows]
            for kind, added in (("Gaze", gaze), ("Blinks", blinks)):
                (figures,) = Mixture(clean[rows], (clean + added)[rows], RATE, names).score(cleaner)
                yield f"{kind}, {count:2} ch (dB)", figures["snr_improvement"]
            yield f"Harm, {count:2} ch", figures["harm"]
        waves = conditions.slow_waves(rng)
        before, after = (cleaner(clean + blinks + added, RATE, NAMES) for added in (0, waves))
        yield "Slow waves kept", survival(after - before, waves)


def _epochs(cleaner, seed):
    for mixture in mixed_epochs(*recordings.epochs(), seed):
        for figures in mixture.score(cleaner):
            yield "Lone epochs, correlation", figures["correlation"]
            yield "Lone epochs, error", figures["rrmse"]
            yield "Lone epochs, harm", figures["harm"]
    for resting, _, _ in recordings.mixtures(seed):
        cut = resting.reshape(-1, 1, 2 * RATE)[::4]
        for figures in Mixture(cut, cut, RATE, None).score(cleaner):
            yield "Lone epochs, harm to resting EEG", figures["harm"]


def _raw_files(cleaner):
    for path in recordings.raw_runs():
        given, names = recordings.read(path, 64)
        case = Untouched(given, 160, names, find_blinks(given, 160, interpret_all(names)), {})
        if case.blinks.are_plain:
            (figures,) = case.score(cleaner)
            yield "Raw files, blink left", figures["blink_left"]
            yield "Raw files, harm", figures["harm"]


def score(name, seed=0, subjects=8):
    """Return each figure's mean for one of the `CLEANERS`."""
    cleaner = Denoiser.of(CLEANERS[name])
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
