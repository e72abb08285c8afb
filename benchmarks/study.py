"""Scores the whole pass by how well an evoked response can be measured afterwards.

A pipeline gives a cleaned recording, and says which trials to drop. A small wave is added after
every third event, and the recording is cleaned again, to see how much of that wave survives.
"""

import argparse
import warnings
from typing import NamedTuple

import edfio
import mne
import numpy as np

import gpuclean
from benchmarks import recordings, untouched
from benchmarks.markdown import print_table
from gpuclean.benchmarking.peers import butterworth
from gpuclean.benchmarking.untouched import background

BASELINE = 0.1  # Seconds.
RESPONSE = 0.7  # Seconds.
HIGHPASS = 0.5
FEWEST_TRIALS = 10


class Run(NamedTuple):
    """`trials` are the ``(trials, times)`` samples around each event."""

    x: np.ndarray
    sfreq: float
    names: list[str]
    trials: np.ndarray


def _run(x, sfreq, names, seconds):
    lags = np.arange(-round(BASELINE * sfreq), round(RESPONSE * sfreq))
    return Run(x, sfreq, list(names), np.rint(seconds * sfreq).astype(int)[:, None] + lags)


def people():
    """Yield each person's kind and runs. Only those of an experiment have real events."""
    for person in untouched.people("test"):
        seconds = np.arange(2, person.cap.shape[1] / person.sfreq - 3)
        seconds += np.random.default_rng(0).uniform(0, 0.2, len(seconds))
        weights, names = untouched.VIEWS["muse" if person.is_headband else "named"]
        kind = "Children" if person.name.startswith("children") else "Caps"
        run = _run(weights @ person.cap, person.sfreq, names, seconds)
        yield "Headbands" if person.is_headband else kind, [run]
    for folder in sorted(recordings.data_folder().glob("erp/*")):
        runs = []
        for path in sorted(folder.glob("*.edf")):
            file = edfio.read_edf(path)
            x, names = recordings.read(path, 64)
            seconds = np.array([event.onset for event in file.annotations])
            runs.append(_run(x, file.signals[0].sampling_frequency, names, seconds))
        yield "Experiments", runs


def high_passed(run):
    cleaned = gpuclean.clean(run.x, run.sfreq, method=None, highpass=HIGHPASS)
    return cleaned, np.zeros(len(run.trials), bool)


def plain_rejection(run):
    """Drop the trials that touch a half second whose span is 3 times the lower quartile's."""
    cleaned, _ = high_passed(run)
    size = round(run.sfreq / 2)
    starts = np.arange(0, cleaned.shape[1], size)
    highs = np.maximum.reduceat(cleaned, starts, axis=1)
    spans = (highs - np.minimum.reduceat(cleaned, starts, axis=1)).max(axis=0)
    return cleaned, (spans > 3 * np.quantile(spans, 0.25))[run.trials // size].any(axis=1)


def autoreject(run):
    """Drop the trials that exceed autoreject's cross-validated global threshold."""
    from autoreject import get_rejection_threshold

    cleaned, _ = high_passed(run)
    trials = 1e-6 * cleaned[:, run.trials].swapaxes(0, 1)
    epochs = mne.EpochsArray(trials, mne.create_info(len(cleaned), run.sfreq, "eeg"))
    limit = get_rejection_threshold(epochs, random_state=0, verbose=False)["eeg"]
    return cleaned, np.ptp(trials, axis=-1).max(axis=1) > limit


def ours(run):
    steps = {"mains": "auto", "highpass": HIGHPASS, "repair": True, "mark": True}
    parts = gpuclean.separate(run.x, run.sfreq, ch_names=run.names, **steps)
    is_bad = np.zeros(run.x.shape[1], bool)
    for span in parts.bad_spans:
        is_bad[round(span.onset * run.sfreq) : round((span.onset + span.duration) * run.sfreq)] = 1
    return parts.cleaned, is_bad[run.trials].any(axis=1)


def _epochs(x, run):
    trials = butterworth(x, run.sfreq, 20, "lowpass")[:, run.trials].swapaxes(0, 1)
    return trials - trials[..., : round(BASELINE * run.sfreq)].mean(axis=-1, keepdims=True)


def _wave(run):
    lags = (np.arange(run.x.shape[1]) - run.trials[::3, :1]) / run.sfreq - BASELINE
    course = np.exp(-(((lags - 0.35) / 0.08) ** 2) / 2).sum(axis=0)
    field = [0.3 if name.startswith(("F", "AF")) else 1.0 for name in run.names]
    return np.outer(field, 0.5 * background(run.x, run.sfreq) * course)


def measure(pipeline, runs):
    """Return the standard error of the mean over what survives, that share, and the trials kept."""
    kept = []
    overlap = 0.0
    power = 0.0
    for run in runs:
        cleaned, is_dropped = pipeline(run)
        kept.append(_epochs(cleaned, run)[~is_dropped])
        wave = _wave(run)
        expected = _epochs(high_passed(run._replace(x=wave))[0], run)[~is_dropped]
        found = expected
        if pipeline is ours:  # The others are linear.
            found = _epochs(ours(run._replace(x=run.x + wave))[0], run)[~is_dropped] - kept[-1]
        overlap += np.vdot(found, expected)
        power += np.vdot(expected, expected)
    trials = np.concatenate(kept)
    if len(trials) < FEWEST_TRIALS:  # The person is lost to the study, and counts as not cleaned.
        return measure(high_passed, runs)[0], 1.0, 0.0
    size = overlap / power
    error = np.sqrt(trials.var(axis=0, ddof=1).mean() / len(trials)) / size
    return error, size, len(trials) / sum(len(run.trials) for run in runs)


def high_pass_and_p3():
    """Print the share of a P3's peak that each high-pass leaves, against the baseline before it."""
    times = np.arange(-60, 60, 1 / 128)
    wave = np.exp(-(((times - 0.45) / 0.15) ** 2) / 2)
    cutoffs = (0.1, 0.3, 0.5, 1.0)
    shares = []
    for cutoff in cutoffs:
        filtered = gpuclean.clean(wave, 128, method=None, highpass=cutoff)
        peak = filtered[wave.argmax()] - filtered[(times > -0.2) & (times < 0)].mean()
        shares.append(f"{peak:.2f}")
    print_table(["High-pass (Hz)", *cutoffs], [["Peak left", *shares]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-autoreject", action="store_true", help="leave out the slow peer")
    pipelines = {"Plain rejection": plain_rejection, "autoreject": autoreject, "gpuclean": ours}
    if parser.parse_args().no_autoreject:
        del pipelines["autoreject"]
    scores = {}
    for kind, runs in people():
        uncleaned = measure(high_passed, runs)[0]
        found = {name: measure(pipeline, runs) for name, pipeline in pipelines.items()}
        for name, (error, size, kept) in found.items():
            worst = error / found["Plain rejection"][0]
            scores.setdefault((kind, name), []).append([error / uncleaned, worst, kept, size])
    rows = []
    for (kind, name), each in sorted(scores.items(), key=lambda score: score[0][0]):
        error, worst, kept, size = np.transpose(each)
        figures = np.exp(np.log(error).mean()), worst.max(), kept.mean(), size.mean()
        rows.append([kind, len(each), name, *(f"{figure:.2f}" for figure in figures)])
    print_table(["Recordings", "People", "Pipeline", "Error", "Worst", "Kept", "Size"], rows)
    high_pass_and_p3()


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
        main()
