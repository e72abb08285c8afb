"""Times the GPU beside our CPU path and a peer. On the mock the calls run, and no time is told."""

import time
from functools import partial

import numpy as np

import gpuclean
from benchmarks import peers
from benchmarks.gpu.checks import cupy_module
from benchmarks.gpu.material import RATE
from gpuclean.backends.threads import usable_cores
from gpuclean.benchmarking.peers import butterworth

_SECONDS_EACH = 0.6
_STEPS = {"mains": "auto", "highpass": 0.5, "lowpass": 45, "repair": True}


def milliseconds(function, once=False):
    """Return the median time of a function, until the GPU has finished too."""
    wait = cupy_module().cuda.Device().synchronize
    times = []
    # The first call compiles, and a fitted `Cleaner` captures its graph in the second.
    while len(times) < (1 if once else 3) or (sum(times[2:]) < _SECONDS_EACH and not once):
        began = time.perf_counter()
        function()
        wait()
        times.append(time.perf_counter() - began)
    return 1e3 * float(np.median(times[-1:] if once else times[2:]))


def _timed(material, detail, contenders):
    times = {title: milliseconds(each, material.is_mock) for title, each in contenders.items()}
    return "The mock states no speed" if material.is_mock else {"detail": detail, "ms": times}


def _bandwidth(material):
    cupy = cupy_module()
    size = 2**12 if material.is_mock else 2**28
    source = cupy.zeros(size, np.uint8)
    target = cupy.empty_like(source)
    host = np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)
    contenders = {
        "Within the GPU": partial(cupy.copyto, target, source),
        "To the GPU": partial(target.set, host),
        "From the GPU": partial(source.get, out=host),
    }
    found = _timed(material, "", contenders)
    if not material.is_mock:
        rates = (f"{size / each / 1e6:.0f}" for each in found["ms"].values())
        found["detail"] = f"{', '.join(rates)} GB/s"
    return found


def _beside_the_cpu(material, function, signals, peer_name, peer):
    cupy = cupy_module()
    resident = cupy.asarray(signals)
    contenders = {
        "On the GPU": partial(function, resident, backend="cupy"),
        "With transfers": partial(function, signals, backend="cupy"),
        "A copy on the GPU": resident.copy,
        "One core": partial(function, signals, backend="numba", workers=1),
        f"All {usable_cores()} cores": partial(function, signals, backend="numba"),
        peer_name: partial(peer, signals),
    }
    return _timed(material, f"{signals.nbytes / 1e6:.0f} MB", contenders)


def timings(material):
    frames = material.trials.reshape(-1, 1024)[: 2 if material.is_mock else 256]
    rows = material.trials.reshape(-1, 1024)[: 2 if material.is_mock else 2048]
    band_pass = "`sosfiltfilt`", partial(butterworth, sfreq=RATE, band=(1, 40))

    def unnamed(method):
        return partial(material.clean, ch_names=None, method=method)

    def transform(signals, **options):
        return gpuclean.stockwell(signals, RATE, **options).values

    def fitted(signals, backend, workers=None):
        return material.cleaner.set_params(backend=backend, workers=workers).transform(signals)

    work = {
        "The default, 10 min of 64 channels": (material.clean, material.long, *band_pass),
        "All steps on the same": (partial(material.clean, **_STEPS), material.long, *band_pass),
        "A fitted `Cleaner`, 64 trials of 4 s": (fitted, material.trials, *band_pass),
        "The S-transform of 32 frames": (transform, frames[:32], "SciPy", peers.scipy_transform),
        "`stockwell` on 256 frames": (
            unnamed("stockwell"),
            frames,
            "SciPy",
            partial(peers.scipy_published, sfreq=RATE),
        ),
    }
    if not material.is_mock:  # ptwt needs DLPack.
        for name, peer in (("dwt", peers.pywt_dwt), ("swt-zones", peers.pywt_zones)):
            work[f"`{name}` through ptwt, 2048 frames"] = unnamed(name), rows, "PyWavelets", peer
    yield "A copy of 268 MB", partial(_bandwidth, material)
    for name, arguments in work.items():
        yield name, partial(_beside_the_cpu, material, *arguments)


PARTS = {"timings": timings}
