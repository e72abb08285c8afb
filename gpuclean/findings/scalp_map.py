"""The scalp maps that a method used."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.channels import Channel


@dataclass(frozen=True, eq=False)
class ScalpMap:
    """How one ocular source spreads over the channels.

    Attributes
    ----------
    weights : ndarray, shape (channels,)
        Scaled so that the largest is +1.
    ch_names : tuple of str
    positions : ndarray, shape (channels, 3)
        On the unit sphere, with x to the right, y to the nose and z up. NaN if unknown.
    onset, duration : float
        The part of the signal for which the map was used, in seconds.
    item : int or None
        Its flat index along the leading axes, or None if epochs or frames were pooled.
    """

    weights: NDArray[Any]
    ch_names: tuple[str, ...]
    positions: NDArray[Any]
    onset: float
    duration: float
    item: int | None


def scalp_maps(
    find_sets: Callable[[], Sequence[NDArray[Any]]],
    channels: Sequence[Channel],
    sfreq: float,
    uses: Sequence[tuple[int | None, int, int]],
) -> list[ScalpMap]:
    """Return the maps of each ``(item, start, stop)``. A lone set of maps serves them all."""
    sets = find_sets()
    names = tuple(channel.name for channel in channels)
    positions = np.array([channel.place for channel in channels])
    if len(sets) != len(uses):
        _, start, stop = uses[0]
        uses = [(None, start, stop)]
    maps = []
    for weights, (item, start, stop) in zip(sets, uses, strict=True):
        for row in weights:
            scaled = row / row[abs(row).argmax()]
            duration = (stop - start) / sfreq
            maps.append(ScalpMap(scaled, names, positions, start / sfreq, duration, item))
    return maps


def gather_maps(sources: Iterable[Callable[[], list[ScalpMap]]]) -> tuple[ScalpMap, ...]:
    """Return the maps that these functions give, item by item and in order of time."""
    maps = [each for source in sources for each in source()]
    return tuple(sorted(maps, key=lambda each: (each.item or 0, each.onset)))
