"""The S-transform and the published cleaning. Each case first checks that both sides agree."""

import functools

import numpy as np
import pytest
from scipy.fft import irfft, rfft

import gpuclean
from benchmarks import peers, recordings
from gpuclean.backends.containers import to_host


def batch(count, length, dtype):
    rows = recordings.ten_minutes()[0].ravel()[: count * length]
    return rows.reshape(count, length).astype(dtype)


def assert_same(ours, theirs, dtype):
    # In float32 a coefficient may fall on the other side of the threshold.
    tolerance = 1e-3 if np.dtype(dtype).itemsize == 4 else 1e-9
    assert np.linalg.norm(to_host(ours) - theirs) < tolerance * np.linalg.norm(theirs)


def published(versus, x, backend="numba", place=np.asarray, rounds=9):
    sfreq = x.shape[1] / 4
    ours = functools.partial(
        gpuclean.clean, place(x), sfreq, method="stockwell", backend=backend, workers=1
    )
    peer = functools.partial(peers.scipy_published, x, sfreq)
    assert_same(ours(), peer(), x.dtype)
    squares, sizes = np.full((2, 63, x.shape[1]), 0.7, x.dtype)  # The rows from 0.5 to 16 Hz.

    def floor():
        irfft(rfft(x))
        for _ in x:
            np.sqrt(squares, out=sizes)

    versus(ours, {"SciPy": peer, "an FFT and back, and the square roots": floor}, x.size, rounds)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("length", [640, 1000, 1021, 1024, 2000])
def test_published_by_length(versus, length, dtype):
    published(versus, batch(256, length, dtype), rounds=7)


@pytest.mark.parametrize("count", [1, 16, 2048])
def test_published_by_batch(versus, count):
    published(versus, batch(count, 1024, "float32"), rounds=5 if count > 99 else 51)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_published_by_backend(versus, where, dtype):
    published(versus, batch(512, 1024, dtype), *where, rounds=3)


def test_published_two_threads(versus):
    x = batch(4096, 1024, "float32")
    one, two = (
        functools.partial(gpuclean.clean, x, 256, method="stockwell", backend="numba", workers=n)
        for n in (1, 2)
    )
    assert_same(two(), one(), x.dtype)
    versus(two, {"one thread": one}, x.size, rounds=15)


@pytest.mark.parametrize("method", ["stockwell", "adaptive"])
def test_cpu_tensor(versus, method):
    x = batch(1024, 1024, "float32")
    tensor = functools.partial(
        gpuclean.clean, pytest.importorskip("torch").from_numpy(x), 256, method=method, workers=1
    )
    array = functools.partial(gpuclean.clean, x, 256, method=method, workers=1)
    assert_same(tensor(), array(), x.dtype)
    versus(tensor, {"NumPy array": array}, x.size, rounds=21)


def test_transform_float32(versus, where):
    x = batch(32, 1024, "float32")
    backend, place = where
    ours = functools.partial(gpuclean.stockwell, place(x), backend=backend, workers=1)
    assert_same(ours().values, peers.scipy_transform(x), x.dtype)
    floor = functools.partial(np.ones, (len(x), 513, 1024), "c8")
    versus(ours, {"SciPy": lambda: peers.scipy_transform(x), "filling the result": floor}, x.size)


def test_transform_float64(versus):
    x = batch(16, 1024, "float64")
    package = pytest.importorskip("stockwell.st")
    ours = functools.partial(gpuclean.stockwell, x, analytic=True, backend="numba", workers=1)
    assert_same(ours().values[0], package.st(x[0]), x.dtype)
    others = {
        "stockwell": lambda: [package.st(row) for row in x],
        "SciPy": lambda: peers.scipy_transform(x),
    }
    versus(ours, others, x.size)


def test_transform_power(versus):
    from mne.time_frequency import tfr_array_stockwell

    x = batch(16, 1024, "float64")

    def ours():
        return (
            abs(gpuclean.stockwell(x, 256, fmin=4, fmax=39.75, backend="numba", workers=1).values)
            ** 2
        )

    def peer():  # MNE's gamma is width * n_fft / sfreq, and its fmax is left out.
        return tfr_array_stockwell(x[None], 256, 4, 40, 1024, width=0.25, verbose="error")[0]

    assert_same(ours(), peer(), x.dtype)
    versus(ours, {"MNE": peer}, x.size)
