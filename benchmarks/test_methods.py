"""The default method, the wavelet methods and ICA."""

import functools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuclean
from benchmarks import peers, recordings
from benchmarks.test_stockwell import assert_same, batch
from gpuclean import methods, simulate
from gpuclean.benchmarking.peers import butterworth
from gpuclean.methods.adaptive import model
from gpuclean.transforms.bands import Grid

pytestmark = pytest.mark.filterwarnings(
    "ignore:Level value", "ignore:.*converge", "ignore::gpuclean.CleaningWarning"
)
WAVELETS = {
    "dwt": (peers.pywt_dwt, 1024, 2560),
    "swt-zones": (peers.pywt_zones, 96, 2560),
    "swt-tuned": (peers.pywt_tuned, 2048, 512),
    "cycle-spin": (peers.pywt_cycle_spin, 256, 2560),
}


def cleaner(x, sfreq=256, **options):
    return functools.partial(
        gpuclean.clean, x, sfreq, **{"workers": 1, "backend": "numba"} | options
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_adaptive_64_channels(versus, where, dtype):
    data, names = recordings.ten_minutes()
    backend, place = where
    x = data.astype(dtype)
    band_pass = functools.partial(butterworth, x, 256, (1, 40), "bandpass")
    versus(
        cleaner(place(x), ch_names=names, backend=backend),
        {"sosfiltfilt": band_pass, "a copy": x.copy},
        x.size,
    )


def test_adaptive_two_threads(versus):
    data, names = recordings.ten_minutes()
    x = data.astype("f4")
    one = cleaner(x, ch_names=names, workers=1)
    two = cleaner(x, ch_names=names, workers=2)
    versus(two, {"one thread": one}, x.size, rounds=21)


@pytest.mark.parametrize("bound", ["arithmetic", "memory"])
def test_two_threads_ceiling(versus, bound):
    """What a second thread gives on this machine, to work that shares nothing."""
    square = np.ones((1280, 1280), "f4")
    long = np.ones(2**25, "f4")

    def work(_):
        return (square @ square if bound == "arithmetic" else long.copy()).size

    with ThreadPoolExecutor(2) as pool:
        in_turn = {"one thread": lambda: list(map(work, range(2)))}
        versus(lambda: list(pool.map(work, range(2))), in_turn, 0, rounds=21)


def test_fitted_cleaner(versus):
    data, names = recordings.ten_minutes()
    trials = data[:22, : 32 * 1024].astype("f4").reshape(22, 32, 1024).swapaxes(0, 1).copy()
    fitted = gpuclean.Cleaner(256, ch_names=names[:22], workers=1, backend="numba")
    fitted.fit(data[:22, -30720:])
    band_pass = functools.partial(butterworth, trials, 256, (1, 40), "bandpass")
    others = {"sosfiltfilt": band_pass, "a copy": trials.copy}
    versus(lambda: fitted.transform(trials), others, trials.size, rounds=51)


def test_adaptive_against_ica(versus):
    x, names = recordings.ten_minutes()
    ica = functools.partial(peers.mne_ica, x, 256, names)
    versus(cleaner(x, ch_names=names), {"MNE ICA": ica}, x.size, slow_peers=True)


def network_products(x):
    """Return what does as many multiply-adds as the network needs for `x`, in BLAS and in cache."""
    network = model.shipped().estimator
    shapes = network.shapes(Grid(x.shape[-1], 256).length)
    convolutions = [layer for layer in network.layers if layer.kind == "conv"]
    needed = len(x) * sum(shapes[c.name][0] * c.weights.size // c.upsample for c in convolutions)
    square = np.ones((128, 128), "f4")
    return lambda: [(square @ square).size for _ in range(needed // 128**3)]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_adaptive_epochs(versus, where, dtype):
    x = batch(1024, 512, dtype)
    backend, place = where
    published = functools.partial(peers.scipy_published, x, 256, chunk=8)
    versus(
        cleaner(place(x), backend=backend),
        {"SciPy published": published, "the network's products": network_products(x)},
        x.size,
        rounds=7,
    )


@pytest.mark.parametrize(
    ("method", "sfreq", "channels"),
    [("stockwell", 256, 4), ("adaptive", 100, 256), ("adaptive", 256, 19), ("adaptive", 2048, 1)],
)
def test_100_minutes(versus, method, sfreq, channels):
    """Ten times the length should take as long as ten short ones, in the same scratch space."""
    made = simulate.recording(60, sfreq, ch_names=np.resize(simulate.MONTAGE_64, channels).tolist())
    noisy = made.data + np.random.default_rng(0).standard_normal(made.data.shape)
    short, long = (
        cleaner(np.tile(noisy.astype("f4"), minutes), sfreq, method=method, ch_names=made.ch_names)
        for minutes in (10, 100)
    )

    def scratch(clean):
        clean()
        tracemalloc.start()
        result = clean().nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return (peak - result) / 1e6

    note = f"scratch {scratch(short):.0f} MB at 10 min, {scratch(long):.0f} MB at 100"
    versus(
        long,
        {"10 x 10 min": lambda: [short().size for _ in range(10)]},
        long.args[0].size,
        3,
        note=note,
    )


@pytest.mark.parametrize("method", WAVELETS)
def test_wavelets(versus, method):
    peer, count, length = WAVELETS[method]
    x = batch(count, length, "float64")
    assert_same(cleaner(x, method=method)(), peer(x), x.dtype)
    versus(
        cleaner(x, method=method),
        {"PyWavelets": lambda: peer(x), "a copy": x.copy},
        x.size,
        rounds=7,
    )


@pytest.mark.parametrize("method", WAVELETS)
def test_wavelets_two_threads(versus, method):
    _, count, length = WAVELETS[method]
    x = batch(2 * count, length, "float64")
    versus(cleaner(x, method=method, workers=2), {"one thread": cleaner(x, method=method)}, x.size)


@pytest.mark.parametrize("algorithm", ["infomax", "fastica", "radical"])
def test_ica_19_channels_2_minutes(versus, algorithm):
    clean, blinks, _ = next(recordings.mixtures(0))
    x = clean + blinks
    names = recordings.NAMES
    ours = cleaner(x, recordings.RATE, ch_names=names, method=methods.ICA(algorithm))
    versus(ours, {"MNE ICA": lambda: peers.mne_ica(x, recordings.RATE, names)}, x.size, rounds=1)
