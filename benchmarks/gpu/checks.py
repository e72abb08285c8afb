"""What only real hardware can show of CuPy's path. Each part yields its named trials."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

import gpuclean
from benchmarks.gpu.material import RATE, agreement
from gpuclean import methods
from gpuclean.backends import selection

_SMALL_POOL = 2**28  # Bytes.


def cupy_module():
    selection.require("cupy")
    return sys.modules["cupy"]


def device(material):
    def describe():
        cupy = cupy_module()
        (name, *_) = importlib.import_module("gpuclean.backends.cupy.device").describe()
        if ("tests.gpusim.runtime" in sys.modules or "gpusim" in name) and not material.is_mock:
            raise RuntimeError("this is the tests' mock, and no GPU")
        driver = cupy.cuda.runtime.driverGetVersion()
        return f"{name}, CUDA driver {driver}, CuPy {cupy.__version__}"

    yield "The GPU", describe


def _against_numpy(function, signals):
    """Run a function of signals and a backend on a GPU's array, and compare it with NumPy."""
    cupy = cupy_module()
    found = function(cupy.asarray(signals), backend="cupy")
    if not isinstance(found, cupy.ndarray):
        raise AssertionError(f"the result is a {type(found).__name__}, and is not on the GPU")
    return agreement(found, function(signals, backend="numpy"))


def _transform(signals, backend):
    return gpuclean.stockwell(signals, RATE, backend=backend).values


def every_method(material):
    for name in methods.METHODS:
        function = partial(material.clean, method=name)
        # A threshold may fall to either side of a float32 value, which is no fault.
        signals = material.short.astype(float)
        if not (material.is_mock and name not in ("adaptive", "stockwell")):  # They need DLPack.
            yield f"`{name}` in float64", partial(_against_numpy, function, signals)
    unnamed = partial(material.clean, ch_names=None)
    yield "`adaptive` on a long cap", partial(_against_numpy, material.clean, material.long)
    yield "`adaptive` on trials", partial(_against_numpy, material.clean, material.trials)
    yield "`adaptive` on unnamed rows", partial(_against_numpy, unnamed, material.trials[:2])
    for length in (1024, 1000, 1021):
        rows = material.short[:2, : length // 4 if material.is_mock else length].copy()
        yield (
            f"The S-transform of {rows.shape[1]} samples",
            partial(_against_numpy, _transform, rows),
        )


def every_step(material):
    signals = material.short.copy()
    signals += 20 * np.sin(2 * np.pi * 50 / RATE * np.arange(signals.shape[1]), dtype="f4")
    steps = {"mains": "auto", "highpass": 0.5, "lowpass": 55, "repair": ["Cz"]}
    steps |= {"reference": "average", "resample": 200}
    for option, value in steps.items():
        function = partial(material.clean, method=None, **{option: value})
        yield f"`{option}`", partial(_against_numpy, function, signals)
    fast = partial(material.clean, sfreq=4 * RATE, **steps | {"resample": None, "lowpass": 45})
    yield "All steps at 1024 Hz", partial(_against_numpy, fast, signals.repeat(4, axis=1))

    def marks():
        jolted = signals.copy()
        jolted[:, 1000:1200] += np.random.default_rng(0).normal(0, 300, (len(signals), 200))
        options = {"ch_names": material.names, "method": None, "mark": True}
        parts = [
            gpuclean.separate(x, RATE, **options) for x in (cupy_module().asarray(jolted), jolted)
        ]
        found, expected = ([*each.bad_spans, *each.quality.bad_spans] for each in parts)
        if found != expected or not expected:
            raise AssertionError(f"the bad stretches are {found}, and NumPy's are {expected}")
        return "The same stretches as NumPy's"

    yield "`mark` and the assessment", marks


def races(material):
    def repeated(signals):
        """Sums take a fixed order, so any difference between repeats is a race in a kernel."""
        given = cupy_module().asarray(signals)
        first = material.clean(given)
        differing = sum(not (material.clean(given) == first).all() for _ in range(material.repeats))
        if differing:
            raise AssertionError(f"{differing} of {material.repeats} repeats differ")
        return f"{material.repeats} repeats are the same to the bit"

    yield "Thread blocks that wait, on few rows", partial(repeated, material.short)
    yield "Thread blocks that wait, on many", partial(repeated, material.long)


def streams(material):
    expected = material.clean(material.long, backend="numpy")

    def on_a_side_stream(_=None):
        cupy = cupy_module()
        with cupy.cuda.Stream(non_blocking=True):
            given = cupy.asarray(material.long) * 1  # The input itself is still being computed.
            return agreement(material.clean(given), expected)

    def on_two_threads():
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(on_a_side_stream, range(2 if material.is_mock else 16)))

    def overlapped():
        options = {"backend": "cupy", "max_memory": "60MB", "ch_names": None}
        rows = material.trials.reshape(-1, 1024)[: 4 if material.is_mock else None]
        wanted = material.clean(rows, backend="numpy", ch_names=None)
        repeats = range(1 + material.repeats // 20)
        return max(agreement(material.clean(rows, **options), wanted) for _ in repeats)

    yield "Two threads with new tables, each on its own stream", on_two_threads
    yield "A side stream", on_a_side_stream
    yield "Copies beside the work", overlapped
    yield (
        "A cap from the host",
        lambda: agreement(material.clean(material.long, backend="cupy"), expected),
    )


def memory(material):
    def in_a_small_pool():
        cupy = cupy_module()
        rows = material.trials.reshape(-1, 1024)[: 24 if material.is_mock else 512].astype(float)
        options = {"method": "stockwell", "ch_names": None}
        pool = cupy.cuda.MemoryPool()
        pool.set_limit(size=_SMALL_POOL // 16 if material.is_mock else _SMALL_POOL)
        with cupy.cuda.using_allocator(pool.malloc):
            found = material.clean(rows, backend="cupy", **options)
        return agreement(found, material.clean(rows, backend="numpy", **options))

    yield "Smaller chunks after a lack of memory", in_a_small_pool


def graphs(material):
    def replayed():
        cupy = cupy_module()
        counts = []
        graph = importlib.import_module("gpuclean.backends.cupy.graphs")._Graph
        launch = graph.__call__
        graph.__call__ = lambda *given: counts.append(1) or launch(*given)
        batches = [np.roll(material.trials, 100 * shift, axis=-1) for shift in range(4)]
        results = [material.cleaner.transform(cupy.asarray(batch)) for batch in batches]
        if len(counts) < 3:
            raise AssertionError("no graph was replayed")
        material.cleaner.set_params(backend="numpy")
        return max(map(agreement, results, map(material.cleaner.transform, batches)))

    yield "A fitted `Cleaner` as one CUDA graph", replayed


PARTS = {
    "device": device,
    "methods": every_method,
    "steps": every_step,
    "races": races,
    "streams": streams,
    "memory": memory,
    "graphs": graphs,
}
