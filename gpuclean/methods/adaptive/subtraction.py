"""Brings what was found back to every channel, at the full rate."""

from typing import NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.gate import Sources
from gpuclean.methods.adaptive.screening import Ticks
from gpuclean.methods.adaptive.spatial import largest
from gpuclean.methods.flat import spare_flat
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

#: Seconds. A shorter lone row shows no baseline, so it keeps its mean.
SHORTEST_BASELINE = 5.0
#: Seconds, and the share of the curve's power that lies in its mean. Past both, the eyes have no
#: rest to show a baseline, so the signal keeps its mean. It does so wholly at 1.5 times the share.
SHORTEST_BUSY, BUSY = 20.0, 0.2


class Mixture(NamedTuple):
    """An artifact: ``(frames or 1, channels, sources)`` maps of ``(frames, sources, ticks)``."""

    maps: Array
    curves: Array


def _settled(backend: Backend, curves: Array, grid: Grid) -> Array:
    if grid.seconds < SHORTEST_BUSY:
        return curves
    mean, power = (backend.xp.mean(x, axis=-1, keepdims=True) for x in (curves, curves * curves))
    return curves - mean * (2 * mean * mean / (BUSY * power + TINY) - 2).clip(0, 1)


@fusable
def mix_rows(backend: Backend, found: Array, ticks: Ticks, grid: Grid) -> Mixture:
    """Return the artifact of lone rows, from the ``(2, frames, ticks)`` found in them."""
    wary = found[1]
    if grid.seconds < SHORTEST_BASELINE:
        wary = wary - backend.xp.mean(wary, axis=-1, keepdims=True)
    return Mixture(ticks.scales, _settled(backend, wary, grid)[:, None])


@fusable
def mix_sources(
    backend: Backend, found: Array, sources: Sources, unit: Array | None, ticks: Ticks, grid: Grid
) -> Mixture:
    """Return the artifact, from ``(2, frames, sources, ticks)`` in units of `unit`.

    That is None for each frame's largest scale.
    """
    unit = largest(backend, ticks) if unit is None else unit
    taken = found[0] * sources.shares[..., :1] + found[1] * sources.shares[..., 1:]
    return Mixture(sources.maps, _settled(backend, taken, grid) * unit)


@fusable
def spread(
    backend: Backend,
    mixture: Mixture,
    frames: Array,
    ticks: Ticks,
    grid: Grid,
    first: int,
    last: int,
    out: Array | None,
) -> Array:
    """Interpolate and mix. With all but the last three bound, this is a `Deferred` artifact."""
    part = (..., slice(first, last))
    curves = resampling.interpolate(backend, mixture.curves, grid.step, grid.samples, sharp=True)
    alone = curves.shape[1] == 1
    artifact = mixture.maps * curves[part] if alone else mixture.maps @ curves[part]
    if ticks.flat is not None:
        artifact = spare_flat(backend, artifact, ticks.flat, grid, first)
    if not ticks.whole:
        artifact = artifact * backend.xp.isfinite(frames[part])
    if out is None:
        return artifact
    out[...] = (frames[part] - artifact).reshape(out.shape)
    return out
