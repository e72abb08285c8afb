"""What was asked of the device."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass
class Counts:
    """The totals of one `measure` block. Sizes are in bytes."""

    launches: int = 0  #: Kernels. A call to cuFFT, cuBLAS, cuSOLVER, CUB or Thrust counts as one.
    memory_ops: int = 0  #: Memsets and device-to-device copies, which are not among the launches.
    syncs: int = 0  #: Waits for a stream, an event or the device, and blocking copies.
    seconds: float = 0  #: Spent standing in for the device: in launches, copies and fills.
    downloads: int = 0
    uploads: int = 0
    to_host: int = 0
    to_device: int = 0
    traffic: int = 0  #: The sizes of the arrays given to each launch and memory op, summed.
    peak: int = 0  #: The most pool memory in use, above what was in use at the start.
    kernels: set[str] = field(default_factory=set)  #: Those launched that NVRTC must compile.
    by_name: Counter[str] = field(default_factory=Counter)  #: Launches.
    blocks_by_name: Counter[str] = field(default_factory=Counter)  #: The most in one launch.
    traffic_by_name: Counter[str] = field(default_factory=Counter)
    #: Each launch, copy, event and wait in order, as (what, device, stream).
    queued: list[tuple[str, int, int]] = field(default_factory=list)


_open: dict[int, tuple[Counts, int]] = {}  # With the memory in use when each began.


@contextlib.contextmanager
def measure() -> Iterator[Counts]:
    """Count all that happens in the block, on any thread. Blocks may nest."""
    import cupy

    counts = Counts()
    _open[id(counts)] = counts, cupy.get_default_memory_pool().used_bytes()
    try:
        yield counts
    finally:
        del _open[id(counts)]


def add(**amounts: int) -> None:
    """Add to the named totals."""
    for counts, _ in list(_open.values()):
        for name, amount in amounts.items():
            setattr(counts, name, getattr(counts, name) + amount)


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """Time a block whose work a real device would do."""
    began = time.perf_counter()
    yield
    add(seconds=time.perf_counter() - began)


def launched(name: str, traffic: int, kernel: str | None = None, blocks: int = 0) -> None:
    """Note a launch. A library's own kernels come compiled, and so have no `kernel`."""
    add(launches=1, traffic=traffic)
    for counts, _ in list(_open.values()):
        counts.by_name[name] += 1
        counts.blocks_by_name[name] = max(blocks, counts.blocks_by_name[name])
        counts.traffic_by_name[name] += traffic
        counts.kernels.update([kernel] if kernel else [])


def queued(what: str, device: int, stream: int) -> None:
    """Note where a piece of work went."""
    for counts, _ in list(_open.values()):
        counts.queued.append((what, device, stream))


def allocated(in_use: int) -> None:
    """Note the memory in use after an allocation."""
    for counts, start in list(_open.values()):
        counts.peak = max(counts.peak, in_use - start)
