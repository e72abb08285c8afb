"""Scores mains removal, bad channels and their repair beside the usual tools, on planted faults."""

import contextlib
import io
import re

import edfio
import numpy as np

import gpuclean
from benchmarks import faults, recordings
from benchmarks.markdown import print_table
from tests.helpers import gain_db, hum, rms

RATE = 250


def caps():
    """Yield the first minute of every other untouched cap."""
    folder = recordings.data_folder() / "raw"
    for path in sorted([*folder.glob("eegmmidb/*.edf"), *folder.glob("mumtaz/*.edf")])[::2]:
        signals = edfio.read_edf(path).signals
        sfreq = signals[0].sampling_frequency
        names = [re.sub(r"^EEG |-LE$|\.+$", "", s.label) for s in signals]
        yield np.array([s.data[: int(58 * sfreq)] for s in signals]), sfreq, names


def mains(rng):
    def ours(x, sfreq):
        return gpuclean.clean(x, sfreq, ch_names=recordings.NAMES, method=None, mains="auto")

    found = {"gpuclean": [], "MNE's notch": [], "ZapLine": []}
    for number, (eeg, blinks, _) in enumerate(recordings.mixtures(0)):
        x = eeg + blinks + 3 * faults.noise(rng, eeg.shape, 25, 125, RATE)
        line = hum(x.shape, RATE, seed=number)
        for scores, remove in zip(
            found.values(), (ours, faults.notch, faults.zapline), strict=True
        ):
            with contextlib.redirect_stdout(io.StringIO()):
                errors = [remove(x + added, RATE) - x for added in (line, 0)]
            scores.append([gain_db(line, errors[0]), rms(errors[1]) / rms(x)])
    rows = (
        [name, *"{:.1f} {:.3f}".format(*np.mean(each, 0)).split()] for name, each in found.items()
    )
    print_table(["Mains", "Fall in error, dB", "Change with no hum"], rows)


def channels(rng):
    def ours(x, sfreq, names):
        return gpuclean.assess(x, sfreq, ch_names=names).bad_channels

    found = {"gpuclean": [], "pyprep": []}
    for x, sfreq, names in caps():
        row = rng.integers(len(x))
        cases = faults.spoilt_rows(x[row], sfreq, rng)
        spoilt = [np.where(np.arange(len(x))[:, None] == row, each, x) for each in cases.values()]
        for scores, find in zip(found.values(), (ours, faults.pyprep), strict=True):
            hits = [names[row] in find(each, sfreq, names) for each in spoilt]
            scores.append([*hits, len(find(x, sfreq, names)) / len(x)])
    rows = ([name, *(f"{share:.2f}" for share in np.mean(each, 0))] for name, each in found.items())
    print_table(["Bad channels found", *cases, "Called bad in untouched caps"], rows)


def repair(rng):
    def ours(x, sfreq, names, bad):
        return gpuclean.clean(x, sfreq, ch_names=names, method=None, repair=[bad])

    found = {name: {19: [], 64: []} for name in ("gpuclean", "MNE's splines")}
    for x, sfreq, names in caps():
        for row in rng.permutation(len(x))[:6]:
            for errors, make in zip(found.values(), (ours, faults.splines), strict=True):
                made = make(x * (np.arange(len(x)) != row)[:, None], sfreq, names, names[row])[row]
                wrong, true = faults.band_pass([made - x[row], x[row]], sfreq)
                errors[len(x)].append(rms(wrong) / rms(true))
    rows = (
        [name, *(f"{np.mean(each):.2f}" for each in by_cap.values())]
        for name, by_cap in found.items()
    )
    print_table(["Error of a repair", "19 channels", "64 channels"], rows)


if __name__ == "__main__":
    for part in (mains, channels, repair):
        part(np.random.default_rng(0))
