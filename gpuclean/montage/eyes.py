"""What the eyes project onto a montage, by a model of one dipole in each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.channels import Channel
from gpuclean.montage.leads import eye_distances

#: The right eye's centre, in head radii, and the square of the distance over which it is blurred.
EYE, BLUR = (0.33, 0.8, -0.18), 0.05
#: The rows of `geometry`. The first four span every map that the model allows.
RIGHT, FORWARD, UP, REFERENCE, PLACED, NEAR, HIGH, EOG = range(8)


def dipole_fields(
    positions: NDArray[Any], eye: Sequence[float] = EYE, blur: float = BLUR
) -> NDArray[Any]:
    """Return ``(positions, eyes, 3)``: potentials of unit dipoles to the right, front and up."""
    offsets = positions[:, None] - np.array([[-eye[0], *eye[1:]], eye])
    return np.asarray(offsets / (np.sum(offsets**2, axis=-1, keepdims=True) + blur) ** 1.5)


def geometry(channels: tuple[Channel, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(8, channels)``, with zeros for what is not known.

    RIGHT, FORWARD and UP are the fields of both eyes turning, and REFERENCE is 1 for a channel
    that is not bipolar. NEAR falls from 1 at the eyes, and HIGH from 1 at the vertex.
    """
    rows = np.zeros((8, len(channels)))
    for column, channel in zip(rows.T, channels, strict=True):
        column[EOG] = channel.kind == "eog"
        if channel.position is not None and channel.kind != "eog":
            ends = np.array([end for end in (channel.position, channel.minus) if end is not None])
            first, *second = dipole_fields(ends).sum(axis=1) / 4
            column[:REFERENCE] = first - sum(second)
            column[[REFERENCE, PLACED, HIGH]] = not second, 1, ends[0, 2]
    rows[NEAR] = np.nan_to_num(np.exp(-((eye_distances(channels) / 50) ** 2)))
    return rows.astype(dtype)
