"""The backend contract: each operation in plain array code, which a backend may replace.

These versions are both the fallback and the reference that fused kernels are tested against.
None of them waits for a device. They call ``array.clip``, since ``xp.clip`` does wait on CuPy.
"""

import contextlib
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from gpuclean.backends.channels import ChannelOperations
from gpuclean.backends.containers import Array, row_dots, table
from gpuclean.backends.threads import ordered_map
from gpuclean.backends.windows import Band, window_tensor

Task = TypeVar("Task")
Result = TypeVar("Result")
Results = tuple[Any, ...]
Scope = Callable[[], contextlib.AbstractContextManager[Any]]


class Frames(NamedTuple):
    """Frames that are finite, centred and of order one, whatever the input's unit.

    The input is ``(values + offsets) * scales`` wherever it was finite.

    Attributes
    ----------
    values : array, shape (frames, channels, samples)
    offsets : array, shape (frames, channels, 1)
    scales : array, shape (frames, 1, 1)
        Zero for a flat frame.
    finite : bool array shaped like `values`, or None if every sample is known to be finite
    """

    values: Array
    offsets: Array
    scales: Array
    finite: Array | None

    def restored(self, artifact: Array) -> Array:
        """Return an artifact in the input's unit, and zero where that is not finite. In place."""
        artifact *= self.scales
        if self.finite is not None:
            artifact *= self.finite
        return artifact


class Wavelets(Protocol):
    """Wavelet transforms of ``(signals, samples)``, with the conventions of PyWavelets.

    Bands run from the approximation to the finest detail. `gpuclean.transforms.wavelets` gives
    them only lengths at which both libraries are right.
    """

    def wavedec(self, signals: Array, wavelet: str, levels: int) -> list[Array]: ...
    def waverec(self, bands: list[Array], wavelet: str) -> Array: ...
    def swt(self, signals: Array, wavelet: str, levels: int) -> list[Array]: ...
    def iswt(self, bands: list[Array], wavelet: str) -> Array: ...


