"""What was measured of each method's speed. It decides where work runs, and never a result."""

from typing import NamedTuple

from gpuclean.methods.base import Method


class Costs(NamedTuple):
    """What a method costs.

    Attributes
    ----------
    nanoseconds : float
        Roughly what a sample costs one CPU core, or 0 if host data is never worth sending to a GPU.
    tile_growth : int
        Above 1 for a method of many quick calls, whose overhead a small tile would not repay.
    defers : bool
        Whether its artifact is deferred, and so is not part of its `Method.frame_bytes`.
    is_quick_in_numpy : bool
        Whether NumPy finishes a small job long before kernels could be compiled for it.
    """

    nanoseconds: float = 0.0
    tile_growth: int = 1
    defers: bool = False
    is_quick_in_numpy: bool = False


_COSTS = {
    "adaptive": Costs(nanoseconds=5.0, tile_growth=4, defers=True, is_quick_in_numpy=True),
    "stockwell": Costs(nanoseconds=100.0),
    "dwt": Costs(tile_growth=2),
}


def costs_of(method: Method | None) -> Costs:
    """Return a method's costs. With None, they are those of the other steps."""
    return Costs(is_quick_in_numpy=True) if method is None else _COSTS.get(method.name, Costs())


def cpu_seconds(method: Method | None, samples: int) -> float:
    """Return roughly the time that a GPU could spare one CPU core."""
    return samples * costs_of(method).nanoseconds / 1e9
