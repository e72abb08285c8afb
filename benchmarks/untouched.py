"""Scores cleaners on untouched recordings, with the blinks that their subjects made.

Blinks are found by a fixed rule on the whole named cap. The cleaner then gets a view of that cap,
and a recording counts where its blinks are plain in that view. What is lost of the brain is
measured by planting waves, and cleaning again.
"""

import argparse
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
import scipy.io
import scipy.signal

import gpuclean
from benchmarks import recordings
from benchmarks.conditions import CHILDREN, HEADBAND, NUMBERED, PAIRS, SHUFFLED, rows
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES
from gpuclean.benchmarking import planted
from gpuclean.benchmarking.blinks import peaks_between
from gpuclean.benchmarking.peers import ica_with_iclabel
from gpuclean.benchmarking.untouched import Untouched, background
from gpuclean.methods.adaptive import model
from gpuclean.montage.labels import interpret
from training.recordings import untouched
from training.trial import WithModel

FAILED = 0.3  # Of the mean blink.
_LONGEST = 240
_CENTRAL = "Fz C3 Cz C4 Pz P3 O1 P4"


def _picked(names):
    return rows(np.eye(19), names.split() if isinstance(names, str) else names)


#: The weights that make each view's channels of the cap's, and its labels.
VIEWS = {
    "named": (np.eye(19), NAMES),
    "numbered": (np.eye(19)[SHUFFLED], NUMBERED),
    "average-numbered": (np.eye(19)[SHUFFLED] - 1 / 19, NUMBERED),
    "bipolar": (np.subtract(*map(_picked, zip(*PAIRS, strict=True))), ["-".join(p) for p in PAIRS]),
    "eight-numbered": (_picked("Fp1 Fp2 C3 C4 T5 T6 O1 O2"), NUMBERED[:8]),
    "no-forehead": (_picked(_CENTRAL), _CENTRAL.split()),
    "no-forehead-numbered": (_picked(_CENTRAL), NUMBERED[:8]),
    "four-frontal": (_picked("Fp1 Fp2 F7 F8"), ["Fp1", "Fp2", "F7", "F8"]),
    "fp1-no-name": (_picked("Fp1"), None),
    "muse": (_picked("T5 F7 F8 T6") - _picked("Fp1"), HEADBAND),
}


class Recording(NamedTuple):
    """`cap` has the 19 channels of `NAMES`, and `blinks` are samples."""

    name: str
    cap: np.ndarray
    sfreq: float
    blinks: np.ndarray
    is_headband: bool


def central_background(cap, sfreq):
    """Return the background at C3, Cz and C4, by which planted waves are sized."""
    return background(rows(cap, ["C3", "C4", "Cz"]), sfreq)


def recording(name, data, sfreq, labels) -> Recording:
    """Return a cap, with the peaks that stand out on both sides and are small far from the eyes."""
    is_headband = list(labels) == HEADBAND
    data = data[:, : int(_LONGEST * sfreq)].astype(float)
    if is_headband:  # It is measured against the forehead. Its other rows only size the probes.
        cap = (
            data[[{"F7": 1, "F8": 2, "T6": 3}.get(n, 0) for n in NAMES]]
            * (np.arange(19) > 1)[:, None]
        )
    else:
        places = [interpret(label).position for label in labels]
        cap = data[[places.index(interpret(n).position) for n in NAMES]]
    rule = ([10, 11], [4, 5], 0.8) if is_headband else ([0, 1], [12, 13, 14, 15], 0.4)
    blinks = peaks_between(cap, sfreq, *rule)
    return Recording(name, cap, sfreq, blinks, is_headband)


def people(which) -> Iterator[Recording]:
    """Yield the "test" people, or the training people who are held out for "validation"."""
    folder = recordings.data_folder()
    if which == "validation":
        for cap in untouched(folder, held_out=True):
            yield recording(cap.source, *cap[:3])
        return
    for path in sorted(folder.glob("children/*.mat")):
        data = next(v for k, v in scipy.io.loadmat(path).items() if k[0] != "_").T
        yield recording(f"children/{path.stem}", data, 128.0, CHILDREN)
    for path in sorted(folder.glob("raw/*/*.edf")):
        data, labels = recordings.read(path, 64)
        sfreq = edfio.read_edf(path).signals[0].sampling_frequency
        yield recording(f"{path.parent.name}/{path.stem}", data, sfreq, labels)


