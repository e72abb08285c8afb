"""Chooses the backend for a call, and hands the data over to it and back."""

import ctypes
import functools
import importlib
import logging
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, is_cupy, is_tensor, to_host, to_like
from gpuclean.backends.threads import in_data_loader, usable_cores
from gpuclean.support import validate

Result = TypeVar("Result")

#: Each backend, and what installs it.
_INSTALL = {
    "numba": "pip install numba",
    "numpy": "pip install numpy scipy",
    "torch": "pip install 'gpuclean[torch]'",
    "cupy": "pip install 'gpuclean[cuda13]' (or cuda12), on a machine with an NVIDIA driver",
}
BACKENDS = tuple(_INSTALL)
# A first use of CUDA compiles for several seconds, which a shorter job on the CPU cannot repay.
_WORTH_A_GPU = 30.0
#: NumPy cleans fewer samples in a fraction of a second, and compiling kernels takes many seconds.
FEWEST_SAMPLES_FOR_KERNELS = 2**22
_SMALLEST_CHUNK = 2**20
_GPU_FAILED = "The GPU is busy or out of memory, so the CPU goes on (%s)"

_GIVEN_UP: dict[str, str] = {}
_log = logging.getLogger("gpuclean")


class BackendUnavailableError(ValueError, ImportError):
    """A backend was named that cannot run here."""


class CompilerError(RuntimeError):
    """Numba imports, but cannot compile a kernel."""


@dataclass(frozen=True)
class Resources:
    """What decides only how fast the result comes. See `gpuclean.clean`."""

    backend: str
    workers: int | None
    max_memory: int | None

    @classmethod
    def checked(cls, backend: Any, workers: Any, max_memory: Any) -> "Resources":
        """Return the resources in plain types. The backend need not work in this process."""
        return cls(
            validate.choice("backend", backend, ("auto", *BACKENDS)),
            None if workers is None else validate.whole("workers", workers),
            None if max_memory is None else validate.byte_count("max_memory", max_memory),
        )


def _backend_class(name: str) -> type[Backend]:
    module = importlib.import_module(f"gpuclean.backends.{name}.backend")
    return cast(type[Backend], getattr(module, f"{name.capitalize()}Backend"))


@functools.cache
def _problem(name: str, process: int) -> str | None:
    try:
        _backend_class(name).probe()
    except Exception as error:  # A broken install can raise anything on import.
        if _is_gpus(error):
            _log.warning(_GPU_FAILED, error)
        return " ".join(str(error).split()) or type(error).__name__
    return None


def problem(name: str) -> str | None:
    """Return why the backend cannot run in this process, or None if it can."""
    # A forked child loses its parent's GPU.
    return _GIVEN_UP.get(name) or _problem(name, os.getpid())


def require(name: str) -> None:
    """Raise an error with the install command unless `name` is "auto" or a working backend."""
    if validate.choice("backend", name, ("auto", *BACKENDS)) != "auto" and problem(name):
        raise BackendUnavailableError(
            f"backend {name!r} is not available: {problem(name)}. To get it: {_INSTALL[name]}"
        )


def gpu_processes() -> int | None:
    """Return how many processes can use CuPy's GPUs, or None for any number.

    Unlike `require` it opens no context, after which a GPU in exclusive mode would refuse them.
    """
    try:
        from gpuclean.backends.cupy import device

        device.require()
    except Exception:  # A broken install can raise anything on import.
        require("cupy")
    return device.most_processes()


def host_backend(name: str, cpu_seconds: float = 0.0) -> str:
    """Resolve "auto" for a job in host memory, which would take the CPU this long."""
    if name != "auto":
        return name
    if cpu_seconds >= _WORTH_A_GPU and not in_data_loader() and not problem("cupy"):
        return "cupy"
    if cause := problem("numba"):
        _mention_numba(cause)
    return "numpy" if cause else "numba"


@functools.cache
def _mention_numba(cause: str) -> None:
    if "numba" in sys.modules and sys.modules["numba"] is None:
        return  # The user has switched it off.
    _log.warning("Numba cannot be used (%s), so NumPy does the work, more slowly.", cause)


def beside(backend: Backend) -> Backend:
    """Return the backend for the host's own share of a job, such as checks and decoding."""
    if backend.xp is np:
        return backend
    return create(host_backend("auto") if backend.has_kernels else "numpy", 1)


def give_up_numba(error: Exception) -> None:
    """Have "auto" choose NumPy from now on, since a kernel could not be compiled."""
    _GIVEN_UP["numba"] = str(error)


def is_plain_host(data: Array) -> bool:
    """Return whether the data is in host memory, and carries no gradient."""
    if not is_tensor(data):
        return not is_cupy(data)
    from gpuclean.backends.torch import tensors

    return bool(data.is_cpu) and not tensors.is_watched(data)


