"""The other steps, packing and windows, on 10 minutes of 64 channels."""

import contextlib
import csv
import functools
import io

import mne
import numpy as np
import psutil
import pytest
import scipy.signal

import gpuclean
from benchmarks import faults, recordings
from benchmarks.test_files import RANGE, peak_megabytes
from gpuclean.batch import clean_files, pack_files
from gpuclean.benchmarking.peers import butterworth, ica_with_iclabel
from gpuclean.corpus.index import Index
from tests import body
from tests.helpers import as_raw, hum, write_edf

FILTERS = {"mains": "auto", "highpass": 0.5, "lowpass": 45}


ALL_STEPS = FILTERS | {"repair": True, "workers": 1, "backend": "numba"}


@functools.cache
def dirty_at(sfreq, seconds):
    """Return 64 real channels with hum and one dead channel, and their names."""
    x, names = recordings.ten_minutes()
    x = scipy.signal.resample_poly(x[:, : 256 * seconds], sfreq, 256, axis=1)
    x = np.ascontiguousarray((x + hum(x.shape, sfreq)).clip(*RANGE))
    x[20] = 0
    return x, [name.strip(".") for name in names]


@pytest.fixture
def dirty():
    return dirty_at(256, 600)


def filtered_by_mne(raw):
    return raw.notch_filter([50, 100], verbose=False).filter(0.5, 45, verbose=False)


@pytest.mark.parametrize(("sfreq", "seconds"), [(256, 600), (2048, 150)], ids=["256 Hz", "2048 Hz"])
def test_all_steps(versus, sfreq, seconds):
    x, names = dirty_at(sfreq, seconds)
    raw = as_raw(x, sfreq, names)
    ours = functools.partial(gpuclean.clean, x, sfreq, ch_names=names, **ALL_STEPS)
    peers = {
        "MNE's notch and filter": lambda: filtered_by_mne(raw.copy()),
        "the same with mark": lambda: ours(mark=True),
    }
    versus(ours, peers, x.size, 7)


def test_all_steps_resampled(versus):
    x, names = dirty_at(2048, 150)
    raw = as_raw(x, 2048, names)

    def with_mne():
        filtered_by_mne(raw.copy().resample(256, method="polyphase", verbose=False))

    ours = functools.partial(gpuclean.clean, x, 2048, ch_names=names, resample=256, **ALL_STEPS)
    versus(ours, {"MNE, which resamples first": with_mne}, x.size, 7)


@pytest.mark.parametrize("option", ["muscle", "heart"])
def test_muscle_and_heart(versus, option):
    x, names = recordings.ten_minutes()
    ecg, beats = body.heart(x.shape, 256)
    x = np.vstack([x + beats + body.muscle(x.shape, 256), ecg])
    options = {"method": None, "workers": 1, "backend": "numba", option: True}
    ours = functools.partial(gpuclean.clean, x, 256, ch_names=[*names, "ECG"], **options)
    versus(ours, {"sosfiltfilt": lambda: butterworth(x, 256, (1, 40))}, x.size, 5)


def test_whole_job(versus, dirty):
    x, names = dirty

    def usual_tools():
        filtered = filtered_by_mne(as_raw(x, 256, names)).get_data() * 1e6
        for name in faults.pyprep(filtered, 256, names):
            filtered = faults.splines(filtered, 256, names, name)
        ica_with_iclabel(filtered, 256, names)

    ours = functools.partial(gpuclean.clean, x, 256, ch_names=names, **ALL_STEPS)
    versus(ours, {"MNE, pyprep, and ICA with ICLabel": usual_tools}, x.size, 3, slow_peers=True)


def test_a_hundred_breaks(versus, dirty):
    whole = as_raw(dirty[0], 256, dirty[1])
    broken = whole.copy().set_annotations(mne.Annotations(np.arange(1, 101) * 5.9, 0, "boundary"))
    peers = {"no breaks": lambda: gpuclean.clean(whole, **ALL_STEPS)}
    versus(lambda: gpuclean.clean(broken, **ALL_STEPS), peers, dirty[0].size, 3)


def test_all_steps_on_two_workers(versus, dirty, folder):
    for number in range(8):
        write_edf(folder / f"in/{number}.edf", dirty[0], 256, dirty[1], RANGE)
    run = functools.partial(clean_files, folder / "in", folder / "out", overwrite=True, **ALL_STEPS)
    versus(lambda: run(workers=2), {"one worker": run}, 8 * dirty[0].size, 3)


@pytest.mark.parametrize(("sfreq", "repeats"), [(256, 1), (256, 12), (2048, 8)])
def test_bytes_moved(benchmark, folder, sfreq, repeats):
    """A file that is far larger than the cache of its pages shows the worst case."""
    x, names = dirty_at(sfreq, 600 if sfreq == 256 else 150)
    path = repeated(write_edf(folder / "short.edf", x, sfreq, names, RANGE), repeats)
    run = functools.partial(clean_files, output=folder / "out", mark=True, **ALL_STEPS)
    run(folder / "short.edf")  # So that no import counts.
    before = psutil.Process().io_counters()
    assert benchmark.pedantic(run, (path,), rounds=1)[0].ok
    after = psutil.Process().io_counters()
    read = (after.read_chars - before.read_chars) / path.stat().st_size
    written = (after.write_chars - before.write_chars) / path.stat().st_size
    benchmark.extra_info["note"] = f"read {read:.1f} times, written {written:.1f} times"


def repeated(path, times):
    """Return a copy of an EDF in which its records come so many times."""
    content = path.read_bytes()
    size = int(content[184:192])
    count = f"{int(content[236:244]) * times:<8}".encode()
    with path.with_name("long.edf").open("wb") as file:
        file.write(content[:236] + count + content[244:size])
        file.writelines([content[size:]] * times)
    return path.with_name("long.edf")


def test_a_dense_fast_cap_with_a_slow_high_pass(benchmark, folder):
    x, _ = dirty_at(5000, 10)
    dense = np.tile(x, (4, 1)) + np.random.default_rng(0).normal(0, 3, (256, x.shape[1]))
    names = [f"E{number}" for number in range(1, 257)]
    path = repeated(write_edf(folder / "short.edf", dense.clip(*RANGE), 5000, names, RANGE), 72)
    flags = "--mains=auto --highpass=0.01 --lowpass=45 --repair --mark --max-memory=1GB".split()
    peak = benchmark.pedantic(
        peak_megabytes, ("clean", path, "-o", folder / "out", *flags), rounds=1
    )
    benchmark.extra_info["note"] = f"{peak:.0f} MB for 12 min"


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
    path = repeated(write_edf(folder / "short.edf", dirty[0], 256, dirty[1], RANGE), 48)
    flags = [f"--{name}={value}" for name, value in FILTERS.items()]
    words = "clean", path, "-o", folder / "out", *flags, "--repair"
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