def seen_in(view, recording, wave):
    """Return a wave as a view sees it, sized by the recording's central background."""
    size = central_background(recording.cap, recording.sfreq)
    return wave._replace(field=size * VIEWS[view][0] @ wave.field)


class Case(Untouched):
    """One view of one recording, with some `waves` or else with the usual responses."""

    def __init__(self, view, recording, waves=None):
        weights, names = VIEWS[view]
        times = np.arange(recording.cap.shape[1]) / recording.sfreq
        waves = waves or planted.responses(times, np.random.default_rng(0))
        seen = {kind: seen_in(view, recording, wave) for kind, wave in waves.items()}
        super().__init__(weights @ recording.cap, recording.sfreq, names, recording.blinks, seen)
        self.recording = recording


def cases(found, view):
    """Return the cases of a view in which the blinks are plain."""
    fitting = (Case(view, each) for each in found if each.is_headband == (view == "muse"))
    return [case for case in fitting if case.blinks.are_plain]


FIGURES = ["Failed", "Blink left", "Small", "P3", "Waves", "Copied"]


def summary(scores):
    """Return the cells of `FIGURES`."""
    failed = sum(score["blink_left"] > FAILED for score in scores)
    keys = ("blink_left", "small", "p3", "waves", "copied")
    means = [np.mean([score[key] for score in scores]) for key in keys]
    return [failed, *(f"{mean:.2f}" for mean in means)]


def flags(case, method):
    """Yield the kind of each of a case's results that counts, and whether it was flagged."""
    separate = functools.partial(
        gpuclean.separate, sfreq=case.sfreq, ch_names=case.names, method=method
    )
    plain = separate(case.given)
    with_p3 = separate(case.given + case.waves["p3"].signals)
    left = case.blinks.share_left(plain.cleaned)
    codes = {finding.code for finding in plain.findings}
    if left > FAILED:
        yield "Blinks left", "eyes-left" in codes
    elif left < 0.1:
        yield "Good", bool(codes & {"eyes-left", "large-change"})
    if len(case.given) >= 8 and case.survived("p3", with_p3.cleaned - plain.cleaned) < 0.6:
        yield "P3 lost", any(finding.code == "large-change" for finding in with_p3.findings)


def command_line(description):
    """Return a parser with the options that the benchmarks on real people share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--people", choices=("test", "validation"), default="test")
    parser.add_argument("--model", type=Path, default=model.FILE, help="a model file to score")
    parser.add_argument(
        "--peer-every", type=int, default=4, help="ICA is slow, so it gets every nth. 0 is none."
    )
    return parser


def cleaner_of(method):
    """Return a function of data, rate and names, like the peers."""

    def cleaner(x, sfreq, names):
        with warnings.catch_warnings(action="ignore", category=gpuclean.CleaningWarning):
            return gpuclean.clean(x, sfreq, ch_names=names, method=method)

    return cleaner


def main():
    options = command_line(__doc__).parse_args()
    method = WithModel(trained=model.load(options.model))
    ours = cleaner_of(method)
    found = list(people(options.people))
    results = {"Blinks left": [], "P3 lost": [], "Good": []}

    def row(view):
        own = cases(found, view)
        for case in own:
            for kind, flagged in flags(case, method):
                results[kind].append(flagged)
        return [f"`{view}`", len(own), *summary([case.score(ours)[0] for case in own])]

    def beside_peer(view):
        some = cases(found, view)[:: options.peer_every]
        for title, cleaner in (("adaptive", ours), ("ICA + ICLabel", ica_with_iclabel)):
            yield [
                f"`{view}`",
                title,
                len(some),
                *summary([case.score(cleaner)[0] for case in some]),
            ]

    print_table(["View", "Recordings", *FIGURES], map(row, VIEWS))
    if options.peer_every:
        both = [*beside_peer("named"), *beside_peer("no-forehead")]
        print_table(["View", "Method", "Recordings", *FIGURES], both)
    counts = ([kind, f"{sum(each)} of {len(each)}"] for kind, each in results.items())
    print_table(["Result", "Flagged"], counts)


if __name__ == "__main__":
    main()
