"""``gpuclean info --benchmark``: times each backend on data that is already where it computes."""

import functools
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array, to_host
from gpuclean.methods import METHODS
from gpuclean.pipeline.api import separate
from gpuclean.simulate import recording
from gpuclean.transforms.stockwell import stockwell

STEPS: dict[str, Any] = {"mains": "auto", "highpass": 0.5, "lowpass": 55, "repair": ["Pz"]}

_RATE = 256.0
_SECONDS_EACH = 1.0


def place(values: Any, backend: str) -> Array:
    """Return the values as the kind of array that the backend works on, on a GPU if it can."""
    if backend == "torch":
        torch = sys.modules["torch"]
        return torch.as_tensor(values, device="cuda" if torch.cuda.is_available() else "cpu")
    return sys.modules["cupy"].asarray(values) if backend == "cupy" else values


def _workloads() -> dict[str, tuple[Callable[..., Array], Any]]:
    made = recording(600, _RATE)
    data = made.data.astype(np.float32)
    trials = data.reshape(len(data), -1, 1024).swapaxes(0, 1).copy()

    start = data[:, : 30 * 1024]
    humming = start + 20 * np.sin(2 * np.pi * 50 / _RATE * np.arange(start.shape[1], dtype="f4"))

    def clean(signals: Array, **options: Any) -> Array:
        return separate(signals, _RATE, **options).cleaned

    named = functools.partial(clean, ch_names=made.ch_names)
    return {
        "Default, 19 channels, 10 min": (named, data),
        "Default, 32 trials of 4 s": (named, trials[:32]),
        "Default, 608 unnamed rows": (clean, trials[:32]),
        **{
            f"{step}={value}, 2 min": (
                functools.partial(named, method=None, **{step: value}),
                humming,
            )
            for step, value in STEPS.items()
        },
        **{
            f"{name}, 32 s": (functools.partial(named, method=name), data[:, : 8 * 1024])
            for name in METHODS
            if name != "adaptive"
        },
        "Transform, 19 rows": (lambda x, **how: stockwell(x, **how).values, trials[0]),
    }


def _best_seconds(function: Callable[[], Array]) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < _SECONDS_EACH:
        start = time.perf_counter()
        to_host(function().reshape(-1)[:1])  # This waits for the device.
        times.append(time.perf_counter() - start)
    return min(times[1:])  # The first call compiles.


def _cell(function: Callable[..., Array], data: Any, backend: str, reference: Any) -> str:
    try:
        call = functools.partial(function, place(data, backend), backend=backend)
        error = np.linalg.norm(to_host(call()) - reference) / np.linalg.norm(reference)
        return f"{1e3 * _best_seconds(call):.1f} ms (error {error:.0e})"
    except Exception as failure:  # The rest of the table is still worth having.
        return f"{type(failure).__name__}: {' '.join(str(failure).split())[:120]}"


def timing_table(backends: Sequence[str]) -> str:
    """Return a Markdown table of milliseconds, with each result's distance from NumPy's."""
    rows = [["Work, float32", *backends], ["---"] * (1 + len(backends))]
    for label, (function, data) in _workloads().items():
        reference = function(data, backend="numpy")
        rows.append([label, *(_cell(function, data, name, reference) for name in backends)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
