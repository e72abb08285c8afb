import shutil
import sys
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from gpuclean.backends import selection
from tests.helpers import need_gpu


def wait_for_gpus():
    if "cupy" in sys.modules and not selection.problem("cupy"):
        sys.modules["cupy"].cuda.Device().synchronize()
    if "torch" in sys.modules and sys.modules["torch"].cuda.is_available():
        sys.modules["torch"].cuda.synchronize()


@pytest.fixture(autouse=True)
def _one_thread():
    if not selection.problem("torch"):
        sys.modules["torch"].set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)  # Gigabytes, which pytest would keep.


@pytest.fixture
def versus(benchmark, request):
    """Time `ours` and each peer in turn, so that a noisy machine slows both alike."""

    def run(ours, peers, samples, rounds=9, slow_peers=False, **extra):
        taken = {name: [] for name in peers}

        def finished():
            ours()
            wait_for_gpus()

        def time_peers():
            for name, peer in peers.items():
                if slow_peers and taken[name]:  # One run must do.
                    continue
                began = time.perf_counter()
                peer()
                taken[name].append(time.perf_counter() - began)

        for function in (finished, *(() if slow_peers else peers.values())):
            function()
        benchmark.pedantic(finished, setup=time_peers, rounds=rounds)
        if benchmark.stats:
            own = np.array(benchmark.stats.stats.data)
            ratios = {name: float(np.median(times / own)) for name, times in taken.items()}
            benchmark.extra_info |= {"samples": samples, "ratios": ratios, **extra}

    return run


@pytest.fixture(params=["numba", "numpy", "torch", "cupy", "cupy on GPU", "torch on GPU"])
def where(request):
    """Return a backend and what puts an array in place. Only "on GPU" leaves out the transfers."""
    name, *resident = request.param.split(" on ")
    if cause := selection.problem(name):
        if name == "cupy":
            need_gpu(cause)
        pytest.skip(cause)
    if not resident:
        return name, np.asarray
    if name == "cupy":
        return name, sys.modules["cupy"].asarray
    need_gpu(not sys.modules["torch"].cuda.is_available() and "PyTorch finds none")
    return name, lambda x: sys.modules["torch"].tensor(x, device="cuda")
