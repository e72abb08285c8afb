"""Finds the channels that are bad for much of a recording, each with its reason.

Brain rhythms, blinks and the reference all reach several channels. What a faulty electrode adds is
its own, so each channel is judged by what the others do not explain of it.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from gpuclean.assessment.survey import Survey, left_out, near_eyes, usual
from gpuclean.io.groups import Group

_SLOW = (1.0, 8.0)  # Hertz.
_FAST = (8.0, 25.0)  # Hertz.
_MOST_ABSENT = 0.1  # The share of the time for which a good channel may be flat or missing.
_FEWEST_TO_COMPARE = 4
_FEWEST_EXCERPTS = 3
# These limits are amplitudes, over that of the median channel.
_SILENT = 0.02
_LARGE = 0.8
_SWINGS = 5.0
_NOISE = 4.5
_UNRELATED = 1.6


class Fault(Enum):
    """The ways in which a channel can be bad."""

    MARKED = auto()
    FLAT = auto()
    MISSING = auto()
    NEARLY_FLAT = auto()
    UNRELATED = auto()
    SLOW_SWINGS = auto()
    NOISE = auto()


class BadChannel(NamedTuple):
    """A channel's fault, and the same in words."""

    fault: Fault
    reason: str


def _absent(survey: Survey) -> dict[int, BadChannel]:
    """Return the channels that are often flat or missing while most others are not."""
    absent = np.maximum(survey.flat, survey.missing)
    working = np.median(absent, axis=1) <= 0.5 if absent.shape[1] > 2 else absent.min(axis=1) == 0
    found = {}
    for fault, shares in ((Fault.FLAT, survey.flat), (Fault.MISSING, survey.missing)):
        always = shares.mean(axis=0)
        often = (working @ shares) / max(1, working.sum())
        for row in np.flatnonzero((often > _MOST_ABSENT) | (always > 0.9)).tolist():
            share = max(always[row], often[row])
            reason = fault.name.lower()
            if share <= 0.99:
                reason += f" for {share:.0%} of the time"
            found[row] = BadChannel(fault, reason)
    return found


def bad_channels(survey: Survey, group: Group) -> dict[int, BadChannel]:
    """Return why each bad channel is bad, by its place among the group's picks."""
    found = _absent(survey)
    rows = np.flatnonzero(survey.live.sum(axis=0) >= _FEWEST_EXCERPTS)
    rows = rows[~np.isin(rows, list(found))]
    bands = [survey.band(*band, rows) for band in (_SLOW, _FAST)]
    if not group.channels or len(rows) < _FEWEST_TO_COMPARE or not all(b.size for b in bands):
        return found

    # Blinks may fill most excerpts, and a lone frontal channel has no other to explain them.
    live = survey.live[:, rows]
    shares = (np.where(near_eyes(group)[rows], 0.25, 0.6), 0.6)
    own, whole = np.sqrt(
        [
            [usual(np.vecdot(p, p), live, share) + 1e-30 for p in (left_out(parts) @ parts, parts)]
            for parts, share in zip(bands, shares, strict=True)
        ]
    ).swapaxes(0, 1)
    slow, fast = own / np.median(own, axis=1, keepdims=True)
    sizes = whole / np.median(whole, axis=1, keepdims=True)
    unexplained = (own / whole).prod(axis=0)
    size = np.sqrt(sizes.prod(axis=0))
    # A channel beside the reference is small, and so the others explain little of it.
    unrelated = (unexplained > max(0.7, 2 * np.median(unexplained))) & (size > 0.55)
    # On a dense cap so little is unexplained that many times as much may still be harmless.
    large = own > _LARGE * np.median(whole, axis=1, keepdims=True)
    for n, row in enumerate(rows.tolist()):
        if size[n] < _SILENT:
            found[row] = BadChannel(Fault.NEARLY_FLAT, "nearly flat")
        elif unrelated[n] and slow[n] * fast[n] > _UNRELATED**2 and size[n] < 2:
            found[row] = BadChannel(Fault.UNRELATED, "unrelated to the other channels")
        elif large[0, n] and slow[n] > max(_SWINGS, fast[n]):
            reason = f"slow swings of its own, {slow[n]:.0f} times the usual"
            found[row] = BadChannel(Fault.SLOW_SWINGS, reason)
        elif (large[1, n] and fast[n] > _NOISE) or (unrelated[n] and size[n] >= 2):
            reason = f"noise of its own, {fast[n]:.0f} times the usual"
            found[row] = BadChannel(Fault.NOISE, reason)
    return dict(sorted(found.items()))
