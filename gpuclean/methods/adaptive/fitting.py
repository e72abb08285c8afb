"""Finds a montage's ocular sources, in a few passes over the data. Each pass gives only sums."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from gpuclean.backends.containers import Array, namespace, table
from gpuclean.methods.adaptive import filters
from gpuclean.methods.adaptive.candidates import Candidates
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.classifier import classify
from gpuclean.methods.adaptive.model import Model
from gpuclean.methods.adaptive.sources import Filters, Scaling, Sources
from gpuclean.methods.adaptive.statistics import RegressionSums
from gpuclean.montage import eyes
from gpuclean.montage.channels import Channel

#: A cap of so many channels may be far from the eyes, so that its first filters are poor. They get
#: a second round, if frames of so many seconds give enough blinks for it.
_SMALL_CAP, _LONG_FRAME = range(3, 13), 10.0

#: Applies a function to every chunk. Returns its sums for each fit: a frame, or a pool of frames.
Gather = Callable[[Callable[[Chunk], Any]], Any]


def _precise(chunk: Chunk, sums: Any, pooled: bool) -> Any:
    """Deflation costs five digits. Where sums reach the host, float64 costs nothing."""
    xp = namespace(sums[0])
    dtype = xp.float64 if chunk.backend.solves_on_host else sums[0].dtype
    if pooled:
        return sums._make(xp.sum(part, axis=-3, dtype=dtype, keepdims=True) for part in sums)
    return sums._make(xp.astype(part, dtype, copy=False) for part in sums)


def each_frame(chunk: Chunk) -> Gather:
    """Return what gives every frame of a chunk its own fit."""
    return lambda sums_of: _precise(chunk, sums_of(chunk), pooled=False)


def pooled(over_chunks: Callable[[Callable[[Chunk], Any]], Iterable[Any]]) -> Gather:
    """Return what gives all frames one fit. `over_chunks` yields a function's result for each."""

    def gather(sums_of: Callable[[Chunk], Any]) -> Any:
        parts = over_chunks(lambda chunk: _precise(chunk, sums_of(chunk), pooled=True))
        return functools.reduce(lambda a, b: a._make(map(operator.add, a, b)), parts)

    return gather


class Search(NamedTuple):
    """The filters for a few sources, and what the classifier needs to know of them."""

    filters: Filters
    scaling: Scaling
    candidates: Candidates


def search(gather: Gather, channels: tuple[Channel, ...], seconds: float) -> Search:
    """Return the candidates in frames of so many `seconds`."""
    levels = gather(Chunk.level_sums)
    known = filters.covariances(levels, gather(lambda chunk: chunk.covariance_sums(levels)))
    geometry = table(eyes.geometry, channels, like=levels.logs)
    initial = filters.initial_filters(known, geometry, channels)

    def transient_sums(through: Array) -> RegressionSums:
        ceilings = filters.background_ceilings(known, through)
        return gather(lambda chunk: chunk.transient_sums(levels, through, ceilings))  # type: ignore[no-any-return]

    if improved := len(channels) in _SMALL_CAP and seconds >= _LONG_FRAME:
        initial = filters.improved_filters(known, transient_sums(initial))
    refined = Filters(initial, None, initial[:, :1].mT * 0)
    if len(channels) > 1:
        refined = filters.refined_filters(known, transient_sums(initial), geometry, improved)
    sums = gather(lambda chunk: chunk.activity_sums(levels, refined))
    scaling = Scaling(levels, known.unit, known.relative_levels)
    return Search(refined, scaling, Candidates(known, refined, sums, geometry, seconds))


def fit(
    gather: Gather, channels: tuple[Channel, ...], seconds: float, model: Model, bias: float
) -> Sources:
    """Return the sources. `bias` is added to the log odds of removal."""
    found = search(gather, channels, seconds)
    return Sources(found.filters, *classify(found.candidates, model, bias), found.scaling)
