"""A step that is written in this one file works everywhere."""

import re
import threading
from dataclasses import dataclass

import mne
import numpy as np
import pytest

import gpuclean
from gpuclean.batch import clean_files, load_record, pack_files
from gpuclean.steps import chain
from gpuclean.steps.filtered import Filtered
from gpuclean.steps.step import Step
from tests.helpers import ROOT, assert_close

NAMES = "Fp1 Fp2 F7 F8 Cz Pz O1 O2".split()
TAPS = (0.25, 0.5, 0.25)
THREADS = set()


def smooth(backend, signals):
    THREADS.add(threading.current_thread().name)
    return backend.correlate(signals, TAPS)


@dataclass(frozen=True)
class Smooth(Step):
    options = ("smooth",)

    @classmethod
    def from_options(cls, options):
        return cls()

    def apply(self, source, run):
        return Filtered(source, smooth, margin=1)

    def stored(self):
        return {"smooth": True}

    def describe(self, changes):
        return "The data were smoothed."


def test_a_new_step_runs_on_an_array_a_file_and_a_corpus_on_two_workers(tmp_path, monkeypatch):
    x = gpuclean.simulate.recording(3600, 128.0, ch_names=NAMES).data
    raw = mne.io.RawArray(x * 1e-6, mne.create_info(NAMES, 128.0, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    without = np.pad(gpuclean.clean(x, 128.0, ch_names=NAMES), ((0, 0), (1, 1)), "symmetric")
    expected = np.array([np.convolve(row, TAPS, "valid") for row in without])
    after_the_eyes = chain.ORDER.index(chain.Eyes) + 1
    order = *chain.ORDER[:after_the_eyes], Smooth, *chain.ORDER[after_the_eyes:]
    monkeypatch.setattr(chain, "ORDER", order)
    resources = {"workers": 2, "max_memory": "48MB"}

    def as_array():
        return gpuclean.clean(x, 128.0, ch_names=NAMES, **resources)

    def as_file():
        (result,) = clean_files(tmp_path / "a_raw.fif", tmp_path / "out", **resources)
        assert load_record(result.record).settings["smooth"] is True
        written = mne.io.read_raw(result.output, verbose="error")
        assert written.info["description"].endswith("The data were smoothed.")
        return written.get_data() * 1e6

    def as_corpus():
        (result,) = pack_files(tmp_path / "a_raw.fif", tmp_path / "corpus", **resources)
        assert "smoothed" in (tmp_path / "corpus/gpuclean-methods.txt").read_text()
        return np.load(result.output)

    for result in (as_array, as_file, as_corpus):
        THREADS.clear()
        assert_close(result(), expected, 1e-6)
        assert len(THREADS) == 2
        assert threading.current_thread().name not in THREADS


@pytest.mark.parametrize("names", [NAMES, None])
def test_threads_change_no_byte_and_compute_no_tile_again_and_again(names, monkeypatch):
    x = gpuclean.simulate.recording(3600, 128.0, ch_names=NAMES).data
    options = {"ch_names": names, "mains": 50, "highpass": 1, "workers": 3, "max_memory": "64MB"}
    frames = []
    prepare = gpuclean.methods.Adaptive.prepare

    def counting(method, signals, context):
        frames.append(signals.size)
        return prepare(method, signals, context)

    monkeypatch.setattr(gpuclean.methods.Adaptive, "prepare", counting)
    results = {gpuclean.clean(x, 128.0, **options).tobytes() for _ in range(3)}
    assert len(results) == 1
    assert sum(frames) < 3 * 1.5 * x.size


def test_a_separation_does_not_change_when_the_caller_changes_its_arrays():
    for options in ({}, {"highpass": 1}):
        x = gpuclean.simulate.recording(30, 128.0, ch_names=NAMES).data
        x[4] = 0
        expected = gpuclean.separate(x.copy(), 128.0, ch_names=NAMES, method="dwt", **options)
        parts = gpuclean.separate(x, 128.0, ch_names=NAMES, method="dwt", **options)
        x[:] = parts.cleaned[:] = parts.artifact[:] = np.nan
        assert list(parts.events) == list(expected.events) != []
        assert (parts.findings, parts.quality) == (expected.findings, expected.quality)
        assert parts.quality.bad_channels == {"Cz": "flat"}


#: Beside the steps and their arithmetic: the public signatures, and what writes or reads headers.
#: ICA has a setting of its own that is called highpass.
MAY_NAME_A_STEP = re.compile(
    r"methods/ica|steps/|dsp/|preprocess|pipeline/api|nn/layers|live/cleaner|cli/|batch/(cleaning|packing)"
    r"|io/(changes|edf/header|mne_info|mne_objects|brainvision/header)|batch/(records|bids_changes)"
)


def test_no_other_module_names_a_step():
    package = ROOT / "gpuclean"
    option = re.compile(
        r"""[."'](highpass|lowpass|resample)\b(?!\()|steps\.(mains|repair|reference)"""
    )
    naming = [
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if option.search(path.read_text())
    ]
    assert "steps/highpass.py" in naming
    assert [path for path in naming if not MAY_NAME_A_STEP.match(path)] == []
