"""RADICAL (Learned-Miller and Fisher, 2003): ICA by rotations that minimise spacing entropy."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_POINTS = 24_000  # Samples and their noisy copies, in all.
_MOST_COPIES = 30
# A coarse search and then a fine one have the resolution of one search of 150 angles.
_COARSE_ANGLES = 25
_FINE_ANGLES = 6
_MOST_SWEEPS = 12


def radical(white: NDArray[Any], seed: int) -> tuple[NDArray[Any], bool]:
    """Return the rotation that unmixes whitened ``(components, samples)``, and if it settled."""
    rng = np.random.default_rng(seed)
    count = len(white)
    white = white[:, :: -(-white.shape[1] // _POINTS)]
    copies = np.tile(white, min(_MOST_COPIES, _POINTS // white.shape[1]))
    # The noise smooths away false minima of the entropy estimate.
    noise = 0.35 if white.shape[1] < 1000 else 0.175
    points = (copies + noise * rng.standard_normal(copies.shape)).astype(np.float32)

    step = math.pi / 2 / _COARSE_ANGLES
    coarse = step * (np.arange(_COARSE_ANGLES) - _COARSE_ANGLES // 2)
    fine = step / _FINE_ANGLES * np.arange(1 - _FINE_ANGLES, _FINE_ANGLES)
    rotation = np.eye(count)
    unsettled = set(range(count))
    for _ in range(_MOST_SWEEPS):
        moved = set()
        for pair in map(list, itertools.combinations(range(count), 2)):
            if unsettled.isdisjoint(pair):
                continue
            angle = _best_angle(points[pair], _best_angle(points[pair], coarse) + fine)
            turn = _rotations(np.array([angle]))
            points[pair] = turn @ points[pair]
            rotation[pair] = turn @ rotation[pair]
            if abs(angle) > step / 2:
                moved.update(pair)
        if not moved:
            return rotation, True
        unsettled = moved
    return rotation, False


def _rotations(angles: NDArray[Any]) -> NDArray[Any]:
    """Return 2 x 2 rotations, one below the other."""
    cos = np.cos(angles)
    sin = np.sin(angles)
    return np.column_stack([cos, -sin, sin, cos]).reshape(-1, 2)


def _best_angle(pair: NDArray[Any], angles: NDArray[Any]) -> float:
    marginals = _rotations(angles).astype(np.float32) @ pair
    marginals.sort(axis=1)
    gap = max(1, math.isqrt(pair.shape[1]))
    spacings = marginals[:, gap:] - marginals[:, :-gap]
    entropies = np.log(np.maximum(spacings, np.finfo(np.float32).tiny, out=spacings)).sum(axis=1)
    return float(angles[entropies.reshape(-1, 2).sum(axis=1).argmin()])
