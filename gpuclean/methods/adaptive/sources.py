"""What a fit finds: spatial filters that give the ocular sources, and the sources' scalp maps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, table, to_host
from gpuclean.methods.adaptive.statistics import LevelSums
from gpuclean.support import validate

MOST_SOURCES = 5
_LEAST_SHARE_SHOWN = 0.05  # A source of which less is removed is not reported.


class Scaling(NamedTuple):
    """The amplitudes of the data that gave a fit.

    Attributes
    ----------
    levels : LevelSums
    unit : array, shape (fits, 1, 1)
        The geometric mean of the channels' levels, in the input's unit.
    relative_levels : array, shape (fits, channels, 1)
        Each channel's level over that.
    """

    levels: LevelSums
    unit: Array
    relative_levels: Array


@dataclass(frozen=True, eq=False)
class Sources:
    """One fit for each frame, or one for all.

    Attributes
    ----------
    filters, maps : array, shape (fits, channels, sources)
    shares : array, shape (fits, sources, 2)
        What is taken of the ungated and of the gated estimate. Both are 0 for a brain source.
    scaling : Scaling or None
        With it, the filters are for channels in units of their levels. A stored fit has none, so
        that it serves data in any unit, and its filters are for the channels as they are.
    """

    filters: Array
    maps: Array
    shares: Array
    scaling: Scaling | None = None

    @property
    def ocular_maps(self) -> NDArray[Any]:
        """The ``(maps, channels)`` that the first fit uses."""
        return ocular_maps(self.maps, self.shares)[0]

    def tables(self, like: Array) -> list[Array]:
        """Return a stored fit's transposed filters, maps and shares, beside the array `like`."""
        return [table(_part, self, number, like=like) for number in range(3)]

    def stored(self) -> dict[str, Any]:
        """Return the first fit as plain values, for JSON."""
        filters = self.filters / (self.scaling.relative_levels if self.scaling else 1)
        filters, maps, shares = (to_host(part)[0] for part in (filters, self.maps, self.shares))
        used = shares.any(axis=1)  # The rest would cost time, and remove nothing.
        used[0] |= not used.any()
        parts = {"filters": filters[:, used], "maps": maps[:, used], "shares": shares[used]}
        return {name: part.tolist() for name, part in parts.items()}

    @classmethod
    def restore(cls, stored: dict[str, Any], channels: int) -> "Sources":
        """Return the fit that `stored` described."""
        count = validate.whole("sources", len(stored["shares"]), 1, MOST_SOURCES)
        shapes = {"filters": (channels, count), "maps": (channels, count), "shares": (count, 2)}
        filters, maps, shares = (validate.finite_array(k, stored[k], shapes[k]) for k in shapes)
        return cls(filters[None], maps[None], shares[None])


def _part(sources: Sources, number: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array((sources.filters.mT, sources.maps, sources.shares)[number], dtype, order="C")


def ocular_maps(maps: Array, shares: Array) -> list[NDArray[Any]]:
    """Return the ``(maps, channels)`` that each fit uses."""
    maps, shares = to_host(maps).astype(float), to_host(shares).sum(axis=-1)
    used = (shares > _LEAST_SHARE_SHOWN) & maps.any(axis=1)
    return [each.T[kept] for each, kept in zip(maps, used, strict=True)]
