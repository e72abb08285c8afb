"""Trigger channels, whose codes must be moved to a new rate and never filtered."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, namespace, to_like


def resampled(codes: Array, edges: NDArray[np.intp]) -> Array:
    """Return ``(rows, len(edges) - 1)``: one code for the inputs between each pair of edges.

    An event is a rise of the code. An output holds the first event among its inputs, however
    short that is, and otherwise the latest code.
    """
    xp = namespace(codes)
    latest = (edges[1:] - 1).clip(0)
    width = max(1, int(np.diff(edges).max()))
    inputs = np.minimum(edges[:-1, None] + np.arange(width), latest[:, None])
    is_own = inputs >= edges[:-1, None]  # At a higher rate, many outputs have no input.
    candidates = codes[:, to_like(inputs, codes)]
    previous = codes[:, to_like((inputs - 1).clip(0), codes)]
    rises = (candidates > previous) & to_like(is_own, codes)
    first_rise = xp.argmax(xp.astype(rises, xp.uint8), axis=-1, keepdims=True)
    event = xp.take_along_axis(candidates, first_rise, axis=-1)[..., 0]
    return xp.where(xp.any(rises, axis=-1), event, candidates[..., -1])


def count_events(codes: NDArray[Any]) -> NDArray[np.intp]:
    """Return how often each row of codes rises."""
    return np.asarray(np.count_nonzero(codes[:, 1:] > codes[:, :-1], axis=1))
