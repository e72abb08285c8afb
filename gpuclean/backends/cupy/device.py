"""One GPU: its streams, its memory, and copies to and from it."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cupy
import cupyx

from gpuclean.backends.base import Scope
from gpuclean.backends.containers import Array, precision
from gpuclean.backends.cupy.launching import PLANS

_CUFFT_ALLOC_FAILED = 2
_COMPUTE_MODE = 20
_EXCLUSIVE_PROCESS = 3
_OLDEST_CUPY = 14


def require() -> None:
    """Raise an error that says which part of CUDA is missing, if one is."""
    if int(cupy.__version__.split(".")[0]) < _OLDEST_CUPY:
        raise RuntimeError(f"CuPy {cupy.__version__} is installed, but {_OLDEST_CUPY} is needed")
    try:
        device_count()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        raise RuntimeError(f"CuPy is installed, but finds no driver or GPU ({error})") from None
    try:
        from cupy.cuda import cufft  # noqa: F401
    except ImportError:
        raise RuntimeError("CuPy is installed without cuFFT, which its [ctk] extra adds") from None


def device_count() -> int:
    """Return the number of GPUs."""
    return int(cupy.cuda.runtime.getDeviceCount())


def most_processes() -> int | None:
    """Return how many processes the GPUs admit, if each admits only one. It opens no context."""
    modes = [cupy.cuda.runtime.deviceGetAttribute(_COMPUTE_MODE, n) for n in range(device_count())]
    return len(modes) if _EXCLUSIVE_PROCESS in modes else None


def describe() -> list[str]:
    """Return the name and memory of each GPU."""
    found = map(cupy.cuda.runtime.getDeviceProperties, range(device_count()))
    return [f"{gpu['name'].decode()}, {gpu['totalGlobalMem'] / 1e9:.0f} GB" for gpu in found]


@functools.cache
def _copy_streams(device: int, thread: int) -> tuple[Any, Any]:
    # The streams are kept, since the memory pool reuses a block only on the stream that freed it.
    return cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)


@contextlib.contextmanager
def on_stream(stream: Any) -> Iterator[None]:
    """Make a stream current. Its own ``with`` would forget one that the caller chose by ``use``."""
    previous = cupy.cuda.get_current_stream()
    stream.use()
    try:
        yield
    finally:
        previous.use()


class Device:
    """The GPU that holds `data`, or else GPU `number`, or else the current one.

    `foreign` brings in the stream and the memory of the library that lent the data.
    """

    def __init__(self, data: Array, number: int | None, foreign: Scope | None) -> None:
        chosen = None if number is None else number % device_count()
        self._device = data.device if self.holds(data) else cupy.cuda.Device(chosen)
        if chosen is not None and not self.holds(data):
            self._device.use()  # Leaving its `with` would otherwise open a context on GPU 0.
        self._foreign = foreign or contextlib.nullcontext

    @staticmethod
    def holds(value: object) -> bool:
        """Return whether `value` is an array on a GPU."""
        return isinstance(value, cupy.ndarray)

    def total_memory(self) -> int:
        """Return the device's memory in bytes."""
        return int(self._device.mem_info[1])

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Make the device and stream current."""
        with self._device, self._foreign():
            yield

    def upload(self, host: Array) -> tuple[Array, object]:
        """Start a copy to the device, for which later work waits.

        Also returns the pinned buffer, which must live until the copy is over.
        """
        pinned = cupyx.empty_pinned(host.shape, precision(host))
        pinned[...] = host
        inward, _ = _copy_streams(self._device.id, threading.get_ident())
        with on_stream(inward):
            array = cupy.empty(pinned.shape, pinned.dtype)
            array.set(pinned, stream=inward)
        cupy.cuda.get_current_stream().wait_event(inward.record())
        return array, pinned

    def download(self, arrays: Sequence[Array], overlap: bool) -> Callable[[], list[Array]]:
        """Start copies to the host, after the work so far. Returns a function that awaits them.

        With `overlap` they take a stream of their own, so that later work can run beside them.
        """
        packed = [cupy.ascontiguousarray(array) for array in arrays]
        outward = current = cupy.cuda.get_current_stream()
        if overlap:
            _, outward = _copy_streams(self._device.id, threading.get_ident())
            outward.wait_event(current.record())
        hosts = [cupyx.empty_pinned(array.shape, array.dtype) for array in packed]
        for array, host in zip(packed, hosts, strict=True):
            array.get(stream=outward, out=host, blocking=False)
        done = outward.record()

        def wait() -> list[Array]:
            done.synchronize()
            packed.clear()  # Only now may the pool reuse their memory.
            return hosts

        return wait

    def recover(self, error: Exception) -> bool:
        """Free what can be freed, if `error` is a lack of device memory."""
        no_workspace = getattr(error, "result", None) == _CUFFT_ALLOC_FAILED
        lent = getattr(sys.modules.get("torch"), "OutOfMemoryError", ())
        if not (isinstance(error, (cupy.cuda.memory.OutOfMemoryError, lent)) or no_workspace):
            return False
        with self._device:
            self._device.synchronize()
            PLANS.clear()
            cupy.get_default_memory_pool().free_all_blocks()
        return True
