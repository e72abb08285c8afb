"""The good channels from which others are interpolated."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.assessment import Assessment
from gpuclean.assessment.survey import EEG_BAND, covariance
from gpuclean.backends.containers import Array
from gpuclean.dsp.kriging import interpolate, kriging_weights
from gpuclean.io.recording import Rows, blanked
from gpuclean.montage.channels import Channel
from gpuclean.montage.scalp import Position, direction
from gpuclean.steps.signal import Signal

#: The share of the channels past which interpolation would be invention.
MOST_INTERPOLATED = 0.3
_FEWEST_DONORS = 4
_FURTHEST_DONOR = 1.1  # On the unit sphere, which is about 67 degrees.


class Interpolation(NamedTuple):
    """How some channels are made from others.

    Attributes
    ----------
    donors : list of int
        Rows of the stream.
    weights : ndarray, shape (targets, donors)
    levels : ndarray, shape (donors,)
        The donors' usual values, as they were recorded.
    """

    donors: list[int]
    weights: NDArray[Any]
    levels: NDArray[Any]

    def level(self, source: Signal) -> float:
        """Return the value about which the interpolated channels lie."""
        return float(np.median(self.levels)) if source.has_offsets else 0.0

    def of(
        self,
        source: Signal,
        signals: Array,
        items: Rows,
        start: int,
        picks: list[int] | None = None,
    ) -> Array:
        """Return ``(items, targets, samples)``, given the same of the source's picks or these.

        A donor is left out wherever a mark names it alone.
        """
        stream = source.group.stream
        picks = picks or source.group.picks
        rows = stream.rows_of(items, picks).ravel()
        if marked := stream.ignored_parts_by_row(rows, start, start + signals.shape[-1]):
            signals = blanked(signals.reshape(len(rows), -1), marked).reshape(signals.shape)
        is_donor = np.equal.outer(self.donors, picks)
        levels = self.levels @ is_donor if source.has_offsets else np.zeros(is_donor.shape[1])
        weights = self.weights @ is_donor
        backend = source.backend
        return backend.apply(partial(interpolate, backend, weights=weights, levels=levels), signals)


def _midway(channels: Sequence[Channel]) -> Channel:
    def mean(electrodes: list[Position | None]) -> Position | None:
        if not all(electrodes):
            return None
        x, y, z = np.mean(np.array(electrodes), axis=0).tolist()
        return direction((x, y, z))

    position = mean([channel.position for channel in channels])
    return replace(channels[0], position=position, minus=mean([each.minus for each in channels]))


class Donors:
    """A group's good channels that have positions, without the `excluded` rows.

    `channels` describe all the rows of the group's stream. Bridged channels still hold a sound
    signal, so each bridge gives one donor, which lies midway between its electrodes.
    """

    def __init__(
        self, assessment: Assessment, excluded: Collection[int], channels: Sequence[Channel]
    ) -> None:
        picks = assessment.group.picks
        unfit = {*excluded, *assessment.bad_rows, *(picks[n] for n in assessment.references)}
        donors = {row: channels[row] for row in picks if row not in unfit}
        for bridge in {bad.bridge for bad in assessment.bad_rows.values() if bad.bridge}:
            donors[picks[bridge[0]]] = _midway([channels[picks[place]] for place in bridge])
        self._assessment = assessment
        self._rows = sorted(row for row, channel in donors.items() if channel.position)
        self._channels = [donors[row] for row in self._rows]

    def distance(self, target: Channel) -> float:
        """Return how far the nearest donor's electrode is, on the unit sphere."""
        electrodes = [
            electrode
            for channel in self._channels
            for electrode in (channel.position, channel.minus)
            if electrode
        ]
        return float(np.linalg.norm(np.array(electrodes) - target.position, axis=1).min())

    def obstacle(self, target: Channel) -> str:
        """Return why a channel cannot be interpolated, or "" if it can."""
        if target.position is None:
            return "no position is known; give standard labels or a montage"
        if len(self._rows) < _FEWEST_DONORS:
            return (
                f"that needs {_FEWEST_DONORS} good channels with positions, not {len(self._rows)}"
            )
        if target.minus is None and all(donor.minus for donor in self._channels):
            return "the other channels are bipolar"
        return "" if self.distance(target) < _FURTHEST_DONOR else "no good channel is near"

    def interpolation(self, targets: Sequence[Channel]) -> Interpolation:
        """Return how to make channels that have no `obstacle`."""
        survey = self._assessment.survey
        places = np.searchsorted(self._assessment.group.picks, self._rows)
        donor_covariance = covariance(survey.band(*EEG_BAND, places))
        weights = kriging_weights(self._channels, targets, donor_covariance)
        return Interpolation(self._rows, weights, survey.levels[places])
