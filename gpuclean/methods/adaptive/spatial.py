"""Finds a montage's eye sources: filter bluntly, regress, sharpen, estimate, regress again."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive import evidence, filters
from gpuclean.methods.adaptive.estimator import TINY, eye_activity
from gpuclean.methods.adaptive.evidence import Levels, Matches, Products
from gpuclean.methods.adaptive.filters import Montage
from gpuclean.methods.adaptive.screening import Ticks, bridged
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.montage import eyes
from gpuclean.montage.channels import Channel
from gpuclean.transforms.sparse import Grid


@fusable
def project(
    backend: Backend, ticks: Ticks, weights: Array, levels: Levels | None
) -> tuple[Array, Array | None]:
    """Return ``(frames, sources, ticks)`` signals, and where most of their channels are live.

    `weights` are for channels in units of their `levels`, or else of the frame's largest scale.
    """
    xp = backend.xp
    if levels is None:
        gains = ticks.scales / xp.where((top := largest(backend, ticks)) > 0, top, 1)
    else:
        gains = evidence.gains_of(backend, ticks.scales, levels)
    signals = (weights * gains).mT @ ticks.values
    if ticks.live is None:
        return signals, None
    votes = abs(weights) / (filters.total(abs(weights)) + TINY)
    return signals, votes.mT @ xp.astype(ticks.live, signals.dtype) > 0.6


@fusable
def silence(
    backend: Backend, signals: Array, live: Array | None, weights: Array, grid: Grid
) -> tuple[Array, Array | None]:
    """Bridge the moments that have no weight, which would blind the network to blinks near them."""
    xp, dead = backend.xp, weights == 0
    if not backend.possibly(dead):
        return signals, live
    dead = xp.broadcast_to(dead[..., None], (*dead.shape, evidence.spacing(grid)))
    dead = xp.broadcast_to(dead.reshape(len(dead), 1, -1)[..., : grid.ticks], signals.shape)
    return bridged(backend, signals, dead), ~dead if live is None else live & ~dead


def largest(backend: Backend, ticks: Ticks) -> Array:
    """Return each frame's largest scale, as ``(frames, 1, 1)``."""
    return backend.xp.max(ticks.scales, axis=1, keepdims=True)


@dataclass
class Frames:
    """A chunk of screened frames, which keeps what later passes need again."""

    backend: Backend
    ticks: Ticks
    grid: Grid
    network: Weights
    bias: float
    weights: Array = None
    #: ``(2, frames, sources, ticks)``, from the last call of `find`.
    found: Array = None

    @functools.cached_property
    def bands(self) -> evidence.Bands:
        """The two bands."""
        return evidence.split_bands(self.backend, self.ticks, self.grid)

    def levels(self) -> Levels:
        """Return the sums that give each channel's level."""
        return evidence.sum_levels(self.backend, self.bands, self.ticks.scales)

    def _weighed(self, levels: Levels) -> tuple[evidence.Bands, Array, Array, Levels]:
        if self.weights is None:
            self.weights = evidence.weigh_moments(
                self.backend, self.bands, self.ticks.scales, levels
            )
        return self.bands, self.weights, self.ticks.scales, levels

    def products(self, levels: Levels) -> Products:
        """Return the sums that give the covariances."""
        return evidence.sum_products(self.backend, *self._weighed(levels))

    def find(self, weights: Array, levels: Levels | None) -> Array:
        """Set `found` to the eye activity in the signals that `project` gives, and return those."""
        signals, live = project(self.backend, self.ticks, weights, levels)
        if self.weights is not None:
            signals, live = silence(self.backend, signals, live, self.weights, self.grid)
        flat = (-1, self.grid.ticks)
        live = None if live is None else live.reshape(flat)
        found = eye_activity(
            self.backend, signals.reshape(flat), live, self.grid, self.network, self.bias
        )
        self.found = found.reshape(2, *signals.shape)
        return signals

    def rough_matches(self, levels: Levels, weights: Array) -> Matches:
        """Return the sums that give the maps of whatever stands out through these filters."""
        weighed = self._weighed(levels)
        traces = evidence.rough_traces(self.backend, *weighed, weights)
        return evidence.sum_matches(self.backend, *weighed, traces)

    def matches(self, levels: Levels, weights: Array) -> Matches:
        """Return the sums that give the maps of the eye activity that these filters find."""
        weighed, signals = self._weighed(levels), self.find(weights, levels)
        traces = evidence.found_traces(self.backend, self.weights, signals, self.found, self.grid)
        return evidence.sum_matches(self.backend, *weighed, traces)


#: Applies a function to `Frames`. Its sums come back for each frame, or added up over a pool.
Gather = Callable[[Callable[[Frames], Any]], Any]


@fusable
def pool(backend: Backend, sums: Any) -> Any:
    """Add up a tuple of sums over their frames, keeping that axis."""
    return type(sums)(*(backend.xp.sum(part, axis=0, keepdims=True) for part in sums))


class Search(NamedTuple):
    """What the search ended with."""

    levels: Levels
    montage: Montage
    matches: Matches
    filters: Array
    geometry: Array


def search(backend: Backend, gather: Gather, channels: tuple[Channel, ...]) -> Search:
    """Return filters for a few sources, and the evidence on them."""
    levels = gather(Frames.levels)
    products = gather(lambda frames: frames.products(levels))
    geometry = table(eyes.geometry, channels, like=levels.logs)
    placed = sum(c.position is not None and c.kind != "eog" for c in channels)
    aimed = placed >= max(filters.FEWEST_TO_AIM, len(channels) / 2)
    montage, weights = filters.first_filters(backend, levels, products, geometry, aimed)
    if len(channels) > 1:
        rough = gather(functools.partial(Frames.rough_matches, levels=levels, weights=weights))
        weights = filters.sharper_filters(backend, montage, rough)
    matches = gather(functools.partial(Frames.matches, levels=levels, weights=weights))
    return Search(levels, montage, matches, weights, geometry)
