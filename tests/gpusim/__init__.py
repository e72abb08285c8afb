"""Runs the real CuPy wheel on the CPU, over a mock CUDA, and counts what it asks of the device."""

import functools
import importlib.util
import os
import shutil
import sys
from pathlib import Path

from tests.gpusim.counters import Counts, measure

__all__ = ["Counts", "has_driver", "install", "is_possible", "measure"]


def has_driver() -> bool:
    """Return whether the tests must use a real GPU: one is here, or `GPUCLEAN_REQUIRE_GPU` is set.

    The driver is not started, since a process that forks afterwards would lose it.
    """
    is_here = Path("/dev/nvidiactl").exists() or shutil.which("nvidia-smi")
    return bool(is_here or os.environ.get("GPUCLEAN_REQUIRE_GPU"))


def is_possible() -> bool:
    """Return whether this machine has what the mock needs, and no real driver."""
    found = sys.platform == "linux" and shutil.which("g++") and importlib.util.find_spec("cupy")
    return bool(found) and not has_driver()


@functools.cache
def install(memory: int = 8 * 2**30) -> None:
    """Stand in for two GPUs of `memory` bytes. Call this once, before CuPy is imported."""
    if "cupy" in sys.modules:
        raise RuntimeError("gpusim.install() must come before the first import of cupy")
    from tests.gpusim import runtime

    runtime.install(memory)
    from tests.gpusim import compiler, libraries  # These import CuPy.

    compiler.install()
    libraries.install()
