"""Mains hum: its amplitudes from a signal, and the waveform that they stand for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import repeat_taps
from gpuclean.dsp import hum_tracking
from gpuclean.dsp.filters import has_gaps
from gpuclean.dsp.mains_lines import Line

_SPLINE_AREAS = (1 / 24, 11 / 24, 11 / 24, 1 / 24)  # Over the four blocks around a knot.
_AT_NYQUIST = 0.5  # Hertz. So near it, a line cannot be told from its own image.


@rowwise
def _measured(
    backend: Backend, signals: Array, hum: "Hum", before: int, after: int, has_gaps: bool
) -> Array:
    """Demodulate the first differences, which hold no offset. See `Hum.measure`."""
    xp = backend.xp
    factor = hum.factor
    steps = backend.xp.diff(signals, axis=-1)
    known = xp.ones_like(steps)
    if has_gaps:
        finite = xp.isfinite(steps)
        steps = xp.where(finite, steps, 0.0)
        known = xp.astype(finite, signals.dtype)
    steps = backend.padded(steps, before, after)
    sizes = backend.block_sums(steps * steps, factor)
    moves = xp.astype(sizes > 0, signals.dtype)
    knots = sizes.shape[-1] - 3
    if has_gaps or before or after:
        counts = backend.block_sums(backend.padded(known, before, after), factor) * moves
    else:
        counts = factor * moves

    def at_knots(block_sums: Array) -> Array:
        """Return the mean of a sample over the four blocks around each knot."""
        return sum(
            area / factor * block_sums[..., block : knots + block]
            for block, area in enumerate(_SPLINE_AREAS)
        )

    share = at_knots(counts)
    size = at_knots(sizes)
    return xp.stack([*backend.demodulate(steps, hum.cycles, factor), share, size, moves[..., 2:-1]])


@rowwise
def _less_hum(
    backend: Backend,
    signals: Array,
    amplitudes: Array,
    moves: Array | None,
    cycles: tuple[float, ...],
    factor: int,
) -> Array:
    hum = backend.modulate(amplitudes, cycles, factor, signals.shape[-1])
    if moves is not None:
        hum = hum * backend.upsample(moves, repeat_taps, factor, signals.shape[-1])
    return signals - hum


def _carriers(hum: "Hum", knots: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(6, lines, 1, knots)``. See `hum_tracking.follow`."""
    angles = 2 * np.pi * np.array(hum.cycles)[:, None, None]
    carrier = np.exp(1j * angles * hum.factor * np.arange(knots))
    delay = np.exp(-1j * angles)
    doubled = (np.pi - angles) * hum.sfreq < 2 * np.pi * _AT_NYQUIST
    level = carrier / (1 - delay) / (1 + doubled)  # This undoes the differences.
    slope = -level * delay / (1 - delay) / hum.factor
    return np.array([part for z in (carrier, level, slope) for part in (z.real, z.imag)], dtype)


def _conditions(lines: tuple[Line, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(1, lines, lines)``: ones where an aliased line has its fundamental."""
    return np.array([[[a.aliased and b.frequency == a.mains for b in lines] for a in lines]], dtype)


@dataclass(frozen=True)
class Hum:
    """Some lines in signals at `sfreq` hertz. Knot n lies just before sample ``n * factor``."""

    lines: tuple[Line, ...]
    sfreq: float

    @property
    def factor(self) -> int:
        """The samples from one knot to the next."""
        return round(self.sfreq / hum_tracking.KNOT_RATE)

    @property
    def cycles(self) -> tuple[float, ...]:
        """Each line's frequency, in cycles for each sample."""
        return tuple(line.frequency / self.sfreq for line in self.lines)

    def measure(self, backend: Backend, signals: Array, before: int, after: int) -> Array:
        """Return ``(2 * lines + 3, rows, knots)``, for `amplitudes`.

        After the lines come the share of each knot that is known, its mean squared change, and
        whether the block after it moves at all.

        The differences of ``(rows, samples)``, with so many missing ones `before` and `after`, are
        whole blocks. The knots are those with two blocks to each side.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            found = _measured(backend, signals[None], self, before, after, not backend.is_host)
            if backend.is_host and has_gaps(backend, found[-2]):
                found = _measured(backend, signals[None], self, before, after, True)
        return found[:, 0]

    def amplitudes(self, backend: Backend, measured: Array, channels: int) -> Array:
        """Return ``(2 * lines + 1, rows, knots)``. Each run of `channels` rows has one phase.

        The last is 0 where the block after a knot is flat, and so holds no hum.
        """
        xp = backend.xp
        count = len(self.lines)
        rows, knots = measured.shape[1:]
        carriers = table(_carriers, self, int(knots), like=measured)
        sums = measured[:-3]
        share = measured[-3:-2]
        changes = measured[-2:-1]
        weighted, shared, scale = hum_tracking.examine(
            backend, sums.reshape(2, count, rows, knots), share, changes, carriers[:2]
        )
        pooled = xp.mean(shared.reshape(3, count, -1, channels, knots), axis=3)
        real, imaginary, presence = hum_tracking.agree(backend, pooled, channels)
        phase = xp.cumulative_sum(xp.atan2(imaginary, real), axis=-1)
        conditions = table(_conditions, self.lines, like=measured)
        unmet = backend.mix(conditions, 1 - presence.reshape(1, count, -1)).reshape(presence.shape)
        common = xp.stack([xp.cos(phase), xp.sin(phase), presence, 1 - unmet])
        if 1 < channels < rows:
            shape = 4, count, rows // channels, channels, knots
            common = xp.broadcast_to(common[:, :, :, None], shape).reshape(4, count, rows, knots)
        found = hum_tracking.follow(backend, weighted, shared[2], scale, common, carriers)
        return xp.concat([found.reshape(-1, rows, knots), measured[-1:]])

    def subtracter(self, backend: Backend, amplitudes: Array) -> Callable[[Array, slice], Array]:
        """Return a function that subtracts the hum from some rows, which start at knot 1."""
        parts = amplitudes[:-1].reshape(2, len(self.lines), *amplitudes.shape[1:])
        present = [n for n in range(len(self.lines)) if backend.possibly(parts[:, n] != 0)]
        if not present:
            return lambda signals, rows: signals
        parts = parts[:, present] if len(present) < len(self.lines) else parts
        parts = parts.reshape(-1, 1, *parts.shape[2:])
        moves = amplitudes[-1:, :, 1:]
        cycles = tuple(self.cycles[n] for n in present)
        flat = backend.possibly(moves == 0)

        def subtract(signals: Array, rows: slice) -> Array:
            given = parts[:, :, rows], moves[:, rows] if flat else None
            return _less_hum(backend, signals[None], *given, cycles, self.factor)[0]

        return subtract
