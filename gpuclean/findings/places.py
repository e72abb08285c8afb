"""What the positions of the channels say of a scalp map: whether the eyes could have made it."""

from typing import NamedTuple

import numpy as np

from gpuclean.findings.peaks import Floats
from gpuclean.montage import eyes

#: Channels from which a scalp map says something.
MANY_CHANNELS = 8
#: A map counts as having at least this share of its power, whatever the reference takes away.
_LEAST_VARYING = 0.05


class FieldShares(NamedTuple):
    """The share of each map that a blink's field explains, a glance's, and any of the eyes'."""

    blink: Floats
    glance: Floats
    either: Floats


def has_positions(geometry: Floats) -> bool:
    """Return whether enough channels are placed for a scalp map to say where it comes from."""
    placed = geometry[eyes.PLACED] > 0
    return bool(placed.sum() >= max(MANY_CHANNELS, len(placed) / 2))


def without_reference(maps: Floats, geometry: Floats) -> Floats:
    """Return ``(maps, channels)`` against the average, and zero where there is no position."""
    common = geometry[eyes.REFERENCE]
    means = maps @ common / max(common.sum(), 1)
    return np.asarray((maps - np.multiply.outer(means, common)) * geometry[eyes.PLACED])


def field_shares(maps: Floats, geometry: Floats) -> FieldShares:
    """Return the shares of ``(maps, channels)``, on a cap that `has_positions`."""
    fields = without_reference(geometry[: eyes.REFERENCE], geometry)
    centred = without_reference(maps, geometry)
    common_floor = _LEAST_VARYING * np.square(maps) @ geometry[eyes.PLACED]
    powers = np.vecdot(centred, centred) + common_floor + 1e-30
    products = fields @ centred.T
    gram = fields @ fields.T + 1e-9 * np.eye(len(fields))
    each = products**2 / gram.diagonal()[:, None]
    together = (products * np.linalg.solve(gram, products)).sum(axis=0)
    return FieldShares(
        blink=each[eyes.UP] / powers,
        glance=each[eyes.RIGHT] / powers,
        either=(together + common_floor) / powers,
    )
