"""Which channels see the eyes best, in any montage."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.channels import Channel
from gpuclean.montage.scalp import degrees_from_eyes

# In degrees from the nearer eye. Fp1 is at 23, F7 at 41, Fz at 61 and T7 at 72.
_FURTHEST_USEFUL = 65.0
_SAME_ROW = 8.0
_LEAST_SIDEWAYS = 0.25  # The x of a position that counts as left or right.


def eye_distances(channels: Sequence[Channel]) -> NDArray[np.float64]:
    """Return each channel's angle from the eyes in degrees: 0 for EOG, NaN if it is not placed."""

    def distance(channel: Channel) -> float:
        ends = [end for end in (channel.position, channel.minus) if end is not None]
        return 0.0 if channel.kind == "eog" else min(map(degrees_from_eyes, ends), default=math.nan)

    return np.array([distance(channel) for channel in channels])


def ocular_leads(channels: Sequence[Channel]) -> NDArray[Any]:
    """Return ``(leads, channels)`` weights: each EOG channel, a vertical and a horizontal lead.

    A lead is left out if the montage has no channel for it.
    """
    distances = eye_distances(channels)
    leads = [np.arange(len(channels)) == index for index in np.flatnonzero(distances == 0)]
    frontal = (distances > 0) & (distances <= _FURTHEST_USEFUL)
    if frontal.any():
        nearest = frontal & (distances <= distances[frontal].min() + _SAME_ROW)
        leads.append(nearest * np.array([_polarity(c) for c in channels]) / nearest.sum())
        sideways = frontal * np.array([_sideways(channel) for channel in channels])
        if min(sideways.max(), -sideways.min()) > _LEAST_SIDEWAYS:
            # Furthest to the side for its distance from the eye, which F7 and F8 are.
            merit = sideways / np.where(frontal, distances + 60, 1)
            horizontal = np.zeros(len(channels))
            for index, sign in ((merit.argmax(), 1), (merit.argmin(), -1)):
                horizontal[index] = sign * _polarity(channels[index])
            leads.append(horizontal)
    return np.array(leads, float).reshape(-1, len(channels))


def _polarity(channel: Channel) -> float:
    """Return -1 for a bipolar pair whose second electrode is the one nearer the eyes."""
    if channel.position is None or channel.minus is None:
        return 1.0
    return -1.0 if degrees_from_eyes(channel.minus) < degrees_from_eyes(channel.position) else 1.0


def _sideways(channel: Channel) -> float:
    nearer = channel.position if _polarity(channel) > 0 else channel.minus
    return 0.0 if nearer is None else nearer[0]
