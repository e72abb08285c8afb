"""The default method."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array, precision, to_host, to_like
from gpuclean.methods.adaptive import channel, maps
from gpuclean.methods.adaptive.screening import Ticks, screen
from gpuclean.methods.base import Context, Estimate, Method
from gpuclean.methods.flat import spare_flat
from gpuclean.montage.channels import Channel
from gpuclean.montage.leads import ocular_leads
from gpuclean.support import checks
from gpuclean.transforms import resampling
from gpuclean.transforms.framing import Framing
from gpuclean.transforms.sparse import ROWS, Grid

_BLOCK, _OVERLAP = 120.0, 8.0  # Seconds.
_LEAST_FOR_MAPS = 5.0  # Seconds.


@dataclass(frozen=True)
class Adaptive(Method):
    """Subtract slow activity where it stands far above the signal's own background.

    It needs no training and no EOG channel, and changes nothing where it finds no eye activity.
    Named channels are cleaned together, through up to three scalp maps that peak near the eyes.

    Parameters
    ----------
    strength : float
        From 0.1 to 10. At 0.5 only clear blinks go, and at 2 smaller movements go too, along with
        more of the EEG.
    scalp_maps : bool
        If False, even named channels are cleaned one by one.
    pool_epochs : bool
        Whether a batch of named epochs, each under 20 s, shares one set of scalp maps. Nothing
        else is pooled. If False, no epoch's result depends on another.
    """

    name = "adaptive"

    strength: float = 1.0
    scalp_maps: bool = True
    pool_epochs: bool = True

    def __post_init__(self) -> None:
        self._set(
            strength=checks.number("strength", self.strength, 0.1, 10),
            scalp_maps=checks.flag("scalp_maps", self.scalp_maps),
            pool_epochs=checks.flag("pool_epochs", self.pool_epochs),
        )

    def check_rate(self, sfreq: float) -> None:
        if sfreq < 2 * ROWS[-1]:
            raise ValueError(
                f"adaptive works up to {ROWS[-1]:g} Hz, which is above the Nyquist frequency at "
                f"sfreq={sfreq:g}; check that sfreq is in hertz"
            )

    def together(self, channels: Sequence[Channel] | None) -> list[int]:
        if not self.scalp_maps or channels is None or len(channels) < 2:
            return []
        return list(range(len(channels))) if len(ocular_leads(channels)) else []

    def framing(self, samples: int, sfreq: float) -> Framing:
        step = Grid(samples, sfreq).step
        return Framing.even(samples, _BLOCK * sfreq, step * round(_OVERLAP * sfreq / step), step)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        grid, count = self._grid(context), len(context.channels or "1")
        transformed = min(count, 3) if self._uses_maps(context) else count
        return (
            count * (2 * grid.samples + 12 * grid.ticks) + transformed * 100 * grid.ticks
        ) * dtype.itemsize

    def _grid(self, context: Context) -> Grid:
        return Grid(context.framing.length, context.sfreq)

    def _uses_maps(self, context: Context) -> bool:
        samples = context.framing.total * (context.items if self.pool_epochs else 1)
        return context.channels is not None and samples >= _LEAST_FOR_MAPS * context.sfreq

    def pools(self, context: Context) -> bool:
        return self.pool_epochs and context.items > 1 and self._uses_maps(context)

    def _screen(self, signals: Array, context: Context) -> tuple[Ticks, Array | None]:
        frames = context.backend.cut(signals, context.framing.length, context.framing.hop)
        return screen(context.backend, frames, self._grid(context))

    def _evidence(self, ticks: Ticks, context: Context) -> maps.Evidence:
        channels, grid = context.channels or (), self._grid(context)
        return maps.gather(context.backend, ticks, channels, grid, self.strength)

    def survey(self, signals: Array, context: Context) -> maps.Evidence:
        each = self._evidence(self._screen(signals, context)[0], context)
        return maps.Evidence(*(part.sum(axis=0) for part in each))

    def learn(self, surveys: Iterable[maps.Evidence], context: Context) -> maps.Sources:
        total = functools.reduce(lambda a, b: maps.Evidence(*map(np.add, a, b)), surveys)
        return maps.solve(total, context.channels or ())

    def estimate(self, signals: Array, context: Context) -> Estimate:
        backend, grid = context.backend, self._grid(context)
        (ticks, finite), each = self._screen(signals, context), []
        if not self._uses_maps(context):
            found = self._artifact(ticks.values, ticks.usable, 1.0, context)
            found = found * ticks.scales * ~ticks.flat
            artifact = resampling.interpolate(backend, found, grid.step, grid.samples, sharp=True)
        elif context.model is not None:
            artifact = self._project(ticks, context.model, context)
        else:
            evidence = zip(*self._evidence(ticks, context), strict=True)
            each = [maps.solve(maps.Evidence(*sums), context.channels or ()) for sums in evidence]
            parts = [
                self._project(Ticks(*(part[n : n + 1] for part in ticks)), sources, context)
                for n, sources in enumerate(each)
            ]
            artifact = parts[0] if len(parts) == 1 else backend.xp.concat(parts)
        found_maps = [sources.ocular_maps for sources in each]
        return Estimate(artifact if finite is None else artifact * finite, found_maps)

    def _artifact(
        self, signals: Array, usable: Array, sensitivity: float, context: Context
    ) -> Array:
        backend, xp, grid = context.backend, context.backend.xp, self._grid(context)
        rows, usable = (xp.reshape(part, (-1, grid.ticks)) for part in (signals, usable))
        found = channel.artifact(backend, rows, usable, grid, self.strength, sensitivity)
        return xp.reshape(found, signals.shape)

    def _project(self, ticks: Ticks, sources: maps.Sources, context: Context) -> Array:
        """Extract the sources, clean each as one channel, and spread what that takes."""
        backend, xp, grid = context.backend, context.backend.xp, self._grid(context)
        values = ticks.values
        if len(sources.filters) == 0:
            return xp.broadcast_to(values[..., :1], (*values.shape[:-1], grid.samples)) * 0
        filters, spread = (
            to_like(matrix.astype(precision(values)), values)
            for matrix in (sources.filters * to_host(ticks.scales), sources.ocular_maps.T)
        )
        signals, used = (
            filters @ values,
            to_like(np.flatnonzero(sources.filters.any(axis=0)), values),
        )
        usable = xp.all(ticks.usable[:, used], axis=1, keepdims=True)
        found = self._artifact(
            signals, xp.broadcast_to(usable, signals.shape), sources.sensitivity, context
        )
        curves = resampling.interpolate(backend, found, grid.step, grid.samples, sharp=True)
        artifact = backend.mix(spread, curves)
        return spare_flat(backend, artifact, ticks.flat, grid)
