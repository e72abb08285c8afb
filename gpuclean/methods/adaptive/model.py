"""Eye sources that were learnt from a pool of frames, to be applied to each frame alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, table, to_host
from gpuclean.methods.adaptive.filters import MOST_SOURCES
from gpuclean.methods.adaptive.gate import Sources
from gpuclean.support import checks

_LEAST_SHARE = 0.05  # Of a source that is removed, for its map to be worth showing.


def ocular_maps(sources: Sources) -> list[NDArray[Any]]:
    """Return the ``(maps, channels)`` that are used, for each item of the batch."""
    maps, shares = to_host(sources.maps).astype(float), to_host(sources.shares).sum(axis=-1)
    used = (shares > _LEAST_SHARE) & maps.any(axis=1)
    return [each.T[kept] for each, kept in zip(maps, used, strict=True)]


@dataclass(frozen=True, eq=False)
class Model:
    """`Sources` with a batch of one, on any device."""

    sources: Sources

    @property
    def ocular_maps(self) -> NDArray[Any]:
        """The maps that are used, shaped ``(maps, channels)``."""
        return ocular_maps(self.sources)[0]

    def like(self, array: Array) -> Sources:
        """Return the sources at the precision and on the device of `array`."""
        if not isinstance(self.sources.maps, np.ndarray):  # They were learnt there, in this call.
            return self.sources
        return Sources(*(table(_part, self, name, like=array) for name in Sources._fields))

    def stored(self) -> dict[str, Any]:
        """Return the sources as plain values, for JSON."""
        filters, maps, shares = (to_host(part)[0] for part in self.sources)
        used = shares.any(axis=1)  # The rest would cost time, and remove nothing.
        used[0] |= not used.any()
        parts = filters[:, used], maps[:, used], shares[used]
        return {name: part.tolist() for name, part in zip(Sources._fields, parts, strict=True)}

    @classmethod
    def restore(cls, stored: dict[str, Any], channels: int) -> "Model":
        """Return the model that `stored` described."""
        count = checks.whole("sources", len(stored["shares"]), 1, MOST_SOURCES)
        shapes = {"filters": (channels, count), "maps": (channels, count), "shares": (count, 2)}
        return cls(Sources(*(checks.finite_array(k, stored[k], shapes[k])[None] for k in shapes)))


def _part(model: Model, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
    return np.array(getattr(model.sources, name), dtype, order="C")
