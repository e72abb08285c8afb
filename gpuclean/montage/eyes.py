"""What the eyes project onto a montage, by a model of one dipole in each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.channels import Channel
from gpuclean.montage.leads import eye_distances


class Dipoles(NamedTuple):
    """The right eye's dipole, which the left eye's mirrors.

    Attributes
    ----------
    centre : (x, y, z)
        In head radii.
    blur : float
        The square of the distance over which the dipole is spread.
    """

    centre: Sequence[float]
    blur: float


# The skull and the eye sockets bend the current, so a blink and a glance seem to come from
# different places. These explain 99% of the median scalp maps of the training people.
BLINK_DIPOLES = Dipoles((0.44, 0.96, -0.26), 0.02)
GLANCE_DIPOLES = Dipoles((0.36, 0.42, 0.02), 0.0)

#: The rows of `geometry`. The first four span every map that the model allows.
RIGHT, FORWARD, UP, REFERENCE, PLACED, NEAR, HIGH, EOG = range(8)


def dipole_fields(positions: NDArray[Any], dipoles: Dipoles) -> NDArray[Any]:
    """Return ``(positions, eyes, 3)``: potentials of unit dipoles to the right, front and up."""
    x, y, z = dipoles.centre
    offsets = positions[:, None] - np.array([[-x, y, z], [x, y, z]])
    squared_distances = np.sum(offsets**2, axis=-1, keepdims=True) + dipoles.blur
    return np.asarray(offsets / squared_distances**1.5)


def _eye_fields(positions: NDArray[Any]) -> NDArray[Any]:
    """Return ``(positions, 3)``: the fields RIGHT, FORWARD and UP, which peak near one."""
    glance = dipole_fields(positions, GLANCE_DIPOLES).sum(axis=1)
    blink = dipole_fields(positions, BLINK_DIPOLES).sum(axis=1)
    return np.column_stack([glance[:, 0] / 4.4, blink[:, 1:] / 3])


def geometry(channels: tuple[Channel, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(8, channels)``, with zeros for what is not known.

    RIGHT is the field of a glance to the right, and UP that of a blink. Some heads add a little of
    FORWARD to a blink. REFERENCE is 1 for a channel that is not bipolar, and PLACED for one that
    has a position. NEAR falls from 1 at the eyes, and HIGH from 1 at the vertex.
    """
    rows = np.zeros((8, len(channels)))
    for column, channel in zip(rows.T, channels, strict=True):
        column[EOG] = channel.kind == "eog"
        if channel.position is None or channel.kind == "eog":
            continue
        column[:REFERENCE] = _eye_fields(np.array([channel.position]))[0]
        if channel.minus is None:
            column[REFERENCE] = 1
        else:
            column[:REFERENCE] -= _eye_fields(np.array([channel.minus]))[0]
        column[PLACED] = 1
        column[HIGH] = channel.position[2]
    rows[NEAR] = np.nan_to_num(np.exp(-((eye_distances(channels) / 50) ** 2)))
    return rows.astype(dtype)
