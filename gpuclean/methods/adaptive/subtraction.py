"""Brings what was found back to every channel, at the full rate."""

from gpuclean.methods.adaptive.spatial import largest
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive.gate import Sources
from gpuclean.methods.adaptive.screening import Ticks
from gpuclean.methods.flat import spare_flat
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

#: Seconds. A shorter lone row shows no baseline, so it keeps its mean.
SHORTEST_BASELINE = 5.0


def _spared(backend: Backend, artifact: Array, frames: Array, ticks: Ticks, grid: Grid) -> Array:
    if ticks.flat is not None:
        artifact = spare_flat(backend, artifact, ticks.flat, grid)
    return artifact if ticks.whole else artifact * backend.xp.isfinite(frames)


@fusable
def spread_rows(backend: Backend, found: Array, frames: Array, ticks: Ticks, grid: Grid) -> Array:
    """Return the artifact of ``(frames, 1, samples)``, from ``(frames, ticks)`` found in each."""
    if grid.seconds < SHORTEST_BASELINE:
        found = found - backend.xp.mean(found, axis=-1, keepdims=True)
    curves = found[:, None] * ticks.scales
    artifact = resampling.interpolate(backend, curves, grid.step, grid.samples, sharp=True)
    return _spared(backend, artifact, frames, ticks, grid)


@fusable
def spread_sources(
    backend: Backend,
    found: Array,
    sources: Sources,
    unit: Array | None,
    frames: Array,
    ticks: Ticks,
    grid: Grid,
) -> Array:
    """Return the artifact of `frames`, from ``(2, frames, sources, ticks)`` in units of `unit`.

    That is None for each frame's largest scale.
    """
    unit = largest(backend, ticks) if unit is None else unit
    taken = found[0] * sources.shares[..., :1] + found[1] * sources.shares[..., 1:]
    curves = resampling.interpolate(backend, taken * unit, grid.step, grid.samples, sharp=True)
    return _spared(backend, sources.maps @ curves, frames, ticks, grid)
