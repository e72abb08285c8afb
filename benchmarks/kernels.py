"""What the CUDA kernels ask of a GPU, as far as that shows without one.

    python -m benchmarks.kernels

NVRTC gives the registers and shared memory. The mock in tests/gpusim counts the rest.
"""

import functools
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gpuclean
from benchmarks.markdown import print_table
from gpuclean.backends.cupy.sources import ALL as SOURCES
from gpuclean.backends.cupy.sources import options
from tests import gpusim

RATE = 256.0


class Usage(NamedTuple):
    registers: int
    shared: int
    spilled: int


def compile_for(code: str, dtype: np.dtype[Any], architecture: int) -> tuple[str, dict[str, Usage]]:
    """Return the PTX, and what each kernel uses."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(code, "kernel.cu", (), ())
    try:
        flags = [*options(dtype), f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        try:
            nvrtc.compileProgram(program, flags)
        except nvrtc.NVRTCError:
            raise RuntimeError(nvrtc.getProgramLog(program)) from None
        ptx = nvrtc.getPTX(program).decode()
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
    usage = {}
    for part in log.split("Compiling entry function '")[1:]:
        amounts = (
            re.findall(rf"(\d+) {what}", part) for what in ("reg", "bytes smem", "bytes spill")
        )
        usage[part.split("'")[0]] = Usage(*(sum(map(int, found)) for found in amounts))
    return ptx, usage


def workloads(seconds: int = 60, trials: int = 32) -> dict[str, tuple[Callable[..., Any], Any]]:
    """Return each workload's function and float32 input, by name."""
    made = gpuclean.simulate.recording(max(seconds, 4 * trials), RATE)
    data = made.data.astype(np.float32)
    batch = data[:, : trials * 1024].reshape(19, trials, 1024).swapaxes(0, 1)
    rows = batch.reshape(-1, 1024)[: 2 * trials]
    clean = functools.partial(gpuclean.clean, sfreq=RATE)
    named = functools.partial(clean, ch_names=made.ch_names)
    steps = {"mains": "auto", "highpass": 0.5, "lowpass": 45}
    fitted = gpuclean.Cleaner(RATE, ch_names=made.ch_names, backend="numpy").fit(data)
    return {
        "default-named": (named, data[:, : seconds * 256]),
        "default-batch": (named, batch),
        "default-fitted": (
            lambda x, backend="auto": fitted.set_params(backend=backend).transform(x),
            batch,
        ),
        "default-rows": (clean, rows),
        "steps": (functools.partial(named, method=None, **steps), data[:, : seconds * 256]),
        "published": (functools.partial(clean, method="stockwell"), rows),
        "transform": (
            lambda x, **how: gpuclean.stockwell(x, RATE, **how).values,
            rows[: trials // 4],
        ),
    }


def count(function: Callable[..., Any], data: Any) -> tuple[Any, gpusim.Counts]:
    """Return the result and the counts of the second call, when tables and plans are ready."""
    import cupy

    from gpuclean.backends.cupy.graphs import REPLAYS

    on_device = cupy.asarray(np.ascontiguousarray(data))
    function(on_device)
    REPLAYS.clear()  # A graph would hide its launches.
    with gpusim.measure() as counts:
        result = function(on_device)
    return result.get(), counts


def two_minutes_blocks() -> Counter[str]:
    """Return each kernel's most blocks in a launch, for the default on 2 min of 64 channels."""
    made = gpuclean.simulate.recording(120, RATE, ch_names=gpuclean.simulate.MONTAGE_64)
    named = functools.partial(gpuclean.clean, sfreq=RATE, ch_names=made.ch_names)
    return count(named, made.data.astype(np.float32))[1].blocks_by_name


def main() -> None:
    gpusim.install()
    rows = []
    moved = Counter[str]()
    for name, (function, data) in workloads().items():
        counts = count(function, data)[1]
        sizes = (f"{size / data.nbytes:.1f}" for size in (counts.traffic, counts.peak))
        rows.append([name, *map(str, (counts.launches, counts.syncs, len(counts.kernels))), *sizes])
        for kernel, size in counts.traffic_by_name.items():
            moved.setdefault(kernel, size / data.nbytes)
    print_table(["Workload", "Launches", "Waits", "Kernels", "Bytes moved", "Peak memory"], rows)
    blocks = two_minutes_blocks()
    rows = []
    for source in SOURCES:
        single = compile_for(source.code, np.dtype("f4"), 80)[1]
        double = compile_for(source.code, np.dtype("f8"), 80)[1]
        for name in source.kernels:
            sizes = (build[name][figure] for figure in range(2) for build in (single, double))
            rows.append(
                [
                    f"`{name}`",
                    *sizes,
                    str(blocks[name] or ""),
                    f"{moved[name]:.2g}" if moved[name] < 10 else f"{moved[name]:.0f}",
                ]
            )
    heads = [
        f"{figure}, float{bits}" for figure in ("Registers", "Shared bytes") for bits in (32, 64)
    ]
    print_table(["Kernel", *heads, "Thread blocks", "Bytes moved"], rows)


if __name__ == "__main__":
    main()
