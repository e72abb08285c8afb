"""Finds the channels that are bad for much of a recording, each with its reason."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.comparison import compared
from gpuclean.assessment.faults import BadChannel, Fault
from gpuclean.assessment.survey import EEG_BAND, Survey, covariance, near_eyes, usual
from gpuclean.dsp.kriging import kriging_weights
from gpuclean.io.groups import Group
from gpuclean.montage.channels import Channel, as_electrodes

_MOST_ABSENT = 0.1  # The share of the time for which a good channel may be flat or missing.
_MOST_RAILED = 0.2  # The share of its samples that may lie at its highest or its lowest value.
_FEWEST_TO_COMPARE = 4
_FEWEST_IN_A_CAP = 8
_FEWEST_EXCERPTS = 3
_ABOVE_BLINKS = (4.0, 25.0)  # Hertz.
_SILENT = 0.02  # An amplitude, over that of the median channel.
_FAINT = 0.25  # An amplitude, over the lower quartile of the channels'.
_BRIDGED = 0.1  # The difference of two channels, over the usual one between neighbours.
# What the other channels predict for a reference electrode, over their own median amplitude.
_AT_A_USUAL_REFERENCE = 0.55
_AT_ANY_REFERENCE = 0.35
_LEAST_GROWTH = 0.6  # The correlation of the channels' levels with their distance from it.
_LEAST_COMMON = (
    0.3  # The channels' mean has less of their amplitude only under an average reference.
)


def _absent(survey: Survey) -> dict[int, BadChannel]:
    """Return the channels that are often flat, missing or railed while most others are not."""
    found = {}
    for fault, shares, most in (
        (Fault.RAILED, survey.railed, _MOST_RAILED),
        (Fault.FLAT, survey.flat, _MOST_ABSENT),
        (Fault.MISSING, survey.missing, _MOST_ABSENT),
    ):
        shared = np.quantile(shares, 0.5, axis=1, keepdims=True, method="lower")
        always = shares.mean(axis=0)
        often = (shares - shared).clip(0).sum(axis=0) / max(1.0, (1 - shared).sum())
        for row in np.flatnonzero((often > most) | (always > 0.99)).tolist():
            share = max(always[row], often[row])
            reason = fault.name.lower()
            if share <= 0.99:
                reason += f" for {share:.0%} of the time"
            found[row] = BadChannel(fault, reason)
    return found


def _lies_at_the_reference(
    survey: Survey, channels: Sequence[Channel], row: int, witnesses: NDArray[np.intp]
) -> bool:
    """Return whether the other channels fade towards this one, as they do towards a reference."""
    channel = channels[row]
    placed = [other for other in witnesses.tolist() if channels[other].position and other != row]
    if channel.position is None or channel.minus or len(placed) < _FEWEST_IN_A_CAP - 1:
        return False
    found = covariance(survey.band(*_ABOVE_BLINKS, placed))
    power = np.median(np.diag(found))
    (weights,) = kriging_weights([channels[other] for other in placed], [channel], found)
    if found.mean() < _LEAST_COMMON**2 * power:
        return False
    predicted = np.sqrt(max(0.0, weights @ found @ weights / power))
    sideways, _, height = channel.position
    if abs(sideways) > 0.05 and height > 0:  # Neither the midline nor an ear.
        return bool(predicted < _AT_ANY_REFERENCE)
    # A reference with noise of its own lifts every channel, but the distant ones are still larger.
    nearness = np.array([channels[other].position for other in placed]) @ channel.position
    with np.errstate(invalid="ignore", divide="ignore"):
        growth = -np.corrcoef(nearness, np.log(np.diag(found)))[0, 1]
    return bool(predicted < _AT_A_USUAL_REFERENCE or growth > _LEAST_GROWTH)


def _sound_rows(survey: Survey, found: dict[int, BadChannel]) -> NDArray[np.intp]:
    rows = np.flatnonzero(survey.live.sum(axis=0) >= _FEWEST_EXCERPTS)
    return rows[~np.isin(rows, list(found))]


def stored_references(survey: Survey, group: Group) -> list[int]:
    """Return the places of the picks that are zero throughout because they are the reference."""
    if not group.channels:
        return []
    channels = as_electrodes([group.channels[row] for row in group.picks])
    zeros = np.flatnonzero((survey.flat == 1).all(axis=0) & (survey.levels == 0)).tolist()
    if any(channel.is_reference for channel in channels):
        return [row for row in zeros if channels[row].is_reference]
    if len(zeros) != 1:
        return []
    witnesses = _sound_rows(survey, _absent(survey))
    return [row for row in zeros if _lies_at_the_reference(survey, channels, row, witnesses)]


def _nearly_flat(
    survey: Survey, rows: NDArray[np.intp], channels: Sequence[Channel]
) -> dict[int, BadChannel]:
    parts = survey.band(*EEG_BAND, rows)
    sizes = np.sqrt(usual(np.vecdot(parts, parts), survey.live[:, rows]))
    found = rows[sizes < _SILENT * np.median(sizes)].tolist()
    if len(rows) >= _FEWEST_IN_A_CAP:
        faint = rows[sizes < _FAINT * np.quantile(sizes, 0.25)].tolist()
        found += [row for row in faint if not _lies_at_the_reference(survey, channels, row, rows)]
    return dict.fromkeys(found, BadChannel(Fault.NEARLY_FLAT, "nearly flat"))


def _bridged(
    survey: Survey, rows: NDArray[np.intp], channels: Sequence[Channel]
) -> dict[int, BadChannel]:
    """Return the channels that have the same signal as another, as when gel joins the two."""
    parts = survey.band(*EEG_BAND, rows).astype(float)
    products = covariance(parts - parts.mean(axis=1, keepdims=True))
    powers = np.diag(products)
    differences: NDArray[Any] = powers[:, None] + powers - 2 * products
    np.fill_diagonal(differences, np.inf)
    is_bridged = differences < _BRIDGED**2 * np.median(differences.min(axis=1))
    bridges = np.arange(len(rows))
    for first, second in np.argwhere(is_bridged):
        bridges[bridges == bridges[second]] = bridges[first]
    found = {}
    for place in np.flatnonzero(is_bridged.any(axis=1)):
        bridge = tuple(rows[bridges == bridges[place]].tolist())
        others = ", ".join(channels[row].name for row in bridge if row != rows[place])
        found[int(rows[place])] = BadChannel(Fault.BRIDGED, f"bridged to {others}", bridge)
    return found


def bad_channels(survey: Survey, group: Group, references: Sequence[int]) -> dict[int, BadChannel]:
    """Return why each bad channel is bad. Here channels are places among the group's picks."""
    found = {row: bad for row, bad in _absent(survey).items() if row not in references}
    rows = _sound_rows(survey, found)
    if not group.channels or len(rows) < _FEWEST_TO_COMPARE:
        return found
    channels = as_electrodes([group.channels[row] for row in group.picks])
    found |= _nearly_flat(survey, rows, channels)
    rows = _sound_rows(survey, found)
    if len(rows) >= _FEWEST_TO_COMPARE:
        found |= compared(survey, rows, [channels[row] for row in rows], near_eyes(group)[rows])
    rows = _sound_rows(survey, found)
    if len(rows) >= _FEWEST_IN_A_CAP:
        found |= _bridged(survey, rows, channels)
    return dict(sorted(found.items()))
