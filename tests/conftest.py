import importlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gpuclean import simulate
from gpuclean.backends import selection
from tests import gpusim
from tests.helpers import need, need_gpu

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # Parallel test workers would fight for cores.

if gpusim.is_possible():
    gpusim.install()

# Most tests are small, and are meant for the kernels that large inputs get.
USUAL_FEWEST_SAMPLES = selection.FEWEST_SAMPLES_FOR_KERNELS
selection.FEWEST_SAMPLES_FOR_KERNELS = 0

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _files_get_the_usual_backend(request):
    """Runs over files are compared with the command, which has a process of its own."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.parent.name == "batch":
            patch.setattr(selection, "FEWEST_SAMPLES_FOR_KERNELS", USUAL_FEWEST_SAMPLES)
        yield


@pytest.fixture(params=selection.BACKENDS)
def backend(request):
    if request.param == "cupy":
        request.getfixturevalue("cupy")
    if cause := selection.problem(request.param):
        need(False, f"the {request.param} backend: {cause}")
    return request.param


@pytest.fixture
def cupy(monkeypatch):
    """CuPy on a GPU, or else on the mock."""
    if gpusim.has_driver():
        need_gpu(selection.problem("cupy"))
    need(not selection.problem("cupy"), "CuPy, with a GPU or with g++: pip install '.[nvrtc]'")
    if gpusim.is_possible():
        importlib.import_module("tests.gpusim.sharing").share_memory(monkeypatch)
    # So that kernels can be held to float64's own precision. One test switches it on again.
    monkeypatch.setattr("gpuclean.backends.cupy.backend.CupyBackend.prefers_single", False)
    return importlib.import_module("cupy")


@pytest.fixture
def mock(cupy):
    if not gpusim.is_possible():
        pytest.skip("only the mock can count, or fail on demand")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("GPUCLEAN_DATA"):
        pytest.skip("set GPUCLEAN_DATA to the folder of recordings that docs/benchmarks.md lists")
    return Path(os.environ["GPUCLEAN_DATA"]).resolve()


@pytest.fixture(scope="session")
def eeg():
    """30 s of 8 channels at 128 Hz, read-only so that no test or method can write to it."""
    names = ["Fp1", "Fp2", "F7", "F8", "Fz", "Cz", "Pz", "O1"]
    made = simulate.recording(30, 128.0, ch_names=names, blinks_per_minute=20, seed=1)
    for array in (made.data, made.clean, made.artifact):
        array.flags.writeable = False
    return made
