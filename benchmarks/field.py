"""Scores the default method and ICA with ICLabel on recordings as people bring them."""

import argparse
import functools

import numpy as np

from benchmarks import conditions, peers, recordings
from benchmarks.conditions import CHILDREN, CONDITIONS, NUMBERED, rms
from benchmarks.markdown import print_table
from benchmarks.quality import ours
from benchmarks.recordings import RATE, SECONDS

CLEANERS = {"adaptive": ours("adaptive"), "ICA + ICLabel": peers.ica_with_iclabel}


def _one_subject(cleaner, condition, parts, rng):
    eeg, blinks, gaze, waves = map(condition.view, parts)
    truth = eeg + condition.noise(eeg.shape, rng)
    scored = np.arange(len(eeg)) != condition.skip

    def error(added):
        trials = np.split(truth + added, round(SECONDS / condition.trial), axis=1)
        return (np.hstack([cleaner(x, RATE, condition.names) for x in trials]) - truth)[scored]

    left = error(blinks)
    waves_seen = waves[scored]
    return (
        20 * np.log10(rms(blinks[scored]) / rms(left)),
        20 * np.log10(rms(gaze[scored]) / rms(error(gaze))),
        rms(error(0.0)) / rms(eeg[scored]),
        np.vdot(error(blinks + waves) - left, waves_seen) / np.vdot(waves_seen, waves_seen),
    )


def mixed(name, cleaner, seed, subjects):
    """Return the fall in dB with blinks and with gaze, the harm, and the slow waves kept."""
    rng = np.random.default_rng(seed)
    found = [
        _one_subject(cleaner, CONDITIONS[name], (*parts, conditions.slow_waves(rng)), rng)
        for parts in recordings.mixtures(seed, subjects)
    ]
    return "{:.1f} / {:.1f} / {:.2f} / {:.2f}".format(*np.mean(found, axis=0))


def children(names, cleaner):
    """Return the mean blink that is left, and the share of children with over 0.3 left."""
    left = np.array([measure(cleaner(x, 128, names)) for x, measure in conditions.children()])
    return f"{left.mean():.2f} / {np.mean(left > 0.3):.2f}"


def sleep(named, cleaner):
    """Return the relative change to real sleep."""
    changes = [
        rms(cleaner(x, rate, [label] if named else None) - x) / x.std()
        for x, rate, label in conditions.sleepers()
    ]
    return f"{np.mean(changes):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", action="append", choices=CLEANERS, help="only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--subjects", type=int, default=8)
    options = parser.parse_args()
    sizes = {"seed": options.seed, "subjects": options.subjects}
    jobs = {name: functools.partial(mixed, name, **sizes) for name in CONDITIONS}
    if recordings.data_folder():
        jobs |= {
            "children": functools.partial(children, CHILDREN),
            "children-numbered": functools.partial(children, NUMBERED),
            "sleep": functools.partial(sleep, True),
            "sleep-no-name": functools.partial(sleep, False),
        }

    def cell(job, name):
        try:
            return job(CLEANERS[name])
        except peers.UnsuitableError as error:
            return str(error)

    chosen = options.method or list(CLEANERS)
    rows = ([f"`{title}`", *(cell(job, name) for name in chosen)] for title, job in jobs.items())
    print_table(["Condition", *chosen], rows)


if __name__ == "__main__":
    main()
