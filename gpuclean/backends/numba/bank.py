"""A bank of filters by inverse FFT, with two real filters in each complex SIMD lane."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.numba.fft import Floats, Passes, get, inverse_fft, make_passes, put
from gpuclean.backends.numba.jit import Kernel
from gpuclean.backends.numba.simd import aligned_empty, lane_count, lanes, splat


class Bank(NamedTuple):
    """The tables for one set of filters. `gains` is ``(groups, size, 2, lanes)``, flat."""

    gains: NDArray[Any]
    fft: Passes


def make_bank(gains: NDArray[Any], size: int) -> Bank:
    """Pack ``(filters, size // 2 + 1)`` gains. `size` has no prime factor above 5."""
    dtype = gains.real.dtype
    count = lane_count(dtype)
    whole = np.hstack([gains, gains[:, (size - 1) // 2 : 0 : -1].conj()]) / size
    whole = np.pad(whole, ((0, -len(whole) % (2 * count)), (0, 0)))
    pairs = (whole[::2] + 1j * whole[1::2]).reshape(-1, count, size).transpose(0, 2, 1)
    packed = aligned_empty(2 * pairs.size, dtype)
    packed[:] = np.stack([pairs.real, pairs.imag], axis=2).ravel()
    return Bank(packed, make_passes(size, dtype))


@Kernel
def filtered(spectra_view: Floats, bank: Bank, start: int, data: Floats, out: Floats) -> None:
    """Fill ``(filters, signals, samples)`` with the outputs from sample `start` on."""
    size, count = len(bank.fft.slots), lanes(data)
    width = 2 * count
    for signal in range(len(spectra_view)):
        for first in range(0, len(out), width):
            for index in range(size):
                value = spectra_view[signal, min(index, size - index)]
                real = splat(data, value.real)
                imaginary = splat(data, value.imag if 2 * index <= size else -value.imag)
                a, b = get(bank.gains, first * size + index * width)
                put(data, index * width, (real * a - imaginary * b, real * b + imaginary * a))
            inverse_fft(data, 0, bank.fft.passes, bank.fft.roots)
            # A few dozen points at a time, so that each cache line serves all its lanes.
            for block in range(0, out.shape[2], 64):
                slots = bank.fft.slots[start + block : start + min(block + 64, out.shape[2])]
                for member in range(min(width, len(out) - first)):
                    row, lane = (
                        out[first + member, signal, block:],
                        member // 2 + member % 2 * count,
                    )
                    for at in range(len(slots)):
                        row[at] = data[np.uintp(slots[at] * width + lane)]
