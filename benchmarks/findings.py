"""Counts how often a finding comes with a bad result, and with a good one.

A result is bad if over half of a clear blink is left, or eye-free EEG changed by over 30%. It is
good if under a fifth is left and under 5% changed. Those between are not counted.
"""

import argparse
from collections import Counter

import numpy as np
import scipy.signal

import gpuclean
from benchmarks import conditions, recordings
from benchmarks.conditions import CHILDREN, CONDITIONS, NUMBERED, rms
from benchmarks.markdown import print_table
from benchmarks.recordings import RATE
from gpuclean import methods
from gpuclean.benchmarking.peers import butterworth

_CLEAR = 5.0  # A mean blink, in deviations of the EEG at its channel.


def _verdict(left, changed):
    """`left` is None for a blink that is not clear, and `changed` if it is not known."""
    if (left or 0) > 0.5 or (changed or 0) > 0.3:
        return "bad"
    return "good" if left is not None and left < 0.2 and (changed or 0) < 0.05 else None


def _blink_left(eeg, blinks, error):
    if not blinks.any():
        return 0.0
    eeg = butterworth(eeg, RATE, (1, 10), "bandpass")
    blinks = butterworth(blinks, RATE, (1, 10), "bandpass")
    error = butterworth(error, RATE, (1, 10), "bandpass")
    row = abs(blinks).max(axis=1).argmax()
    size = abs(blinks[row])
    peaks = scipy.signal.find_peaks(size, size.max() / 2, distance=RATE // 2)[0]
    if not len(peaks) or size[peaks].mean() < _CLEAR * eeg[row].std():
        return None
    return abs(error[row, peaks] @ blinks[row, peaks]) / np.square(size[peaks]).sum()


def mixtures(method, seed, subjects):
    """Yield each result's kind, verdict and findings."""
    rng = np.random.default_rng(seed)
    for parts in recordings.mixtures(seed, subjects):
        for title, condition in CONDITIONS.items():
            eeg, blinks = map(condition.view, parts[:2])
            truth = eeg + condition.noise(eeg.shape, rng)
            length = round(condition.trial * RATE)
            scored = np.arange(len(eeg)) != condition.skip
            start = np.clip(
                abs(blinks).sum(axis=0).argmax() - length // 2, 0, eeg.shape[1] - length
            )
            eeg = eeg[:, start : start + length]
            blinks = blinks[:, start : start + length]
            truth = truth[:, start : start + length]
            for added in (blinks, 0 * blinks):
                try:
                    found = gpuclean.separate(
                        truth + added, RATE, ch_names=condition.names, method=method
                    )
                except ValueError:  # ICA refuses short trials and unnamed rows.
                    continue
                error = (found.cleaned - truth)[scored]
                free = abs(added).max(axis=0) < 2
                changed = rms(error[:, free]) / rms(eeg[scored][:, free]) if free.any() else None
                left = _blink_left(eeg[scored], added[scored], error)
                yield (
                    title if added.any() else f"{title} without blinks",
                    _verdict(left, changed),
                    found,
                )


def untouched(method):
    """Yield the same for the children and the sleepers."""
    for given, measure in conditions.children():
        for names in (CHILDREN, NUMBERED)[: 1 if method == "ica" else 2]:  # ICA needs positions.
            found = gpuclean.separate(given, 128, ch_names=names, method=method)
            # Their true signal is not known, so a result can only be shown to be bad.
            yield "children", "bad" if measure(found.cleaned) > 0.5 else None, found
    for given, rate, label in conditions.sleepers() if method != "ica" else ():
        for names in ([label], None):
            found = gpuclean.separate(given, rate, ch_names=names, method=method)
            yield "sleep", "spared" if rms(found.artifact) < 0.1 * given.std() else "sleep", found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", action="append", choices=methods.METHODS, help="only these")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--subjects", type=int, default=4)
    parser.add_argument("--errors", action="store_true", help="list the misses and false alarms")
    options = parser.parse_args()
    counts = Counter()
    flagged = Counter()
    chosen = options.method or list(methods.METHODS)
    for method in chosen:
        real = untouched(method) if recordings.data_folder() else ()
        for source in (mixtures(method, options.seed, options.subjects), real):
            for title, verdict, found in source:
                # A loose electrode is truly noisy, however well the rest was cleaned.
                codes = [
                    f.code
                    for f in found.findings
                    if "loose" not in title or f.code != "noisy-channel"
                ]
                keys = [(method, verdict), ("all", verdict)]
                counts.update(keys)
                flagged.update(keys * bool(codes))
                if options.errors and verdict in (("good",) if codes else ("bad", "sleep")):
                    print(method, title, verdict, *codes, flush=True)
    rows = [
        [name, *(f"{flagged[name, v]} of {counts[name, v]}" for v in ("bad", "good", "sleep"))]
        for name in (*chosen, "all")
    ]
    print_table(["Method", "Bad, flagged", "Good, flagged", "Sleep changed, flagged"], rows)


if __name__ == "__main__":
    main()
