"""The default method gives what its revision stored, so no constant can change in silence.

After a change that is meant, raise `Adaptive.revision`, and store the new results with
``python -m tests.methods.test_revision``.
"""

import functools

import numpy as np
import pytest

import gpuclean
from benchmarks import clinical, conditions, recordings
from gpuclean import simulate
from gpuclean.methods import Adaptive
from tests.helpers import ROOT, assert_close, damaged

pytestmark = pytest.mark.filterwarnings("ignore::gpuclean.CleaningWarning")

INPUT = ROOT / "tests/stored/adaptive-input.npz"
RESULTS = ROOT / f"tests/stored/adaptive-revision-{Adaptive.revision}.npz"
RATE, NAMES = 100.0, recordings.NAMES
_KEPT_SAMPLES = 600  # Of each result, evenly spread over its channels and times.


def _new_input():
    """Return blinks, glances, spikes, pops and a noisy channel, in whole microvolts."""
    rng = np.random.default_rng(0)
    x = simulate.recording(40, RATE, ch_names=NAMES, saccades_per_minute=20).data
    x += clinical.planted("anterior", x, RATE, rng)
    since_pops = (np.arange(x.shape[1]) / RATE - [[11.3], [29.0]]).clip(0)
    x[0] += 600 * (np.exp(-since_pops / 0.3) - np.exp(-since_pops / 0.03)).sum(axis=0)
    x[12] += rng.normal(0, 60, x.shape[1])
    return x.round().astype(np.int16)


def _removed(x, names, sfreq=RATE):
    return gpuclean.separate(x, sfreq, ch_names=names, backend="numpy").artifact


def _in_trials(x, count):
    return x.reshape(len(x), count, -1).swapaxes(0, 1)


def _longer(x, repeats):
    return np.hstack([np.roll(x, 371 * number, axis=1) for number in range(repeats)])


def _on_montage(x, condition):
    montage = conditions.CONDITIONS[condition]
    return _removed(montage.view(x), montage.names)


def _fitted(x):
    cleaner = gpuclean.Cleaner(RATE, ch_names=NAMES).fit(x[:, :3000])
    trials = _in_trials(x, 10)
    return trials - cleaner.transform(trials)


def _streamed(x, names):
    live = gpuclean.Live(RATE, ch_names=names)
    return x - np.hstack([live.push(x), live.flush()])


CASES = {
    "named": lambda x: _removed(x, NAMES),
    "damaged": lambda x: _removed(damaged(x), NAMES),
    "numbered": lambda x: _removed(x, conditions.NUMBERED),
    "bipolar": functools.partial(_on_montage, condition="bipolar"),
    "motor": functools.partial(_on_montage, condition="motor"),
    "headband": functools.partial(_on_montage, condition="headband"),
    "with-eog": lambda x: _removed(x, ["Fp1", "EOG", *NAMES[2:]]),
    "three-channels": lambda x: _removed(x[:3], NAMES[:3]),
    "no-names": lambda x: _removed(damaged(x[:6]), None),
    "no-names-trials": lambda x: _removed(_in_trials(x[:2], 10), None),
    "lone-trial": lambda x: _removed(x[:, :300], NAMES),
    "pooled-trials": lambda x: _removed(_in_trials(x, 20), NAMES),
    "several-frames": lambda x: _removed(_longer(x[:6], 7), NAMES[:6]),
    "another-rate": lambda x: _removed(x, NAMES, 64.0),
    "fitted": _fitted,
    "live": lambda x: _streamed(x, NAMES),
    "live-no-names": lambda x: _streamed(x[:2], None),
}


def result(case):
    with np.load(INPUT) as stored:
        removed = CASES[case](stored["microvolts"].astype(float)).ravel()
    return removed[np.linspace(0, removed.size - 1, _KEPT_SAMPLES).astype(int)]


@pytest.mark.parametrize("case", CASES)
def test_the_result_is_that_of_its_revision(case):
    with np.load(RESULTS) as stored:
        expected = stored[case]
    assert np.nanmax(abs(expected)) > 1
    # A stream is fitted in float32, whose rounding differs between processors.
    assert_close(result(case), expected, 1e-3 if case == "live" else 1e-7)


if __name__ == "__main__":
    if not INPUT.exists():
        np.savez_compressed(INPUT, microvolts=_new_input())
    results = {case: result(case) for case in CASES}
    with RESULTS.open("xb") as file:  # What a revision stored is never replaced.
        np.savez_compressed(file, **results)
