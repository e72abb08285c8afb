"""Decides which channels are interpolated and from which, and says why any is not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.assessment import Assessment
from gpuclean.assessment.survey import EEG_BAND, covariance
from gpuclean.dsp.kriging import kriging_weights
from gpuclean.findings.finding import Finding
from gpuclean.montage.channels import Channel, find

#: Of the channels. Past it, interpolation would be invention.
MOST_BAD = 0.3
_FEWEST_DONORS, _FURTHEST_DONOR = (
    4,
    1.1,
)  # The latter on the unit sphere, which is about 67 degrees.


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

    def over(self, rows: Sequence[int]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the weights and levels for these sorted rows, with zeros for all but donors."""
        spread = np.equal.outer(self.donors, rows)
        return self.weights @ spread, self.levels @ spread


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


class Donors:
    """A group's good channels that have positions, without the `excluded` rows.

    `channels` describe all of its stream's rows.
    """

    def __init__(
        self, assessment: Assessment, excluded: Sequence[int], channels: Sequence[Channel]
    ) -> None:
        self._assessment, unfit = assessment, {*excluded, *assessment.bad_rows}
        self._rows = [r for r in assessment.group.picks if channels[r].position and r not in unfit]
        self._channels = [channels[row] for row in self._rows]

    def distance(self, target: Channel) -> float:
        """Return how far the nearest electrode is, on the unit sphere."""
        ends = np.array([end for c in self._channels for end in (c.position, c.minus) if end])
        return float(np.linalg.norm(ends - target.position, axis=1).min())

    def obstacle(self, target: Channel) -> str:
        """Return why a channel cannot be interpolated, or "" if it can."""
        if target.position is None:
            return "no position is known; give standard labels or a montage"
        if (count := len(self._rows)) < _FEWEST_DONORS:
            return f"that needs {_FEWEST_DONORS} good channels with positions, not {count}"
        if target.minus is None and all(donor.minus for donor in self._channels):
            return "the other channels are bipolar"
        return "" if self.distance(target) < _FURTHEST_DONOR else "no good channel is near"

    def interpolation(self, targets: Sequence[Channel]) -> Interpolation:
        """Return how to make channels that have no `obstacle`."""
        survey, places = (
            self._assessment.survey,
            np.searchsorted(self._assessment.group.picks, self._rows),
        )
        weights = kriging_weights(
            self._channels, targets, covariance(survey.band(*EEG_BAND, places))
        )
        return Interpolation(self._rows, weights, survey.levels[places])


def plan_repair(assessment: Assessment, named: set[Channel] | None) -> Repair:
    """Return the repair of the `named` channels, or with None of all that are bad."""
    _, channels, picks = assessment.group
    if not channels:
        raise ValueError("repair needs the channels' names, to know where they lie")
    own = [row for row, channel in enumerate(channels) if channel.head == channels[picks[0]].head]
    bad = [*assessment.bad_rows] if named is None else [r for r in own if channels[r] in named]
    if not bad or assessment.is_empty:
        return Repair([], None, [])
    donors, count = Donors(assessment, bad, channels), len({*picks, *bad})
    causes = [donors.obstacle(channels[row]) for row in bad]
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
    made = donors.interpolation([channels[row] for row in targets]) if targets else None
    return Repair(targets, made, findings)
