"""Finds the CUDA sources, in a wheel or in a checkout."""

from pathlib import Path
from typing import Any

import numpy as np

#: Each kernel's file.
KERNELS = {
    "shift_window": "shift_window.cu",
    "row_moments": "threshold.cu",
    "power_limits": "threshold.cu",
    "masked_means": "masked_means.cu",
}


def _folder() -> Path:
    packaged = Path(__file__).parent / "kernels"
    return packaged if packaged.is_dir() else Path(__file__).parents[3] / "kernels"


def source(file: str) -> str:
    """Return a file with its header pasted in, since CuPy's cache does not follow includes."""
    header = (_folder() / "common.cuh").read_text(encoding="utf-8")
    return (_folder() / file).read_text(encoding="utf-8").replace('#include "common.cuh"', header)


def options(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """Return the compiler's options for float32 or float64."""
    return "-std=c++17", f"-DREAL={'float' if dtype.itemsize == 4 else 'double'}"
