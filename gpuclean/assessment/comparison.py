"""Finds the channels that hold too much of a signal of their own.

Brain rhythms, blinks and the reference all reach many channels. What a faulty electrode adds is
its own, so each channel is judged by what the others do not explain of it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.faults import BadChannel, Fault
from gpuclean.assessment.survey import Survey, covariance, left_out, precision_of, usual
from gpuclean.montage.channels import Channel

_SLOW = (1.0, 8.0)  # Hertz.
_FAST = (8.0, 25.0)  # Hertz.
_FEWEST_FOR_PARTNERS = 8  # Channels. With fewer, none can be spared as a witness.
_FEWEST_FOR_PART_TIME = 12  # Excerpts.
# These are quantiles over the excerpts. Blinks may fill most of those of a frontal channel.
_MOSTLY = 0.6
_BETWEEN_BLINKS = 0.25
_PART_TIME = 0.8
# These limits are amplitudes, over that of the median channel.
_LARGE = 0.8
_SWINGS = 5.0
_NOISE = 4.5
_UNRELATED = 1.6
_PART_TIME_FACTOR = 1.5  # A fault that is present for a part of the time must be so much larger.
_SHARED_NOISE = 2.5  # The amplitude of all channels, over that of what they do not share.


class _Powers(NamedTuple):
    """``(excerpts, channels)`` in one band.

    Attributes
    ----------
    whole : ndarray
    own : ndarray
        What the other channels do not explain.
    alone : ndarray
        What they do not explain without the channel's partners.
    """

    whole: NDArray[Any]
    own: NDArray[Any]
    alone: NDArray[Any]


def _partners(
    unshared: NDArray[Any], precision: NDArray[Any], channels: Sequence[Channel]
) -> NDArray[np.bool_]:
    """Return ``(channels, channels)``: those that must not vouch for each channel.

    A neighbour that shares a fault would clear it. So would the rest of a loop of bipolar pairs,
    which add up to zero. The partners are the channel that is most alike, the one that explains
    most, and any pair with the same electrode.
    """
    count = len(channels)
    partners = np.eye(count, dtype=bool)
    if count < _FEWEST_FOR_PARTNERS:
        return partners
    for matrix in (covariance(unshared), precision):
        likeness = abs(matrix) / np.sqrt(np.diag(matrix).clip(1e-30))
        np.fill_diagonal(likeness, 0)
        partners[np.arange(count), likeness.argmax(axis=1)] = True
    pairs = [(row, {each.position, each.minus}) for row, each in enumerate(channels) if each.minus]
    for row, electrodes in pairs:
        partners[row, [other for other, others in pairs if electrodes & others]] = True
    return partners


def _without_partners(precision: NDArray[Any], partners: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Return what `left_out` does, if no channel is explained by its partners."""
    weights = np.empty(precision.shape, np.float32)
    for row, is_partner in enumerate(partners):
        (rows,) = np.nonzero(is_partner)
        weights[row] = np.linalg.solve(precision[np.ix_(rows, rows)], rows == row) @ precision[rows]
    return weights


