"""Every direct call to CuPy. It is kept thin, because none of it can run without a GPU."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np

from gpuclean.backends.cache import TableCache
from gpuclean.backends.containers import Array, precision
from gpuclean.backends.cupy import sources

_CUFFT_ALLOC_FAILED = 2
# cuFFT plans each own a workspace, which CuPy's cache does not limit.
_PLANS = TableCache(limit=2**30, entries=16, size=lambda plan: plan.work_area.mem.size)


@functools.cache
def _module(file: str, dtype: np.dtype[Any]) -> Any:
    return cupy.RawModule(code=sources.source(file), options=sources.options(dtype))


@functools.cache
def _copy_streams(device: int, thread: int) -> tuple[Any, Any]:
    # These last, because the memory pool reuses a block only on the stream that freed it.
    return cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)


class Device:
    """The GPU that holds `data`, or else the current one, and the caller's `stream` on it."""

    xp = array_api_compat.cupy
    fft = cupy.fft

    def __init__(self, data: Array = None, stream: Any = None) -> None:
        self._device = data.device if self.holds(data) else cupy.cuda.Device()
        self._stream = stream

    @staticmethod
    def require() -> None:
        """Raise an error that says which part of CUDA is missing, if one is."""
        try:
            cupy.cuda.runtime.getDeviceCount()
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise RuntimeError(f"CuPy is installed, but finds no driver or GPU ({error})") from None
        try:
            from cupy.cuda import cufft  # noqa: F401
        except ImportError:
            raise RuntimeError(
                "CuPy is installed without cuFFT, which its [ctk] extra adds"
            ) from None

    @staticmethod
    def holds(value: object) -> bool:
        """Return whether `value` is an array on a GPU."""
        return isinstance(value, cupy.ndarray)

    def describe(self) -> list[str]:
        """Return the name and memory of each GPU."""
        runtime = cupy.cuda.runtime
        found = map(runtime.getDeviceProperties, range(runtime.getDeviceCount()))
        return [f"{gpu['name'].decode()}, {gpu['totalGlobalMem'] / 1e9:.0f} GB" for gpu in found]

    def total_memory(self) -> int:
        """Return the device's memory in bytes."""
        return int(self._device.mem_info[1])

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Make the device and stream current."""
        with self._device, self._stream or cupy.cuda.get_current_stream():
            yield

    def launch(self, name: str, blocks: int, threads: int, arguments: tuple[Any, ...]) -> None:
        """Queue a kernel, at the precision of its first argument."""
        module = _module(sources.KERNELS[name], precision(arguments[0]))
        module.get_function(name)((blocks,), (threads,), arguments)

    def inverse_fft(self, rows: Array) -> None:
        """Queue an unscaled inverse FFT, in place, of contiguous ``(batch, length)`` rows."""
        from cupy.cuda import cufft

        batch, length = rows.shape
        kind = cufft.CUFFT_C2C if rows.dtype == np.complex64 else cufft.CUFFT_Z2Z
        # A workspace must not serve two streams or threads at once.
        owner = self._device.id, cupy.cuda.get_current_stream().ptr, threading.get_ident()
        plan = _PLANS.get((owner, length, kind, batch), lambda: cufft.Plan1d(length, kind, batch))
        plan.fft(rows, rows, cufft.CUFFT_INVERSE)

    def strided(self, array: Array, shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
        """Return a view. CuPy's own `sliding_window_view` waits for the device."""
        return cupy.lib.stride_tricks.as_strided(array, shape, strides)

    def upload(self, host: Array) -> tuple[Array, object]:
        """Start a copy to the device, for which later work waits.

        Also returns the pinned buffer, which must live until the copy is over.
        """
        pinned = cupyx.empty_pinned(host.shape, precision(host))
        pinned[...] = host
        inward, _ = _copy_streams(self._device.id, threading.get_ident())
        with inward:
            array = cupy.empty(pinned.shape, pinned.dtype)
            array.set(pinned, stream=inward)
        cupy.cuda.get_current_stream().wait_event(inward.record())
        return array, pinned

    def download(self, arrays: Sequence[Array]) -> Callable[[], list[Array]]:
        """Start copies to the host, after the work so far. Returns a function that awaits them."""
        packed = [cupy.ascontiguousarray(array) for array in arrays]
        _, outward = _copy_streams(self._device.id, threading.get_ident())
        outward.wait_event(cupy.cuda.get_current_stream().record())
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
        if not (isinstance(error, cupy.cuda.memory.OutOfMemoryError) or no_workspace):
            return False
        with self._device:
            self._device.synchronize()
            _PLANS.clear()
            cupy.get_default_memory_pool().free_all_blocks()
        return True
