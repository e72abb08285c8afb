"""Finds the ocular scalp maps of a montage, and the spatial filters that extract them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, precision, to_host, to_like
from gpuclean.methods.adaptive import channel
from gpuclean.methods.adaptive.screening import Ticks
from gpuclean.montage.channels import Channel
from gpuclean.montage.leads import eye_distances, ocular_leads
from gpuclean.transforms import resampling
from gpuclean.transforms.sparse import Grid

_LEAD_SENSITIVITY = 0.7  # Maps are learnt from clear events only.
_FAST_WEIGHT = 0.03  # The 8 to 16 Hz band stands in for quiet time, when there is none.
_SHRINKAGE = 0.0005  # For each channel. It keeps filters from amplifying electrode drift.
_LEAST_RATIO = 2.7  # Of a source's power inside zones to that outside, beyond chance.
_LEAST_SHARE = 0.002  # Of some lead's power inside zones.
_SAMPLES_PER_SECOND = 6.0  # Independent ones, from 1 to 5 Hz.
_MOST_MAPS = 3
_FRONT, _BACK = 45.0, 60.0  # Degrees from the eyes.


class Evidence(NamedTuple):
    """Sums over time, in the data's unit and in seconds. Those of frames and epochs add up.

    Attributes
    ----------
    inside, outside : ndarray, shape (channels, channels)
        Products from 1 to 5 Hz, in and out of the leads' zones.
    fast : ndarray, shape (channels, channels)
        Products from 8 to 16 Hz.
    seconds : ndarray, shape (2,)
        Inside zones, and in all.
    usable : ndarray, shape (channels, 2)
        The same, counting only each channel's usable ticks.
    """

    inside: NDArray[Any]
    outside: NDArray[Any]
    fast: NDArray[Any]
    seconds: NDArray[Any]
    usable: NDArray[Any]


class Sources(NamedTuple):
    """Ocular sources. Maps and filters are ``(sources, channels)``, and there may be none."""

    ocular_maps: NDArray[Any]
    filters: NDArray[Any]
    sensitivity: float


def _bands(backend: Backend, ticks: Array, grid: Grid, every: int) -> tuple[Array, Array]:
    """Return about 1 to 5 Hz and 8 to 16 Hz at `every` tick, by filters of a few taps."""
    # A mean over 60 ms, less that of its neighbours 200 ms away.
    means = resampling.decimate(backend, ticks, every)[..., : -(-grid.ticks // every)]
    slow = backend.stencil(means, (-0.25, -0.25, 0, 0, 1, 0, 0, -0.25, -0.25))
    # A fourth difference over 35 ms.
    gap = (0,) * (max(1, round(0.035 * grid.rate)) - 1)
    taps = (1 / 8, *gap, -1 / 2, *gap, 3 / 4, *gap, -1 / 2, *gap, 1 / 8)
    return slow, backend.stencil(ticks, taps, every)


def gather(
    backend: Backend,
    ticks: Ticks,
    channels: Sequence[Channel],
    grid: Grid,
    strength: float,
) -> Evidence:
    """Return the evidence on the host, with the frames along a first axis."""
    xp, values = backend.xp, backend.detach(ticks.values)
    dense = ocular_leads(channels).astype(precision(values))
    used = np.flatnonzero(dense.any(axis=0))
    weights, used = to_like(dense[:, used], values), to_like(used, values)
    leads = xp.reshape(weights @ values[:, used], (-1, grid.ticks))
    seen = xp.reshape(
        abs(weights) @ xp.astype(ticks.usable[:, used], values.dtype) > 0, leads.shape
    )
    zones = channel.blink_zones(backend, leads, seen, grid, _LEAD_SENSITIVITY * strength)
    every = max(2, round(0.06 * grid.rate))
    slow, fast = _bands(backend, values, grid, every)
    usable = xp.astype(ticks.usable[..., ::every], values.dtype)
    zones = xp.reshape(zones, (len(values), -1, grid.ticks))[..., ::every]
    live = xp.max(usable, axis=1, keepdims=True) * (every / grid.rate)
    inside = live * xp.max(zones, axis=1, keepdims=True)
    powers = to_host(ticks.scales).astype(float) ** 2

    def products(band: Array, times: Array) -> NDArray[Any]:
        weighted = band * xp.sqrt(times)
        sums = to_host(weighted @ xp.matrix_transpose(weighted))
        return np.asarray(sums * powers)

    spans = xp.concat([inside, live], axis=1)
    return Evidence(
        products(slow, inside),
        products(slow, live - inside),
        products(fast, live),
        to_host(xp.sum(spans, axis=-1)).astype(float),
        to_host(usable @ xp.matrix_transpose(spans)).astype(float),
    )


def solve(evidence: Evidence, channels: Sequence[Channel]) -> Sources:
    """Return the sources that are much stronger inside zones than outside, and peak at the eyes."""
    (inside, total), (covered, usable) = evidence.seconds, evidence.usable.T
    none = np.zeros((0, len(channels)))
    working = (np.diag(evidence.fast) > 0) & (usable > 0)
    if inside < 0.05 or not working.any():
        return Sources(none, none, 1.0)
    active = evidence.inside / inside
    quiet = (evidence.outside + _FAST_WEIGHT * evidence.fast) / (
        total - inside + _FAST_WEIGHT * total
    )
    # A filter needs all its channels at all times. One that drops out still gets its map.
    steady = working & (usable >= 0.98 * np.median(usable[working]))
    ratios, partial = _contrast(active[steady][:, steady], quiet[steady][:, steady])
    filters = np.zeros((len(ratios), len(channels)))
    filters[:, steady] = partial
    strong = (
        ratios > _LEAST_RATIO * (1 + math.sqrt(steady.sum() / (_SAMPLES_PER_SECOND * inside))) ** 2
    )
    ratios, filters = ratios[strong, None], filters[strong]
    maps = filters @ active / ratios * working / np.maximum(covered / inside, 0.1)

    leads = ocular_leads(channels)
    explained = ratios * (maps @ leads.T) ** 2 > _LEAST_SHARE * (leads @ active * leads).sum(axis=1)
    unexplained = (np.diag(active) - ratios * maps**2).clip(0)
    errors = np.sqrt(unexplained / (ratios * (1 + _SAMPLES_PER_SECOND * inside)))
    distances = np.where(working, eye_distances(channels), math.nan)
    kept = np.flatnonzero(explained.any(axis=1) & _peaks_at_eyes(maps, errors, distances))[
        :_MOST_MAPS
    ]
    # The busier the eyes, the likelier it is that a small event in a source is theirs.
    return Sources(maps[kept], filters[kept], float(np.clip(20 * inside / total, 0.25, 3)))


def _contrast(active: NDArray[Any], quiet: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return generalised eigenvalues, largest first, and filters with unit quiet variance."""
    gains = 1 / np.sqrt(np.diag(quiet))
    regular = quiet * np.outer(gains, gains) + _SHRINKAGE * len(quiet) * np.eye(len(quiet))
    whitening = np.linalg.inv(np.linalg.cholesky(regular)) * gains
    ratios, axes = np.linalg.eigh(whitening @ active @ whitening.T)
    return ratios[::-1], axes.T[::-1] @ whitening


def _peaks_at_eyes(
    maps: NDArray[Any], errors: NDArray[Any], distances: NDArray[Any]
) -> NDArray[Any]:
    """Return which maps are larger near the eyes than anywhere further back."""
    if np.isnan(distances).all():
        return np.zeros(len(maps), bool)
    front = distances <= max(_FRONT, np.nanmin(distances) + 10)
    back = (distances >= _BACK) & ~front
    # A reference on the forehead moves the peak to the back, so try one at the back as well.
    rear = np.median(maps[:, distances >= np.nanmax(distances) - 15], axis=1, keepdims=True)
    sizes = np.abs([maps, maps - rear])
    behind = (sizes - 3 * errors)[..., back].max(axis=-1, initial=0)  # Noise must not decide it.
    return np.asarray((sizes[..., front].max(axis=-1) > behind).any(axis=0))
