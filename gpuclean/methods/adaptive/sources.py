"""What a fit finds: spatial filters that give the ocular sources, and the sources' scalp maps."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, namespace, table, to_host
from gpuclean.methods.adaptive.faults import GROUPS
from gpuclean.methods.adaptive.statistics import LevelSums
from gpuclean.support import validate

MOST_SOURCES = 5
#: A source is valid where this share of its filter's weight is on valid channels.
VALID_SHARE = 0.6
_LEAST_SHARE_SHOWN = 0.05  # A source of which less is removed is not reported.


class Filters(NamedTuple):
    """Spatial filters.

    Attributes
    ----------
    full : array, shape (fits, channels, sources)
    leave_out : array, shape (fits, channels, groups * sources), or None
        The same without each group of channels. See `gpuclean.methods.adaptive.faults`.
    lateral : array, shape (fits, sources, 1)
        From 0 to 1, how far each source has the pattern of a look to the side.
    """

    full: Array
    leave_out: Array | None
    lateral: Array

    @property
    def rows(self) -> Array:
        """All of them, as ``(fits, rows, channels)``."""
        return namespace(self.full).concat([f.mT for f in self[:2] if f is not None], axis=1)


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
    filters : Filters
    maps : array, shape (fits, channels, sources)
    shares : array, shape (fits, sources, 2)
        What is taken of the ungated and of the gated estimate. Both are 0 for a brain source.
    scaling : Scaling or None
        With it, the filters are for channels in units of their levels. A stored fit has none, so
        that it serves data in any unit, and its filters are for the channels as they are.
    """

    filters: Filters
    maps: Array
    shares: Array
    scaling: Scaling | None = None

    @property
    def ocular_maps(self) -> NDArray[Any]:
        """The ``(maps, channels)`` that the first fit uses."""
        return ocular_maps(self.maps, self.shares)[0]

    @property
    def found_eyes(self) -> bool:
        """Whether the first fit removes most of some source."""
        return bool(to_host(self.shares)[0].sum(axis=-1).max() > 0.5)

    def beside(self, like: Array) -> list[Array]:
        """Return the filters' rows and `lateral`, the maps and the shares, on `like`'s device.

        The device keeps them, since a stored fit is used again and again.
        """
        return [table(_converted, self, number, like=like) for number in range(4)]

    def stored(self) -> dict[str, Any]:
        """Return the first fit as plain values, for JSON."""
        levels = self.scaling.relative_levels if self.scaling else 1
        shares = to_host(self.shares)[0]
        used = shares.any(axis=1)  # The rest would cost time, and remove nothing.
        used[0] |= not used.any()
        parts = {
            "filters": to_host(self.filters.full / levels)[0][:, used],
            "maps": to_host(self.maps)[0][:, used],
            "shares": shares[used],
        }
        if self.filters.leave_out is not None:
            parts["leave_out"] = to_host(self.filters.leave_out / levels)[0][
                :, np.tile(used, GROUPS)
            ]
        lateral = to_host(self.filters.lateral)[0][used]
        if lateral.any():
            parts["lateral"] = lateral
        return {name: part.tolist() for name, part in parts.items()}

    @classmethod
    def restore(cls, stored: dict[str, Any], channels: int) -> "Sources":
        """Return the fit that `stored` described."""
        count = validate.whole("sources", len(stored["shares"]), 1, MOST_SOURCES)
        shapes = {"filters": (channels, count), "maps": (channels, count), "shares": (count, 2)}
        optional = {"leave_out": (channels, GROUPS * count), "lateral": (count, 1)}
        shapes |= {key: shape for key, shape in optional.items() if key in stored}
        parts = {key: validate.finite_array(key, stored[key], shapes[key])[None] for key in shapes}
        lateral = parts.get("lateral", np.zeros((1, count, 1)))
        filters = Filters(parts["filters"], parts.get("leave_out"), lateral)
        return cls(filters, parts["maps"], parts["shares"])


def _converted(sources: Sources, number: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    parts = sources.filters.rows, sources.filters.lateral, sources.maps, sources.shares
    return np.array(parts[number], dtype, order="C")


def ocular_maps(maps: Array, shares: Array) -> list[NDArray[Any]]:
    """Return the ``(maps, channels)`` that each fit uses."""
    maps = to_host(maps).astype(float)
    shares = to_host(shares).sum(axis=-1)
    used = (shares > _LEAST_SHARE_SHOWN) & maps.any(axis=1)
    return [each.T[kept] for each, kept in zip(maps, used, strict=True)]
