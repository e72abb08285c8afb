"""Stands in for `Device`, so that the real launch code drives the real kernels on the CPU."""

import contextlib
import os
import subprocess
from pathlib import Path

import numpy as np
import scipy.fft

from gpuclean.backends.containers import precision
from gpuclean.backends.cupy import sources


class KernelError(RuntimeError):
    pass


def build(folder, dtype, sanitize=False, fault=None):
    """Compile every kernel into one program. `fault` is an (old, new) change to their source."""
    code = "".join(sources.source(file) for file in dict.fromkeys(sources.KERNELS.values()))
    if fault:
        assert fault[0] in code
        code = code.replace(*fault)
    cases = "".join(
        f'if (words[1] == std::string("{name}")) return emulator::launch({name}, words);\n'
        for name in sources.KERNELS
    )
    main = f"int main(int, char** words) {{\n{cases}return 2;\n}}\n"
    program = folder / f"kernels-{np.dtype(dtype).name}"
    options = [*sources.options(np.dtype(dtype)), "-O1", *["-fsanitize=address"] * sanitize]
    subprocess.run(
        ["g++", *options, f"-I{Path(__file__).parent}", "-x", "c++", "-", "-o", program],
        input=f'#include "cuda.h"\n#include "driver.h"\n{code}{main}',
        text=True,
        check=True,
    )
    return program


class _Unwritten:
    """NumPy, but fresh memory holds NaN, as on a GPU it may hold anything."""

    def __getattr__(self, name):
        return getattr(np, name)

    def empty(self, shape, dtype):
        return np.full(shape, np.nan, dtype)


class EmulatedDevice:
    """The caller's array is host memory, and every other array is on the device."""

    xp, fft = _Unwritten(), scipy.fft
    programs = None  # By precision.
    reversed_warps = False
    largest_batch = np.inf  # Rows of one FFT, above which memory runs out.
    batches = None  # The rows of each FFT so far.

    def __init__(self, data=None, stream=None):
        self._host = data

    @staticmethod
    def require():
        pass

    def holds(self, value):
        return isinstance(value, np.ndarray) and not np.may_share_memory(value, self._host)

    def total_memory(self):
        return 2**30

    def scope(self):
        return contextlib.nullcontext()

    def launch(self, name, blocks, threads, arguments):
        message = b""
        for value in arguments:
            is_array = isinstance(value, np.ndarray)
            assert isinstance(value, np.generic) or value.flags.c_contiguous
            kind = ord("p" if is_array else value.dtype.kind)
            message += (
                np.array([kind, value.itemsize, value.nbytes], np.int64).tobytes() + value.tobytes()
            )
        words = name, str(blocks), str(threads), str(int(self.reversed_warps))
        done = subprocess.run(
            [self.programs[precision(arguments[0])], *words],
            input=message,
            capture_output=True,
            env=os.environ | {"ASAN_OPTIONS": "detect_leaks=0"},
            check=False,
        )
        if done.returncode:
            raise KernelError(done.stderr.decode())
        offset = 0
        for array in (value for value in arguments if isinstance(value, np.ndarray)):
            array.flat = np.frombuffer(done.stdout, array.dtype, array.size, offset)
            offset += array.nbytes

    def inverse_fft(self, rows):
        if len(rows) > self.largest_batch:
            raise MemoryError
        self.batches.append(len(rows))
        rows[...] = scipy.fft.ifft(rows, norm="forward")

    def strided(self, array, shape, strides):
        return np.lib.stride_tricks.as_strided(array, shape, strides)

    def upload(self, host):
        return np.array(host, precision(host), order="C"), None

    def download(self, arrays):
        return lambda: [array.copy() for array in arrays]

    def recover(self, error):
        return isinstance(error, MemoryError)
