"""Decides which channels are interpolated and from which, and says why any is not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.checks.findings import Finding
from gpuclean.montage.channels import Channel, find
from gpuclean.quality.assessment import Assessment
from gpuclean.quality.survey import covariance
from gpuclean.steps.interpolation import kriging_weights

#: Of the channels. Past it, interpolation would be invention.
MOST_BAD = 0.3
_FEWEST_DONORS, _FURTHEST_DONOR = (
    4,
    1.1,
)  # The latter on the unit sphere, which is about 67 degrees.
_BAND = 1.0, 25.0  # Hertz, in which the weights are to be best.


class Interpolation(NamedTuple):
    """Each target is ``weights @ (donors - levels) + offset``.

    Attributes
    ----------
    donors : list of int
        Rows of the stream.
    weights : ndarray, shape (targets, donors)
    levels : ndarray, shape (donors,)
        Their usual values. The offset is the median of these.
    """

    donors: list[int]
    weights: NDArray[Any]
    levels: NDArray[Any]


class Repair(NamedTuple):
    """The rows of a stream that are interpolated, and what is to be said of those that are not."""

    targets: list[int]
    interpolation: Interpolation | None
    findings: list[Finding]


def named_for_repair(names: Sequence[str], channels: Sequence[Channel] | None) -> set[Channel]:
    """Return the EEG channels with these names, or raise ValueError."""
    found = [
        channels[n]
        for name in names
        for n in find(name, channels, len(channels or ()), "repair")
        if channels
    ]
    if wrong := [channel.name for channel in found if channel.kind != "eeg"]:
        raise ValueError(f"repair has {wrong[0]!r}, which is not an EEG channel")
    return set(found)


def _donors(assessment: Assessment, bad: Sequence[int]) -> list[int]:
    _, channels, picks = assessment.group
    unfit = {*bad, *assessment.bad_rows}
    return [r for r in picks if channels and channels[r].position and r not in unfit]


def obstacles(assessment: Assessment, targets: Sequence[Channel], bad: Sequence[int]) -> list[str]:
    """Return why each target cannot be interpolated without the `bad` rows, or "" if it can."""
    channels: Any = assessment.group.channels
    donors = [channels[row] for row in _donors(assessment, bad)]
    ends = np.array([end for c in donors for end in (c.position, c.minus) if end])

    def obstacle(target: Channel) -> str:
        if target.position is None:
            return "no position is known; give standard labels or a montage"
        if len(donors) < _FEWEST_DONORS:
            return f"that needs {_FEWEST_DONORS} good channels with positions, not {len(donors)}"
        if target.minus is None and all(donor.minus for donor in donors):
            return "the other channels are bipolar"
        near = np.linalg.norm(ends - target.position, axis=1).min() < _FURTHEST_DONOR
        return "" if near else "no good channel is near"

    return list(map(obstacle, targets))


def interpolation(
    assessment: Assessment, targets: Sequence[Channel], bad: Sequence[int]
) -> Interpolation:
    """Return how to make the targets, which have no `obstacles`."""
    (_, channels, picks), survey, donors = (
        assessment.group,
        assessment.survey,
        _donors(assessment, bad),
    )
    places, placed = np.searchsorted(picks, donors), [(channels or ())[row] for row in donors]
    weights = kriging_weights(placed, targets, covariance(survey.band(*_BAND, places)))
    return Interpolation(donors, weights, survey.levels[places])


def plan_repair(assessment: Assessment, named: set[Channel] | None) -> Repair:
    """Return the repair of the `named` channels, or with None of all that are bad."""
    _, channels, picks = assessment.group
    if not channels:
        raise ValueError("repair needs the channels' names, to know where they lie")
    own = [row for row, channel in enumerate(channels) if channel.head == channels[picks[0]].head]
    bad = [*assessment.bad_rows] if named is None else [r for r in own if channels[r] in named]
    if not bad or assessment.is_empty:
        return Repair([], None, [])
    causes, count = obstacles(assessment, [channels[row] for row in bad], bad), len({*picks, *bad})
    if len(bad) > MOST_BAD * count:
        causes = [f"{len(bad)} of {count} channels are bad, which is over {MOST_BAD:.0%}"] * len(
            bad
        )
    findings = []
    for cause in filter(None, dict.fromkeys(causes)):
        names = tuple(channels[r].name for r, why in zip(bad, causes, strict=True) if why == cause)
        seen = f"{', '.join(names)} could not be interpolated: {cause}"
        findings.append(Finding("not-repaired", seen, names))
    targets = [row for row, cause in zip(bad, causes, strict=True) if not cause]
    made = interpolation(assessment, [channels[row] for row in targets], bad) if targets else None
    return Repair(targets, made, findings)
