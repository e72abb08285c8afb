"""Operations along the last axis, in plain array code. A `rowwise` stage may use any of them."""

import functools
import operator
from collections.abc import Hashable
from typing import Any

from gpuclean.backends.containers import Array, table
from gpuclean.backends.windows import (
    Design,
    bank_gains,
    bank_sizes,
    carrier_taps,
    decimation_gains,
    mirrored,
    spline_taps,
    toeplitz,
)


class RowOperations:
    """The fallback, and the reference for kernels. Signals are ``(..., samples)``."""

    xp: Any
    fft: Any
    #: Whether the arrays are in host memory, so that reading a value waits for no device.
    is_host: bool = False

    def detach(self, array: Array) -> Array:
        """Return the array as a constant that no gradient flows through."""
        return array

    def possibly(self, mask: Array) -> bool:
        """Return False only if the mask is empty, and finding that out waits for no device."""
        return not self.is_host or bool(mask.any())

    def sort(self, array: Array) -> Array:
        """Return the array sorted along its last axis."""
        return self.xp.sort(array, axis=-1)

    def masked_median(self, sizes: Array, mask: Array) -> Array:
        """Return ``(..., 1)``: the lower median where `mask` holds, or 0. No size is negative."""
        xp = self.xp
        ordered = self.sort(sizes * mask)
        count = xp.sum(xp.astype(mask, xp.int64), axis=-1, keepdims=True)
        return xp.take_along_axis(ordered, (sizes.shape[-1] - 1 - count // 2).clip(0), axis=-1)

    def dilate(self, mask: Array, reach: int) -> Array:
        """Return where the mask holds within `reach` samples."""
        done = 0 if self.possibly(mask) else reach
        while done < reach:
            shift = min(done + 1, reach - done)
            wider = self.xp.asarray(mask, copy=True)
            wider[..., shift:] |= mask[..., :-shift]
            wider[..., :-shift] |= mask[..., shift:]
            mask = wider
            done = done + shift
        return mask

    def fill_gaps(self, signals: Array) -> tuple[Array, Array | None]:
        """Interpolate non-finite samples linearly. Also returns which were finite, if not all."""
        xp = self.xp
        length = signals.shape[-1]
        finite = xp.isfinite(signals)
        if not self.possibly(~finite):
            return signals, None
        known = xp.where(finite, signals, xp.zeros_like(signals))
        finite_first = xp.argsort(xp.astype(~finite, xp.uint8), axis=-1, stable=True)
        seen = xp.cumulative_sum(xp.astype(finite, xp.int64), axis=-1)
        last = (seen[..., -1:] - 1).clip(0)
        before = xp.take_along_axis(finite_first, (seen - 1).clip(0), axis=-1)
        after = xp.take_along_axis(finite_first, xp.minimum(seen, last), axis=-1)
        along = xp.astype(xp.arange(length, device=signals.device) - before, signals.dtype)
        share = along / xp.astype((after - before).clip(1), signals.dtype)
        left = xp.take_along_axis(known, before, axis=-1)
        right = xp.take_along_axis(known, after, axis=-1)
        return left + share * (right - left), finite

    def correlate(self, signals: Array, taps: tuple[float, ...], every: int = 1) -> Array:
        """Return `every` sample of a short centred filter of odd length. The ends are mirrored."""
        samples = signals.shape[-1]
        reach = len(taps) // 2
        order = table(mirrored, samples, reach, reach, like=signals)
        ends = signals[..., order[:reach]], signals, signals[..., order[reach + samples :]]
        padded = self.xp.concat(ends, axis=-1)
        terms = (
            tap * padded[..., lag : lag + samples : every] for lag, tap in enumerate(taps) if tap
        )
        return functools.reduce(operator.add, terms)

    def padded(self, signals: Array, before: int, after: int) -> Array:
        """Return the signals between so many zeros."""
        ends = self._zeros(signals, before), signals, self._zeros(signals, after)
        return self.xp.concat(ends, axis=-1) if before or after else signals

    def smooth(self, signals: Array, taps: tuple[float, ...]) -> Array:
        """Apply a centred filter to finite signals, with zeros beyond their ends."""
        samples = int(signals.shape[-1])
        size = max(len(taps) // 2, 32)
        if samples <= 6 * size:
            return signals @ table(toeplitz, taps, samples, like=signals)
        # The matrix of a long signal is a band, in which each block needs only its neighbours.
        band = table(toeplitz, taps, 3 * size, like=signals)[:, size : 2 * size]
        wide = self.padded(signals, size, size + -samples % size)
        parts = (
            wide[..., at : wide.shape[-1] - 2 * size + at].reshape(-1, size) @ band[at : at + size]
            for at in (0, size, 2 * size)
        )
        return functools.reduce(operator.add, parts).reshape(*wide.shape[:-1], -1)[..., :samples]

    def filter_bank(self, signals: Array, design: Design, *arguments: Hashable) -> list[Array]:
        """Return the signals through each of several long filters, with mirrored ends.

        ``design(*arguments, dtype)`` gives centred, symmetric ``(filters, taps)``.
        """
        samples = int(signals.shape[-1])
        reach, size = bank_sizes(design, arguments, samples)
        order = table(mirrored, samples, reach, size - samples - reach, like=signals)
        gains = table(bank_gains, design, arguments, size, like=signals)
        spectra = self.fft.rfft(signals[..., order].reshape(-1, size))
        bank = self.fft.irfft(spectra * gains[:, None], n=size)[..., reach : reach + samples]
        return [each.reshape(signals.shape) for each in bank]

    def detrend(self, signals: Array, design: Design, *arguments: Hashable) -> Array:
        """Subtract the projection on the orthonormal rows of ``design(*arguments, dtype)``."""
        basis = table(design, *arguments, like=signals)
        rows = _as_rows(signals)
        return signals - (rows @ basis.T @ basis).reshape(signals.shape)

    def block_sums(self, signals: Array, size: int, lead: int = 0) -> Array:
        """Return sums over blocks of `size` samples, as if `lead` zeros came before the first."""
        zeros = self._zeros(signals, size)
        ends = zeros[..., :lead], signals, zeros[..., : -(lead + signals.shape[-1]) % size]
        sums = self.xp.concat(ends, axis=-1).reshape(-1, size) @ (_as_rows(zeros)[0] + 1)
        return sums.reshape(*signals.shape[:-1], -1)

    def decimate(self, signals: Array, factor: int) -> Array:
        """Return B-spline-weighted means around the edges of blocks of `factor` samples.

        The spline's nulls fall on the frequencies that would alias to the lowest ones.
        """
        if factor == 1:
            return signals
        lead = signals.shape[:-1]
        samples = signals.shape[-1]
        zeros = self._zeros(signals, factor)
        ends = zeros, zeros, signals, zeros, zeros, zeros[..., : -samples % factor]
        blocks = self.xp.concat(ends, axis=-1).reshape(-1, factor)
        parts = (table(spline_taps, factor, like=signals) @ blocks.T).reshape(4, *lead, -1)
        sums = parts[3, ..., :-3] + parts[2, ..., 1:-2] + parts[1, ..., 2:-1] + parts[0, ..., 3:]
        return sums * table(decimation_gains, int(samples), factor, like=signals)

    def upsample(self, signals: Array, design: Design, factor: int, samples: int) -> Array:
        """Interpolate to `samples`, with the end values held.

        ``design(factor, dtype)`` gives polyphase taps, as `windows.spline_taps` does.
        """
        held = [signals[..., -1:]] * (2 + max(0, -(-samples // factor) - signals.shape[-1]))
        extended = self.xp.concat([signals[..., :1], signals, *held], axis=-1)
        return self._polyphase(extended, table(design, factor, like=signals), samples)

    def demodulate(self, signals: Array, cycles: tuple[float, ...], factor: int) -> list[Array]:
        """Return the real parts of some carriers' complex amplitudes, and then the imaginary parts.

        The signals are whole blocks of `factor` samples. Amplitudes lie at knots: the edges with
        two blocks to each side. See `windows.carrier_taps`.
        """
        taps = table(carrier_taps, cycles, factor, like=signals).reshape(-1, factor) * (2 / factor)
        parts = (taps @ signals.reshape(-1, factor).T).reshape(
            -1, 4, *signals.shape[:-1], signals.shape[-1] // factor
        )
        return list(
            parts[:, 3, ..., :-3]
            + parts[:, 2, ..., 1:-2]
            + parts[:, 1, ..., 2:-1]
            + parts[:, 0, ..., 3:]
        )

    def modulate(
        self, amplitudes: Array, cycles: tuple[float, ...], factor: int, samples: int
    ) -> Array:
        """Return the sum of the carriers, from the second knot of a stack of such amplitudes on."""
        blocks = -(-samples // factor)
        taps = table(carrier_taps, cycles, factor, like=amplitudes)
        near = self.xp.stack([amplitudes[..., tap : blocks + tap] for tap in range(4)], axis=1)
        waves = near.reshape(8 * len(cycles), -1).T @ taps.reshape(-1, factor)
        return waves.reshape(*amplitudes.shape[1:-1], -1)[..., :samples]

    def spline_curve(self, coefficients: Array, factor: int, samples: int) -> Array:
        """Return `samples` of the B-spline whose coefficients lie where `decimate` puts them."""
        if factor == 1:
            return coefficients
        ends = coefficients[..., 1:2], coefficients, coefficients[..., -2:-1]
        taps = table(spline_taps, factor, like=coefficients)
        return self._polyphase(self.xp.concat(ends, axis=-1), taps, samples)

    def _polyphase(self, extended: Array, taps: Array, samples: int) -> Array:
        near = [extended[..., tap : extended.shape[-1] - 3 + tap] for tap in range(4)]
        blocks = self.xp.stack(near).reshape(4, -1).T @ taps
        return blocks.reshape(*extended.shape[:-1], -1)[..., :samples]

    def _zeros(self, like: Array, samples: int) -> Array:
        return self.xp.zeros((*like.shape[:-1], samples), dtype=like.dtype, device=like.device)


def _as_rows(signals: Array) -> Array:
    return signals.reshape(-1, signals.shape[-1])
