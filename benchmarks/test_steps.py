"""The other steps, packing and windows, on 10 minutes of 64 channels."""

import contextlib
import csv
import io

import mne
import numpy as np
import pytest

import gpuclean
from benchmarks import faults, recordings
from benchmarks.test_files import RANGE, peak_megabytes
from gpuclean.batch import pack_files
from gpuclean.corpus.index import Index
from tests.helpers import as_raw, hum, write_edf

FILTERS = {"mains": "auto", "highpass": 0.5, "lowpass": 45}


@pytest.fixture(scope="module")
def dirty():
    x, names = recordings.ten_minutes()
    x = (x + hum(x.shape, 256)).clip(*RANGE)
    x[20] = 0
    return x, [name.strip(".") for name in names]


def filtered_by_mne(raw):
    return raw.notch_filter([50, 100], verbose=False).filter(0.5, 45, verbose=False)


@pytest.mark.parametrize("stretches", [False, True], ids=["clean", "clean and assess"])
def test_all_steps(versus, dirty, stretches):
    x, names = dirty
    raw = as_raw(x, 256, names)

    def ours():
        gpuclean.clean(x, 256, ch_names=names, repair=True, workers=1, backend="numba", **FILTERS)
        return stretches and gpuclean.assess(x, 256, ch_names=names)

    versus(ours, {"MNE's notch and filter": lambda: filtered_by_mne(raw.copy())}, x.size)


def test_mains(versus, dirty):
    x, names = dirty

    def zapline():
        with contextlib.redirect_stdout(io.StringIO()):
            faults.zapline(x, 256)

    options = {"ch_names": names, "method": None, "mains": "auto", "workers": 1, "backend": "numba"}
    peers = {"MNE's notch": lambda: faults.notch(x, 256), "ZapLine": zapline}
    versus(lambda: gpuclean.clean(x, 256, **options), peers, x.size, 3)


def test_assess(versus, dirty):
    x, names = dirty
    peers = {"pyprep": lambda: faults.pyprep(x, 256, names)}
    versus(lambda: gpuclean.assess(x, 256, ch_names=names), peers, x.size, 3, slow_peers=True)


def test_eight_hours_of_all_steps(benchmark, dirty, folder):
    content = write_edf(folder / "short.edf", dirty[0], 256, dirty[1], RANGE).read_bytes()
    with (folder / "a.edf").open("wb") as file:
        file.write(content[:236] + b"28800   " + content[244 : 65 * 256])
        file.writelines([content[65 * 256 :]] * 48)
    flags = [f"--{name}={value}" for name, value in FILTERS.items()]
    words = "clean", folder / "a.edf", "-o", folder / "out", *flags, "--repair"
    peak = benchmark.pedantic(lambda: peak_megabytes(*words), rounds=1)
    benchmark.extra_info |= {"samples": 0, "ratios": {}, "note": f"{peak:.0f} MB"}


def test_pack(versus, dirty, folder):
    paths = [write_edf(folder / f"in/{n}.edf", dirty[0], 256, dirty[1], RANGE) for n in range(4)]

    def with_mne():
        for path in paths:
            raw = filtered_by_mne(mne.io.read_raw_edf(path, preload=True, verbose=False))
            raw.resample(200, method="polyphase", verbose=False)
            raw.save(folder / "a_raw.fif", overwrite=True, verbose=False)

    def ours():
        options = {"resample": 200, "workers": 1, "backend": "numba", "overwrite": True}
        assert all(result.ok for result in pack_files(paths, folder / "out", **FILTERS, **options))

    versus(ours, {"MNE, with no eye removal": with_mne}, 4 * dirty[0].size, 3)


def test_windows(versus, dirty, folder):
    raw = as_raw(dirty[0][:19], 256, dirty[1][:19]).resample(200, verbose=False)
    raw.save(folder / "a_raw.fif", verbose=False)
    pack_files(folder / "a_raw.fif", folder / "corpus", method=None)
    windows = gpuclean.nn.Windows(folder / "corpus", 4)
    lazy = mne.io.read_raw(folder / "a_raw.fif", verbose=False)
    some = np.random.default_rng(0).integers(len(windows), size=500).tolist()
    peers = {
        "a lazy FIF": lambda: [lazy.get_data(None, 800 * n, 800 * n + 800).shape for n in some]
    }
    versus(lambda: [windows[n].shape for n in some], peers, 500 * 19 * 800)


def test_opening_ten_thousand_recordings(versus, dirty, folder):
    pack_files(
        write_edf(folder / "a.edf", dirty[0][:19, :5120], 256, dirty[1][:19], RANGE), folder / "c"
    )

    def index():
        with (folder / "c/index.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    (row,) = index()
    Index(folder / "c").replace(row | {"file": f"{n}.npy"} for n in range(10_000))
    versus(lambda: gpuclean.nn.Windows(folder / "c", 4), {"csv.DictReader": index}, 0)