def for_size(resources: Resources, samples: int) -> Resources:
    """Return the resources for a job on the host, with NumPy in place of "auto" if it is small.

    The choice rests on the call alone, so equal calls give equal bytes. A DataLoader's worker makes
    a great many calls, and so always gets the kernels.
    """
    is_small = samples < FEWEST_SAMPLES_FOR_KERNELS and not in_data_loader()
    return (
        replace(resources, backend="numpy")
        if resources.backend == "auto" and is_small
        else resources
    )


def prefer_gpu(number: int) -> None:
    """Make this worker process send host data to GPU `number`, modulo the number of GPUs."""
    Backend.worker_number = number


def create(name: str, workers: int | None = None, max_memory: int | str | None = None) -> Backend:
    """Return the named backend, set up for one call."""
    asked = Resources.checked(name, workers, max_memory)
    threads = asked.workers or (1 if in_data_loader() else usable_cores())
    return _backend_class(name)(threads, asked.max_memory)


class Handover(NamedTuple):
    """The data as its backend takes it, and the way back to the caller's kind of array."""

    backend: Backend
    data: Array
    restore: Callable[[Array], Array]


def hand_over(data: Array, resources: Resources, cpu_seconds: float = 0.0) -> Handover:
    """Choose a backend for `data`. Nothing is copied unless the data must change device."""
    name = resources.backend
    require(name)
    if is_tensor(data):
        name, view, restore, foreign = _hand_over_tensor(data, name)
    elif is_cupy(data):
        name, view, restore, foreign = _hand_over_cupy(data, name)
    else:
        name = host_backend(name, cpu_seconds)
        view = data
        restore = _same
        foreign = None
    backend = create(name, resources.workers, resources.max_memory)
    backend.adopt(view, foreign)
    return Handover(backend, view, restore)


def _same(array: Array) -> Array:
    return array


def _hand_over_tensor(data: Array, name: str) -> tuple[str, Array, Callable[[Array], Array], Any]:
    from gpuclean.backends.torch import tensors

    watched = tensors.is_watched(data)
    if name == "auto":
        fused = None
        if data.is_cuda:
            fused = "cupy"
        elif data.is_cpu:
            fused = host_backend(name)
        name = "torch" if watched or fused is None or problem(fused) else fused
    if name == "torch":
        return name, data, _same, None
    if watched:
        raise ValueError(
            f"backend={name!r} cannot carry this tensor's gradient; use backend='torch' or 'auto', "
            "or detach the tensor"
        )
    return name, *tensors.lend(data, to_cupy=name == "cupy")


def _hand_over_cupy(data: Array, name: str) -> tuple[str, Array, Callable[[Array], Array], Any]:
    if name in ("auto", "cupy") and not problem("cupy"):
        return "cupy", data, _same, None
    if name == "torch":
        # PyTorch aborts the process on a negative stride.
        data = data.copy() if min(data.strides) < 0 else data
        return name, sys.modules["torch"].from_dlpack(data), sys.modules["cupy"].from_dlpack, None
    return host_backend(name), to_host(data), lambda result: to_like(result, data), None


def _retrying(backend: Backend, job: Callable[[], Result]) -> Result:
    """Run a job, with smaller chunks each time the device runs out of memory."""
    while True:
        try:
            with backend.session():
                return job()
        except Exception as error:
            if backend.chunk_bytes <= _SMALLEST_CHUNK or not backend.recover(error):
                raise
        backend.chunk_bytes = min(backend.chunk_bytes, backend.max_memory or sys.maxsize) // 4


def run(
    data: Array, resources: Resources, job: Callable[[Handover], Result], cpu_seconds: float = 0.0
) -> Result:
    """Hand `data` over, and run a job that can be repeated.

    If "auto" chose a GPU for host data and the GPU fails, the CPU does the job. If Numba fails,
    NumPy does.
    """
    try:
        handover = hand_over(data, resources, cpu_seconds)
        return _retrying(handover.backend, functools.partial(job, handover))
    except CompilerError as error:
        if resources.backend != "auto":
            raise
        give_up_numba(error)
        return run(data, resources, job)
    except Exception as error:
        if resources.backend != "auto" or not isinstance(data, np.ndarray) or not _is_gpus(error):
            raise
        _log.warning(_GPU_FAILED, error)
    return run(data, replace(resources, backend=host_backend("auto")), job)


def _is_gpus(error: Exception) -> bool:
    return type(error).__module__.startswith(("cupy", "cupy_backends"))


def has_nvidia_driver() -> bool:
    """Return whether NVIDIA's driver loads and reports a GPU. It opens no context."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
        return bool(driver.cuInit(0) == 0)
    except (OSError, AttributeError):
        return False