def _powers(parts: NDArray[Any], channels: Sequence[Channel]) -> _Powers:
    def power(values: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.vecdot(values, values) + 1e-30)

    ordered = np.sort(parts.transpose(0, 2, 1).copy())  # Far quicker than a median across rows.
    middle = ordered[..., (len(channels) - 1) // 2] + ordered[..., len(channels) // 2]
    unshared = parts - middle[:, None] / 2
    is_mostly_shared = np.median(power(parts)) > _SHARED_NOISE**2 * np.median(power(unshared))
    if is_mostly_shared and len(channels) >= _FEWEST_FOR_PARTNERS:
        parts = unshared
    precision = precision_of(parts)
    alone = _without_partners(precision, _partners(unshared, precision, channels))
    return _Powers(power(parts), power(left_out(precision) @ parts), power(alone @ parts))


def _excess(powers: _Powers, live: NDArray[np.bool_], share: Any) -> NDArray[Any]:
    """Return each channel's own amplitude over the median channel's, or 0 if it is harmless."""
    whole = np.sqrt(np.median(usual(powers.whole, live, _MOSTLY)))
    alone = np.sqrt(usual(powers.alone, live, share))
    # On a dense cap so little is unexplained that many times as much may still be harmless.
    return np.where(alone > _LARGE * whole, alone / np.median(alone), 0.0)


def _part_time_excess(powers: _Powers, live: NDArray[np.bool_]) -> NDArray[Any]:
    """Return what `_excess` does, in the excerpts in which a channel stands out most."""
    others = np.median(powers.alone, axis=1, keepdims=True)
    ratios = powers.alone / np.maximum(others, np.median(others))
    is_large = usual(powers.alone, live, _PART_TIME) > 4 * np.median(powers.whole[live])
    return np.where(is_large, np.sqrt(usual(ratios, live, _PART_TIME)), 0.0)


def _unrelated(
    bands: Sequence[_Powers], live: NDArray[np.bool_], shares: Sequence[Any]
) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Return which channels the others hardly explain, and each one's size over the median's."""
    own = np.sqrt([usual(b.own, live, share) for b, share in zip(bands, shares, strict=True)])
    whole = np.sqrt([usual(b.whole, live, share) for b, share in zip(bands, shares, strict=True)])
    unexplained = (own / whole).prod(axis=0)
    size = np.sqrt((whole / np.median(whole, axis=1, keepdims=True)).prod(axis=0))
    excess = np.sqrt((own / np.median(own, axis=1, keepdims=True)).prod(axis=0))
    is_unrelated = unexplained > max(0.7, 2 * np.median(unexplained))
    # A channel beside the reference is small, and so the others explain little of it.
    return is_unrelated & (size > 0.55) & ((excess > _UNRELATED) | (size >= 2)), size


def _is_bipolar(survey: Survey, rows: NDArray[np.intp], channels: Sequence[Channel]) -> bool:
    """Return whether the labels name pairs, or some channels but not all add up to zero."""
    if sum(channel.minus is not None for channel in channels) > len(channels) / 2:
        return True
    sizes, directions = np.linalg.eigh(covariance(survey.band(*_SLOW, rows)))
    in_loops = np.square(directions[:, sizes < 1e-3 * np.median(sizes)]).sum(axis=1) > 0.01
    return len(channels) / 2 < int(in_loops.sum()) < len(channels)


def compared(
    survey: Survey, rows: NDArray[np.intp], channels: Sequence[Channel], near_eyes: NDArray[Any]
) -> dict[int, BadChannel]:
    """Return which of the survey's `rows` are bad. The other arguments describe those rows."""
    parts = [survey.band(*band, rows) for band in (_SLOW, _FAST)]
    if not all(band.size for band in parts):
        return {}
    live = survey.live[:, rows]
    bands = [_powers(band, channels) for band in parts]
    shares = (np.where(near_eyes, _BETWEEN_BLINKS, _MOSTLY), _MOSTLY)
    slow, fast = (_excess(band, live, share) for band, share in zip(bands, shares, strict=True))
    is_unrelated, size = _unrelated(bands, live, shares)
    if _is_bipolar(survey, rows, channels):  # A pair outside the loops is unrelated by nature.
        is_unrelated[:] = False
    part_time = np.zeros(len(rows))
    if len(live) >= _FEWEST_FOR_PART_TIME and len(rows) >= _FEWEST_FOR_PARTNERS:
        slow_part, fast_part = (_part_time_excess(band, live) for band in bands)
        part_time = np.maximum(slow_part * ~near_eyes, fast_part)

    found = {}
    for place, row in enumerate(rows.tolist()):
        if is_unrelated[place] and size[place] < 2:
            found[row] = BadChannel(Fault.UNRELATED, "unrelated to the other channels")
        elif slow[place] > max(_SWINGS, fast[place]):
            reason = f"slow swings of its own, {slow[place]:.0f} times the usual"
            found[row] = BadChannel(Fault.SLOW_SWINGS, reason)
        elif fast[place] > _NOISE or is_unrelated[place]:
            reason = f"noise of its own, {max(fast[place], size[place]):.0f} times the usual"
            found[row] = BadChannel(Fault.NOISE, reason)
        elif part_time[place] > _PART_TIME_FACTOR * _SWINGS:
            reason = (
                f"noise of its own for part of the time, {part_time[place]:.0f} times the usual"
            )
            found[row] = BadChannel(Fault.NOISE, reason)
    return found
