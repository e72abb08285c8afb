"""The CUDA kernels and their launch code, run on the CPU."""

import shutil
import sys

import numpy as np
import pytest

import gpuclean
from gpuclean import methods
from gpuclean.backends import selection
from gpuclean.backends.cupy import backend as cupy_backend
from tests.backends import emulator
from tests.helpers import assert_close, need

TOLERANCES = {np.dtype("float32"): 1e-5, np.dtype("float64"): 1e-12}


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    need(sys.platform == "linux" and shutil.which("g++"), "g++ on Linux")
    folders = {sanitize: tmp_path_factory.mktemp("kernels") for sanitize in (False, True)}
    return {
        sanitize: {dtype: emulator.build(folder, dtype, sanitize) for dtype in TOLERANCES}
        for sanitize, folder in folders.items()
    }


@pytest.fixture
def device(programs, monkeypatch):
    class Device(emulator.EmulatedDevice):
        pass

    Device.programs, Device.batches = programs[False], []
    monkeypatch.setattr(cupy_backend, "device_class", lambda: Device)
    monkeypatch.setattr(selection, "problem", lambda name: None)
    return Device


def assert_matches_numpy(length, signals, dtype, rows=5):
    x = (
        np.random.default_rng(length)
        .standard_normal((signals, length))
        .cumsum(axis=1)
        .astype(dtype)
    )
    method = methods.Stockwell(band=(1, min(rows, length / 2)), deviations=0.5, frame=1)
    results = [
        (
            gpuclean.stockwell(x, length, fmin=max(0, length // 2 - 2), backend=name).values,
            gpuclean.separate(x, length, method=method, backend=name).artifact,
        )
        for name in ("cupy", "numpy")
    ]
    for ours, reference in zip(*results, strict=True):
        assert ours.dtype == reference.dtype
        assert_close(ours, reference, TOLERANCES[np.dtype(dtype)])


@pytest.mark.parametrize("dtype", TOLERANCES, ids=str)
@pytest.mark.parametrize("reversed_warps", [False, True])
@pytest.mark.parametrize(
    ("length", "signals", "rows"), [(5, 1, 2), (33, 3, 16), (81, 1, 37), (257, 2, 5), (777, 1, 5)]
)
def test_kernels_match_numpy(device, dtype, reversed_warps, length, signals, rows):
    device.reversed_warps = reversed_warps
    assert_matches_numpy(length, signals, dtype, rows)
    assert device.batches


@pytest.mark.parametrize("dtype", TOLERANCES, ids=str)
@pytest.mark.parametrize(("length", "signals"), [(33, 3), (257, 1)])
def test_no_overrun(device, programs, dtype, length, signals):
    device.programs = programs[True]
    assert_matches_numpy(length, signals, dtype)


def test_a_planted_overrun_fails(device, tmp_path):
    program = emulator.build(tmp_path, "f4", sanitize=True, fault=("m < length;", "m <= length;"))
    device.programs = {np.dtype("f4"): program}
    with pytest.raises(emulator.KernelError, match="heap-buffer-overflow"):
        assert_matches_numpy(33, 3, "f4")


def test_a_removed_barrier_fails(device, tmp_path):
    device.programs = {
        np.dtype("f4"): emulator.build(tmp_path, "f4", fault=("__syncthreads();", ""))
    }
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_matches_numpy(257, 1, "f4")


def test_a_double_for_a_float_fails(device):
    moments, limits = np.ones((1, 1), "c8"), np.ones(1, "f4")
    with pytest.raises(emulator.KernelError, match="wrong argument type"):
        device().launch("power_limits", 1, 32, (moments, limits, np.int32(1), np.float64(2)))


def test_chunks_shrink_when_memory_runs_out(device, monkeypatch):
    monkeypatch.setattr(selection, "_SMALLEST_CHUNK", 1024)
    x = np.random.default_rng(0).standard_normal((23, 32))
    method, device.largest_batch = methods.Stockwell(band=(1, 2), deviations=0.5), 16
    cleaned = gpuclean.clean(x, 32.0, method=method, backend="cupy")
    assert_close(cleaned, gpuclean.clean(x, 32.0, method=method, backend="numpy"), 1e-12)
    assert len(device.batches) > 2
    assert len(set(device.batches)) == 1  # So one plan serves them all.


@pytest.mark.parametrize("named", [False, True])
def test_adaptive_streams_host_arrays(device, eeg, named):
    options = {"ch_names": eeg.ch_names if named else None, "max_memory": "1MB"}
    ours, reference = (
        gpuclean.clean(eeg.data, eeg.sfreq, backend=b, **options) for b in ("cupy", "numpy")
    )
    assert_close(ours, reference, 1e-9)


def test_the_probe_runs_every_kernel(device, monkeypatch):
    launched, launch = set(), device.launch
    monkeypatch.setattr(
        device, "launch", lambda self, name, *rest: launched.add(name) or launch(self, name, *rest)
    )
    cupy_backend.CupyBackend.probe()
    assert launched == set(emulator.sources.KERNELS)
