"""The time that a call on a GPU takes the host, which bounds what any GPU could gain.

    python -m benchmarks.host

Each call runs once on the mock. It is then timed with launches and copies that do nothing, and with
the same downloads. This says nothing of a GPU's own speed.
"""

import functools
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import gpuclean
from benchmarks.markdown import print_table
from gpuclean import methods, simulate
from tests import gpusim
from tests.gpusim import recording

RATE = 256.0
ROUNDS = 15


def calls():
    """Yield each call's title, its function of data and a backend, its input, and its residence."""
    made = simulate.recording(1024, RATE, ch_names=simulate.MONTAGE_64)
    data = made.data.astype("f4")
    names = made.ch_names[::3]
    trials = data[::3].reshape(len(names), 256, 1024).swapaxes(0, 1).copy()
    fitted = gpuclean.Cleaner(RATE, ch_names=names).fit(data[::3, :30720])
    long = functools.partial(gpuclean.clean, sfreq=RATE, ch_names=made.ch_names, workers=1)
    batch = functools.partial(gpuclean.clean, sfreq=RATE, ch_names=names, workers=1)
    apart = functools.partial(batch, method=methods.Adaptive(pool_epochs=False))

    def transform(x, backend):
        return fitted.set_params(backend=backend, workers=1).transform(x)

    yield "10 min of 64 channels, already on the GPU", long, data[:, :153_600].copy(), True
    yield "The same from NumPy", long, data[:, :153_600].copy(), False
    yield "256 trials of 22 channels and 4 s", batch, trials, True
    yield "The same through a fitted `Cleaner`", transform, trials, True
    yield "The same with `pool_epochs=False`", apart, trials, True


def host_milliseconds(function):
    with gpusim.measure() as counts:
        began = time.perf_counter()
        function()
        return 1e3 * (time.perf_counter() - began - counts.seconds)


def main():
    gpusim.install()
    import cupy

    rows = []
    for title, function, data, is_resident in calls():
        given = cupy.asarray(data) if is_resident else data
        on_gpu = functools.partial(function, given, backend="cupy")
        with recording.keeping_downloads() as downloads:
            on_gpu()
        if not downloads:  # It is replayed as a graph, which a second call captures and checks.
            on_gpu()
        times = []
        for _ in range(ROUNDS):
            with recording.without_the_device(downloads):
                on_gpu()  # A training loop keeps the host's caches warm.
            with recording.without_the_device(downloads):
                host = host_milliseconds(on_gpu)
            times.append(
                [host, host_milliseconds(functools.partial(function, data, backend="numba"))]
            )
        host, whole = np.median(times, axis=0)
        rows.append(
            [
                title,
                f"{host:.2g}" if host < 10 else f"{host:.0f}",
                f"{whole:.0f}",
                f"{whole / host:.1f}",
            ]
        )
    print_table(["Call", "The host, ms", "One CPU thread, ms", "A GPU gains at most"], rows)


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
