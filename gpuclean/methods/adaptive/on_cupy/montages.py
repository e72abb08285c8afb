"""The small matrix problems. One block solves those of one montage, in scratch of its own."""

import cupy

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.cupy.launching import launch
from gpuclean.methods.adaptive.cuda_sources import FILTERS, GATE
from gpuclean.methods.adaptive.evidence import Levels, Matches, Products
from gpuclean.methods.adaptive.filters import MOST_SOURCES, Montage, source_count
from gpuclean.methods.adaptive.gate import CLUES, Sources
from gpuclean.methods.adaptive.weights import Weights


def _empty(like: Array, *shapes: tuple[int, int]) -> list[Array]:
    return [cupy.empty((len(like), *shape), like.dtype) for shape in shapes]


def _scratch(covariances: Array) -> tuple[Array, int, int]:
    """Return room for two matrices and a few maps, its size for each block, and the channels."""
    batch, channels, _ = covariances.shape
    size = 2 * channels**2 + 6 * MOST_SOURCES * (channels + MOST_SOURCES)
    return cupy.empty((batch, size), covariances.dtype), size, channels


def _fields(montage: Montage) -> tuple[Array, ...]:
    return montage.slow, montage.fast, montage.moments, montage.sizes, montage.trust


def first_filters(
    backend: Backend, levels: Levels, products: Products, geometry: Array, aimed: bool
) -> tuple[Montage, Array]:
    """See `filters.first_filters`."""
    (batch, n, _), scratch = products.slow.shape, _scratch(products.slow)
    montage = Montage(*_empty(products.slow, (n, n), (n, n), (1, 1), (1, 1), (n, 1), (n, 1)))
    launch(FILTERS, "describe_montage", batch, *levels, *products, *montage, *scratch)
    count = source_count(n, aimed)
    (filters,) = _empty(montage.slow, (n, count))
    given = *_fields(montage), geometry
    launch(FILTERS, "first_filters", batch, *given, filters, *scratch, count, aimed)
    return montage, filters


def sharper_filters(backend: Backend, montage: Montage, matches: Matches) -> Array:
    """See `filters.sharper_filters`."""
    filters, (batch, _, count) = cupy.empty_like(matches.cross), matches.cross.shape
    given = *_fields(montage), matches.cross, matches.own, matches.shape
    launch(FILTERS, "sharper_filters", batch, *given, filters, *_scratch(montage.slow), count)
    return filters


def choose_sources(
    backend: Backend,
    montage: Montage,
    matches: Matches,
    filters: Array,
    geometry: Array,
    seconds: float,
    weights: Weights,
    bias: float,
) -> Sources:
    """See `gate.choose_sources`."""
    batch, n, count = filters.shape
    found = _empty(filters, (n, count), (n, count), (count, count), (count, CLUES))
    given = *_fields(montage), *matches, geometry
    launch(GATE, "examine", batch, *given, *found, *_scratch(montage.slow), count, seconds)
    sources = Sources(*_empty(filters, (n, count), (n, count), (count, 2)))
    known = filters, montage.sizes, weights.like(filters)
    launch(GATE, "decide", batch, *found, *known, *sources, n, count, bias)
    return sources
