"""Finds the sources of a montage that may be the eyes, in a few passes over the data."""

from typing import NamedTuple

from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import table
from gpuclean.methods.adaptive import choice
from gpuclean.methods.adaptive.candidates import Candidates
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.covariances import covariances
from gpuclean.methods.adaptive.faults import leave_out_filters
from gpuclean.methods.adaptive.gathering import Gatherer
from gpuclean.methods.adaptive.sources import Filters, Scaling
from gpuclean.methods.adaptive.unmixing import unmix
from gpuclean.montage import eyes
from gpuclean.montage.channels import Channel
from gpuclean.transforms.bands import Grid


class Search(NamedTuple):
    """The filters for a few sources, and what the classifier needs to know of them."""

    filters: Filters
    scaling: Scaling
    candidates: Candidates


def search(backend: Backend, gather: Gatherer, channels: tuple[Channel, ...], grid: Grid) -> Search:
    """Return the candidates in frames of this `grid`."""
    levels = gather.sums(Chunk.level_sums)
    known = covariances(levels, gather.sums(lambda chunk: chunk.covariance_sums(levels)))
    excerpt = gather.excerpt(lambda chunk: chunk.excerpt(levels))

    geometry = table(eyes.geometry, channels, like=levels.logs)
    placed = choice.has_positions(channels)
    fields = choice.starting_fields(known, geometry) if placed else []
    solver = selection.beside(backend) if backend.has_kernels else backend
    components = choice.choose(known, unmix(solver, known, excerpt, fields), geometry, placed)

    leave_out = None
    if len(channels) > 1:
        leave_out = leave_out_filters(
            components.filters, components.patterns, known.slow, known.precision
        )
    lateral = choice.laterality(known, components.patterns, geometry, placed)
    filters = Filters(components.filters, leave_out, lateral)

    sums = gather.sums(lambda chunk: chunk.activity_sums(levels, filters))
    scaling = Scaling(levels, known.unit, known.relative_levels)
    candidates = Candidates(known, components, filters, sums, geometry, grid.seconds)
    return Search(filters, scaling, candidates)