class Backend(ChannelOperations, ABC):
    """Where and how one call computes.

    Parameters
    ----------
    workers : int
        CPU threads.
    max_memory : int or None
        The caller's limit on scratch space, in bytes.
    """

    name: ClassVar[str]
    #: The scratch space for one chunk that runs fastest.
    chunk_bytes: int = 8 * 2**20
    #: Whether it runs rowwise stages and networks as kernels, which need less scratch space.
    has_kernels: ClassVar[bool] = False
    #: Whether float64 is so slow on it that decimated signals are worked on in float32.
    prefers_single: ClassVar[bool] = False
    #: Whether the function of `submit` works on the caller's own kind of array.
    in_place: bool = True
    #: Whether one chunk can be copied to or from a device while another is computed.
    overlaps_copies: bool = False
    #: Which of a run's worker processes this is, if it is one.
    worker_number: ClassVar[int | None] = None

    def __init__(self, workers: int = 1, max_memory: int | None = None) -> None:
        self.workers = workers
        self.max_memory = max_memory

    # Running

    @classmethod
    def probe(cls) -> None:
        """Raise an error that says why, if the backend imports but cannot compute."""

    def adopt(self, data: Array, foreign: Scope | None) -> None:
        """Take note of the device that `data` is on, and of its library's scope if it is lent."""

    @abstractmethod
    def submit(self, function: Callable[[Array], Results], chunk: Array) -> Callable[[], Results]:
        """Begin ``function(chunk)``, and return a function that waits for its results.

        The function gets this backend's kind of array, in float32 or float64. The arrays among
        its results come back where the chunk lives.
        """

    def resubmit(
        self, function: Callable[[Array], Results], chunk: Array, placed: Array
    ) -> Callable[[], Results]:
        """Do what `submit` does, for a chunk that an earlier function was given as `placed`."""
        return self.submit(function, chunk)

    def replay(self, owner: object, function: Callable[[Array], Array], data: Array) -> Array:
        """Return ``function(data)``, perhaps by repeating the work of an earlier call.

        For one `owner` and shape, the function always asks the same of the device, and never waits.
        """
        return function(data)

    def apply(self, function: Callable[[Array], Array], chunk: Array) -> Array:
        """Return ``function(chunk)``, computed as by `submit`."""
        (result,) = self.submit(lambda placed: (function(placed),), chunk)()
        return result

    def in_order(
        self, begin: Callable[[Task], Callable[[], Result]], tasks: Iterable[Task]
    ) -> Iterator[Result]:
        """Yield each task's result. `begin` starts a task as `submit` does.

        Tasks run on the workers. On a device, one is begun before the last has been awaited.
        """
        if not self.overlaps_copies:
            yield from ordered_map(lambda task: begin(task)(), tasks, self.workers)
            return
        waits = map(begin, tasks)
        for wait, _ in itertools.pairwise(itertools.chain(waits, [None])):
            yield cast(Callable[[], Result], wait)()

    def map(
        self, function: Callable[[Task, Array], Results], chunks: Iterable[tuple[Task, Array]]
    ) -> Iterator[tuple[Task, Results]]:
        """Yield each key with ``function(key, chunk)``, in order."""

        def begin(task: tuple[Task, Array]) -> Callable[[], tuple[Task, Results]]:
            key, chunk = task
            wait = self.submit(functools.partial(function, key), chunk)
            return lambda: (key, wait())

        return self.in_order(begin, chunks)

    def session(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context that a whole call runs in."""
        return contextlib.nullcontext()

    def completion(self) -> Callable[[], object]:
        """Return a function that waits for the work so far, whichever stream is current by then."""
        return tuple  # Calling `tuple` does nothing, and unlike a lambda it can be pickled.

    def recover(self, error: Exception) -> bool:
        """Return whether `error` was a lack of device memory that smaller chunks may cure."""
        return False

    def device_memory(self, data: Array) -> float | None:
        """Return the bytes of memory on the device of `data`, or None if that is the host."""
        return None

    def chunk_size(self, unit_bytes: int, units: int) -> int:
        """Return how many of `units` pieces of work make one chunk."""
        budget = self.chunk_bytes
        if self.max_memory is not None:
            self.workers = max(1, min(self.workers, self.max_memory // (2 * unit_bytes)))
            # One finished chunk waits to be stored while the workers fill others.
            budget = min(budget, self.max_memory // (self.workers + 1))
        fair_share = max(-(-units // self.workers), self.chunk_bytes // 8 // unit_bytes)
        return max(1, min(budget // unit_bytes, fair_share))

    def run_rowwise(self, stage: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Return ``stage(self, *arguments)``. See `gpuclean.backends.rowwise`."""
        return stage(self, *arguments)

    @property
    def solves_on_host(self) -> bool:
        """Whether the results of `fetch` are on the host."""
        return self.is_host or self.has_kernels

    def fetch(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """Return arrays where this backend solves small matrix problems. It may wait, once."""
        return arrays

    def send(self, small: Array, like: Array) -> Array:
        """Return a fetched matrix at the precision and on the device of `like`."""
        return self.xp.astype(small, like.dtype, copy=False)

    @property
    @abstractmethod
    def wavelets(self) -> Wavelets:
        """The wavelet library for this kind of array."""

    # Frames

    @abstractmethod
    def sliding(self, array: Array, length: int, hop: int) -> Array:
        """Return a view of ``(..., samples)`` as ``(..., windows, length)``."""

    def cut(self, signals: Array, length: int, hop: int) -> Array:
        """Return ``(items, channels, samples)`` as ``(frames, channels, length)``, item by item."""
        windows = self.xp.permute_dims(self.sliding(signals, length, hop), (0, 2, 1, 3))
        return self.xp.reshape(windows, (-1, signals.shape[1], length))

    def frames(self, signals: Array, length: int, hop: int) -> Frames:
        """Cut ``(items, channels, samples)`` into standardised frames, item by item."""
        xp = self.xp
        cut, finite = self.fill_gaps(self.cut(signals, length, hop))
        # Taking off a sample first keeps a large offset out of the sums, and flat rows at zero.
        values = cut - cut[..., :1]
        scales = self.detach(xp.max(xp.abs(values), axis=(1, 2), keepdims=True))
        means = xp.mean(values, axis=-1, keepdims=True)
        divisors = xp.where(scales > 0, scales, xp.ones_like(scales))
        return Frames(
            (values - means) / divisors, (cut[..., :1] + means) / divisors, scales, finite
        )

    def restore(self, frames: Frames, artifact: Array) -> Array:
        """Return what `Frames.restored` does, perhaps in one pass."""
        return frames.restored(artifact)

    def outliers(self, rows: Array, deviations: float) -> Array:
        """Return ``(rows, values)`` with every value that is no outlier set to zero.

        Those do whose magnitude is over `deviations` standard deviations above its row's mean.
        """
        xp = self.xp
        sizes = abs(self.detach(rows))
        mean = xp.mean(sizes, axis=-1)
        power = row_dots(sizes, sizes) / sizes.shape[-1]
        return rows * (sizes > (mean + deviations * xp.sqrt((power - mean**2).clip(0)))[:, None])

    # The S-transform

    def spectrum(self, signals: Array) -> Array:
        """Return ``fft(signals) / N`` along the last axis."""
        return self.fft.fft(signals, norm="forward")

    def stockwell_rows(self, spectra: Array, band: Band, out: Array | None = None) -> Array:
        """Return the band's rows, ``(signals, rows, samples)``, from ``(signals, samples)``.

        A backend that can compute in place does so in `out`, and returns it.
        """
        repeated = self.xp.concat([spectra[:, band.first :], spectra[:, : band.stop - 1]], axis=-1)
        shifted = self.sliding(repeated, band.length, 1)
        return self.inverse_fft(shifted * self._windows(band, spectra))

    def _windows(self, band: Band, like: Array) -> Array:
        if self.is_host or band.keeps_windows:
            return table(window_tensor, band, like=like)
        # Making them where they are needed is far quicker than sending them there.
        xp = self.xp
        how = {"dtype": like.real.dtype, "device": like.device}
        bins = xp.arange(band.length, **how)
        rows = xp.arange(band.first, band.stop, **how)
        cycles = xp.minimum(bins, band.length - bins) / rows[:, None].clip(1e-9)
        return xp.exp(-2 * (math.pi * band.gamma * cycles) ** 2)

    def blank_columns(self, transform: Array, finite: Array) -> Array:
        """Return ``(signals, rows, samples)``, NaN where not `finite`. It may be overwritten."""
        blank = self.xp.full_like(transform[:1, :1, :1], math.nan)
        return self.xp.where(finite[:, None], transform, blank)

    def inverse_fft(self, scratch: Array) -> Array:
        """Return the unscaled inverse FFT along the last axis. `scratch` may be overwritten."""
        return self.fft.ifft(scratch, norm="forward")

    def outlier_means(self, spectra: Array, band: Band, deviations: float) -> Array:
        """Return each row's mean over time, counting only its outlying coefficients.

        Those are the ones whose magnitude is more than `deviations` standard deviations above
        the mean magnitude of the signal's whole band. The result is ``(signals, rows)``.
        """
        xp = self.xp
        rows = self.stockwell_rows(spectra, band)
        sizes = xp.abs(self.detach(rows))
        mean = xp.mean(sizes, axis=(1, 2), keepdims=True)
        limit = mean + deviations * xp.std(sizes, axis=(1, 2), keepdims=True)
        return xp.mean(rows * (sizes > limit), axis=-1)

    def band_signals(self, coefficients: Array, band: Band, gain: float) -> Array:
        """Return real signals whose spectra are `gain` times ``(signals, rows)`` in the band."""
        like = {"dtype": coefficients.dtype, "device": coefficients.device}
        before = self.xp.zeros((len(coefficients), band.first), **like)
        after = self.xp.zeros((len(coefficients), band.length // 2 + 1 - band.stop), **like)
        halves = self.xp.concat([before, coefficients * gain, after], axis=-1)
        return self.fft.irfft(halves, n=band.length, norm="forward")

    def fft_bytes(self, length: int, dtype: np.dtype[Any]) -> int:
        """Return the scratch space that the FFT of one complex row takes."""
        return 4 * length * dtype.itemsize

    def stockwell_bytes(self, band: Band, dtype: np.dtype[Any]) -> int:
        """Return the scratch space that one signal takes in the S-transform primitives."""
        return 6 * band.rows * band.length * dtype.itemsize
