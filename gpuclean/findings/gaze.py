"""Finds sideways eye movement in a result, even where it never rests and so makes no peaks."""

from typing import NamedTuple

import numpy as np

from gpuclean.findings.peaks import Floats
from gpuclean.findings.places import field_shares, without_reference
from gpuclean.montage import eyes
from gpuclean.support.medians import median

_LAG = 6  # Samples at about 20 Hz. A saccade is over within them, and drift has hardly moved.
_LOUD = 9.0  # A change with over so many times the median power counts for no more.


class Gaze(NamedTuple):
    """What changes along a glance's field.

    Attributes
    ----------
    size : float
        Its amplitude, over that of the changes in a usual spatial direction.
    glance_share : float
        The share of its scalp map that a glance's field explains. One-sided slowing has little.
    scalp_map : ndarray, shape (channels,)
    """

    size: float
    glance_share: float
    scalp_map: Floats


@np.errstate(invalid="ignore", over="ignore")
def change_products(given: Floats, removed: Floats, unit: Floats, valid: Floats) -> Floats:
    """Return the ``(channels, channels)`` products of the changes in a result.

    Its parts are ``(items, channels, samples)``, and `unit` makes them of order one.
    Blinks and jolts are far louder than the rest, and are weighted down.
    """
    signals = (given - removed) * unit
    changes = signals[..., _LAG::2] - signals[..., :-_LAG:2]
    is_known = valid[..., _LAG::2] & valid[..., :-_LAG:2] & (abs(changes) < 1e6)
    changes = np.where(is_known, changes, 0).transpose(1, 0, 2).reshape(signals.shape[1], -1)
    powers = np.vecdot(changes.T, changes.T)
    if not powers.any():
        return np.zeros((len(changes), len(changes)))
    limit = _LOUD * median(powers[powers > 0])
    weighted = changes * (limit / np.maximum(powers, limit))
    return np.asarray(weighted @ changes.T, float)


def gaze_in(products: Floats, geometry: Floats) -> Gaze:
    """Return the gaze in some `change_products`, on a cap that has positions."""
    covariance = without_reference(without_reference(products, geometry).T, geometry)
    field = without_reference(geometry[eyes.RIGHT][None], geometry)[0]
    field /= np.linalg.norm(field) + 1e-30
    scalp_map = covariance @ field
    power = field @ scalp_map
    usual = (np.trace(covariance) - power) / (geometry[eyes.PLACED].sum() - 2)
    share = field_shares(scalp_map[None], geometry).glance[0]
    return Gaze(float(np.sqrt(max(power, 0) / (usual + 1e-30))), float(share), scalp_map)
