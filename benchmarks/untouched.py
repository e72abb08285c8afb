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
from benchmarks import peers, recordings
from benchmarks.conditions import CHILDREN, HEADBAND, NUMBERED, PAIRS, SHUFFLED, VERTEX, rows
from benchmarks.markdown import print_table
from benchmarks.recordings import NAMES
from gpuclean.methods.adaptive import model
from gpuclean.montage.labels import interpret
from training.recordings import untouched
from training.trial import WithModel

FAILED = 0.3  # Of the mean blink.
_LONGEST = 240
_FEWEST_BLINKS = 8
_PAIRED = [2] * 8 + [1] * 3
_FRONTAL = np.repeat([50, 85, 40, 15, 60, 0, 20, 0, 100, 80, 25], _PAIRED) / 100
_PARIETAL = np.repeat([20, 45, 20, 30, 75, 40, 85, 45, 55, 90, 100], _PAIRED) / 100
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


def _band(x, low, high, sfreq):
    return peers.butterworth(x, sfreq, (low, high), "bandpass")


def background(x, sfreq):
    """Return the robust deviation from 1 to 30 Hz."""
    return 1.48 * np.median(abs(_band(x, 1, 30, sfreq)))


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
    slow = _band(cap, 1, 10, sfreq)
    half = int(sfreq / 2)
    near, far, share = (
        (slow[10:12], slow[4:6], 0.8) if is_headband else (slow[:2], slow[12:16], 0.4)
    )
    front = (near * np.sign(np.sum(near**3))).min(axis=0)  # A high-pass can turn a blink over.
    peaks = scipy.signal.find_peaks(front, 5 * np.median(abs(front)), distance=half)[0]
    peaks = peaks[(peaks > 2 * half) & (peaks < len(front) - 4 * half)]
    blinks = peaks[abs(far[:, peaks]).max(axis=0, initial=0) < share * front[peaks]]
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


class Case:
    """One view of one recording. Each probe is a scalp map and a time course."""

    def __init__(self, view, given: Recording):
        weights, self.names = VIEWS[view]
        self.view = view
        self.recording = given
        self.sfreq = given.sfreq
        self.x = weights @ given.cap
        self._blinks = self._blink_epochs(self.x)
        noise = self._blinks.var(axis=0, ddof=1).sum() / len(self._blinks)
        self.is_plain = noise < 0.1 * np.square(self._blinks.mean(axis=0)).sum()

    def _blink_epochs(self, x):
        around = self.recording.blinks[:, None] + np.arange(
            -int(self.sfreq / 4), int(self.sfreq / 4)
        )
        return _band(x, 1, 10, self.sfreq)[:, around].swapaxes(0, 1)

    @functools.cached_property
    def probes(self):
        """A small frontal response, a large parietal one, slow waves, and one electrode's pops."""
        rng = np.random.default_rng(0)
        times = np.arange(self.x.shape[1]) / self.sfreq
        unit = central_background(self.recording.cap, self.sfreq) * VIEWS[self.view][0]

        def lags(every, width):
            onsets = np.arange(2, times[-1] - 2, every)
            return (times - (onsets + rng.uniform(0, every / 2, len(onsets)))[:, None]) / width

        small = lags(1.5, 0.07)
        late = lags(3, 0.11)
        slow = lags(15, 0.2)
        row = abs(self._blinks.mean(axis=0)).max(axis=1).argmax()
        after = (times - np.arange(7, times[-1] - 3, 25)[:, None]).clip(0)
        pops = (np.exp(-after / 0.2) - np.exp(-after / 0.03)).sum(axis=0)
        size = 20 * background(self.x[row], self.sfreq) / pops.max()
        return {
            "small": (0.7 * unit @ _FRONTAL, np.exp(-(small**2) / 2).sum(axis=0)),
            "p3": (3 * unit @ _PARIETAL, np.exp(-(late**2) / 2).sum(axis=0)),
            "waves": (12 * unit @ VERTEX, (slow * np.exp(-(slow**2) / 2)).sum(axis=0)),
            "copied": (size * (np.arange(len(self.x)) == row), pops),
        }

    def planted(self, probe):
        return self.x + np.outer(*self.probes[probe])

    def blink_left(self, cleaned):
        """Each blink is held against the others, so the EEG under it does not count."""
        others = self._blinks.sum(axis=0) - self._blinks
        return abs(np.vdot(self._blink_epochs(cleaned), others) / np.vdot(self._blinks, others))

    def survived(self, probe, change):
        """Return the share of a probe in the change that it made, or of pops in other channels."""
        field, course = self.probes[probe]
        course = _band(course, 0.5, 20, self.sfreq)
        seen = change @ _band(course, 0.5, 20, self.sfreq) / (course @ course)
        if probe == "copied":
            return abs(seen[field == 0]).max(initial=0) / field.max()
        return seen @ field / (field @ field)

    def score(self, cleaner):
        cleaned = cleaner(self.x, self.sfreq, self.names)
        changes = {
            p: cleaner(self.planted(p), self.sfreq, self.names) - cleaned for p in self.probes
        }
        return {"left": self.blink_left(cleaned)} | {
            p: self.survived(p, changes[p]) for p in changes
        }


def cases(found, view):
    """Return the cases of a view in which the blinks are plain."""
    fitting = (
        r for r in found if r.is_headband == (view == "muse") and len(r.blinks) >= _FEWEST_BLINKS
    )
    return [case for case in (Case(view, each) for each in fitting) if case.is_plain]


FIGURES = ["Failed", "Blink left", "Small", "P3", "Waves", "Copied"]


def summary(scores):
    """Return the cells of `FIGURES`."""
    failed = sum(score["left"] > FAILED for score in scores)
    means = [np.mean([score[key] for score in scores]) for key in scores[0]]
    return [failed, *(f"{mean:.2f}" for mean in means)]


def flags(case, method):
    """Yield the kind of each of a case's results that counts, and whether it was flagged."""
    separate = functools.partial(
        gpuclean.separate, sfreq=case.sfreq, ch_names=case.names, method=method
    )
    plain = separate(case.x)
    planted = separate(case.planted("p3"))
    left = case.blink_left(plain.cleaned)
    codes = {finding.code for finding in plain.findings}
    if left > FAILED:
        yield "Blinks left", "eyes-left" in codes
    elif left < 0.1:
        yield "Good", bool(codes & {"eyes-left", "large-change"})
    if len(case.x) >= 8 and case.survived("p3", planted.cleaned - plain.cleaned) < 0.6:
        yield "P3 lost", any(finding.code == "large-change" for finding in planted.findings)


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
        return [f"`{view}`", len(own), *summary([case.score(ours) for case in own])]

    def beside_peer(view):
        some = cases(found, view)[:: options.peer_every]
        for title, cleaner in (("adaptive", ours), ("ICA + ICLabel", peers.ica_with_iclabel)):
            yield [f"`{view}`", title, len(some), *summary([case.score(cleaner) for case in some])]

    print_table(["View", "Recordings", *FIGURES], map(row, VIEWS))
    if options.peer_every:
        both = [*beside_peer("named"), *beside_peer("no-forehead")]
        print_table(["View", "Method", "Recordings", *FIGURES], both)
    counts = ([kind, f"{sum(each)} of {len(each)}"] for kind, each in results.items())
    print_table(["Result", "Flagged"], counts)


if __name__ == "__main__":
    main()
