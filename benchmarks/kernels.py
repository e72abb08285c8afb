"""What the CUDA kernels ask of a GPU, as far as that shows without one.

    python -m benchmarks.kernels

NVRTC gives the registers and shared memory. The mock in tests/gpusim counts the rest.
"""

import functools
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import gpuclean
from benchmarks import recordings
from benchmarks.markdown import print_table
from gpuclean.backends.cupy.sources import ALL as SOURCES
from gpuclean.backends.cupy.sources import options
from tests import gpusim
from tests.helpers import write_edf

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

    on_device = cupy.asarray(np.ascontiguousarray(data))
    function(on_device)
    with gpusim.measure() as counts:
        result = function(on_device)
    return result.get(), counts


def two_minutes_blocks() -> Counter[str]:
    """Return each kernel's most blocks in a launch, for the default on 2 min of 64 channels."""
    made = gpuclean.simulate.recording(120, RATE, ch_names=gpuclean.simulate.MONTAGE_64)
    named = functools.partial(gpuclean.clean, sfreq=RATE, ch_names=made.ch_names)
    return count(named, made.data.astype(np.float32))[1].blocks_by_name


def host_shares() -> list[list[str]]:
    """Return the milliseconds that one 10 min EDF takes the host, with and without a device."""
    data, names = recordings.ten_minutes()
    times: dict[str, list[float]] = {"numba": [], "cupy": []}
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        path = write_edf(Path(folder, "a.edf"), data.clip(-3e3, 3e3), 256, names, (-3e3, 3e3))
        for name in [*times] * 8:
            options = {"backend": name, "workers": 1, "overwrite": True}
            with gpusim.measure() as counts:
                began = time.perf_counter()
                assert gpuclean.batch.clean_files(path, Path(folder, "out"), **options)[0].ok
                times[name].append(time.perf_counter() - began - counts.seconds)
    return [[f"`{name}`", f"{1e3 * np.median(each[1:]):.0f}"] for name, each in times.items()]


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
    print_table(["Backend", "The host's share of a file, ms"], host_shares())


if __name__ == "__main__":
    main()
