"""Scores the default method and ICA with ICLabel on recordings as people bring them."""

import argparse
import contextlib
import functools

import numpy as np

from benchmarks import conditions, recordings
from benchmarks.conditions import CHILDREN, CONDITIONS, NUMBERED, rms
from benchmarks.markdown import print_table
from benchmarks.recordings import RATE, SECONDS
from gpuclean.benchmarking.denoisers import Denoiser
from gpuclean.benchmarking.peers import UnsuitableError, ica_with_iclabel
from gpuclean.benchmarking.planted import survival

CLEANERS = {"adaptive": Denoiser.of("adaptive"), "ICA + ICLabel": ica_with_iclabel}


def _one_subject(cleaner, condition, parts, rng):
    eeg, blinks, gaze, waves = map(condition.view, parts)
    truth = eeg + condition.noise(eeg.shape, rng)
    scored = np.arange(len(eeg)) != condition.skip

    def error(added):
        trials = np.split(truth + added, round(SECONDS / condition.trial), axis=1)
        return (np.hstack([cleaner(x, RATE, condition.names) for x in trials]) - truth)[scored]

    left = error(blinks)
    return (
        20 * np.log10(rms(blinks[scored]) / rms(left)),
        20 * np.log10(rms(gaze[scored]) / rms(error(gaze))),
        rms(error(0.0)) / rms(eeg[scored]),
        survival(error(blinks + waves) - left, waves[scored]),
    )


def mixed(name, cleaner, seed, subjects):
    """Return the fall in dB with blinks and with gaze, the harm, and the slow waves kept."""
    rng = np.random.default_rng(seed)
    found = [
        _one_subject(cleaner, CONDITIONS[name], (*parts, conditions.slow_waves(rng)), rng)
        for parts in recordings.mixtures(seed, subjects)
    ]
    blinks, gaze, harm, waves = np.mean(found, axis=0)
    return [f"{blinks:.1f}", f"{gaze:.1f}", f"{harm:.2f}", f"{waves:.2f}"]


def children(names, cleaner):
    """Return the mean blink that is left, and the share of children with over 0.3 left."""
    left = np.array([measure(cleaner(x, 128, names)) for x, measure in conditions.children()])
    return [f"{left.mean():.2f}", f"{np.mean(left > 0.3):.2f}"]


def sleep(named, cleaner):
    """Return the relative change to real sleep."""
    changes = [
        rms(cleaner(x, rate, [label] if named else None) - x) / x.std()
        for x, rate, label in conditions.sleepers()
    ]
    return [f"{np.mean(changes):.2f}"]


def print_scores(cleaner_name, heads, jobs):
    """Print a row for each condition that suits the cleaner."""
    rows = []
    for title, job in jobs.items():
        with contextlib.suppress(UnsuitableError):
            rows.append([f"`{title}`", *job(CLEANERS[cleaner_name])])
    print_table([cleaner_name, *heads], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", action="append", choices=CLEANERS, help="only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--subjects", type=int, default=8)
    options = parser.parse_args()
    sizes = {"seed": options.seed, "subjects": options.subjects}
    conditions_mixed = {name: functools.partial(mixed, name, **sizes) for name in CONDITIONS}
    child_caps = {
        "children": functools.partial(children, CHILDREN),
        "children-numbered": functools.partial(children, NUMBERED),
    }
    sleepers = {
        "sleep": functools.partial(sleep, True),
        "sleep-no-name": functools.partial(sleep, False),
    }
    for name in options.method or CLEANERS:
        print_scores(name, ["Blinks, dB", "Gaze, dB", "Harm", "Slow waves kept"], conditions_mixed)
        if recordings.data_folder():
            print_scores(name, ["Blink left", "Share of children failed"], child_caps)
            print_scores(name, ["Change"], sleepers)


if __name__ == "__main__":
    main()
