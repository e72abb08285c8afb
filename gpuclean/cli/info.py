"""``gpuclean info``: what is installed, and whether each backend computes what NumPy does."""

import importlib.metadata
import importlib.util
import math
import platform
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

import gpuclean.simulate as simulate
from gpuclean.backends import selection
from gpuclean.backends.containers import to_host
from gpuclean.backends.threads import usable_cores
from gpuclean.cli import console
from gpuclean.cli.timing import STEPS, place, timing_table
from gpuclean.pipeline import api
from gpuclean.support.version import __version__
from gpuclean.transforms.stockwell import istockwell, stockwell

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "PyWavelets",
    "mne",
    "torch",
    "ptwt",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "distributed",
)
_TOLERANCES = {"float32": 1e-3, "float64": 1e-8}


class Check(NamedTuple):
    """A backend's state: "ok", "unavailable" or "FAILED", with the details."""

    state: str
    detail: str


def versions() -> dict[str, str]:
    """Return the version of Python and of each relevant package that is installed."""
    found = {"gpuclean": __version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        for distribution in importlib.metadata.distributions(name=name):
            found.setdefault(name, distribution.version)
    return found


def gpus() -> list[str]:
    """Return the name and memory of each GPU that CuPy or PyTorch can use."""
    if not selection.problem("cupy"):
        from gpuclean.backends.cupy.device import describe

        return describe()
    if not selection.problem("torch"):
        import torch

        return [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return []


def _largest_error(backend: str, dtype: str) -> float:
    made = simulate.recording(8.0, 160.0, blinks_per_minute=20)
    signals = made.data.astype(dtype)
    data = place(signals, backend)
    transform = stockwell(data[:2, :640], 160.0, backend=backend)
    pairs = [(istockwell(transform), signals[:2, :640])]
    if backend != "numpy":
        pairs.append(
            (transform.values, stockwell(signals[:2, :640], 160.0, backend="numpy").values)
        )
        for method, names in (("stockwell", None), ("adaptive", None), ("adaptive", made.ch_names)):
            options: dict[str, Any] = {"method": method, "ch_names": names}
            ours = api.separate(data, 160.0, backend=backend, **options).cleaned
            reference = api.separate(signals, 160.0, backend="numpy", **options).cleaned
            pairs.append((ours, reference))
        spoilt = signals + 20 * np.sin(
            2 * np.pi * 50 / 160 * np.arange(signals.shape[1]), dtype=dtype
        )
        options = {"method": None, "ch_names": made.ch_names, **STEPS}
        ours = api.separate(place(spoilt, backend), 160.0, backend=backend, **options).cleaned
        reference = api.separate(spoilt, 160.0, backend="numpy", **options).cleaned
        pairs.append((ours, reference))
    return float(np.max([np.linalg.norm(to_host(a) - b) / np.linalg.norm(b) for a, b in pairs]))


def check(backend: str) -> Check:
    """Compare a backend with NumPy, and NumPy's inverse transform with its input."""
    if cause := selection.problem(backend):
        # With a GPU and CuPy both at hand, the user expects them to work.
        is_expected = backend == "cupy" and importlib.util.find_spec("cupy")
        is_broken = is_expected and selection.has_nvidia_driver()
        return Check("FAILED" if is_broken else "unavailable", cause)
    try:
        errors = {dtype: _largest_error(backend, dtype) for dtype in _TOLERANCES}
    except Exception as error:  # A broken driver can raise anything.
        return Check("FAILED", f"{type(error).__name__}: {error}")
    single = selection.create(backend).prefers_single  # The default method then works in float32.
    passed = all(errors[dtype] < _TOLERANCES["float32" if single else dtype] for dtype in errors)
    detail = ", ".join(f"{error:.0e} in {dtype}" for dtype, error in errors.items())
    return Check("ok" if passed else "FAILED", f"relative error {detail}")


def info(
    benchmark: Annotated[
        bool,
        typer.Option("--benchmark", help="Also time each backend, and print a table to paste."),
    ] = False,
) -> None:
    """Show versions, backends and GPUs, and check each backend's results."""
    with console.running():
        machine = {
            "CPU cores": str(usable_cores()),
            "GPUs": "; ".join(gpus()) or "none",
        }
        console.print_table(list((versions() | machine).items()))
        print()
        found = {name: check(name) for name in selection.BACKENDS}
        console.print_table(
            [("Backend", "State", "Self-check"), *((name, *c) for name, c in found.items())]
        )
        small = selection.host_backend("auto", 0)
        large = selection.host_backend("auto", math.inf)
        print(f"\nauto uses {small}" + (f", and {large} for long jobs." if large != small else "."))
        if benchmark:
            print(f"\n{timing_table([name for name, c in found.items() if c.state == 'ok'])}")
    raise typer.Exit(any(result.state == "FAILED" for result in found.values()))
