"""Gives a corpus its channels: the ones it wants, in its order, and in microvolts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from gpuclean.assessment.faults import Fault
from gpuclean.backends import inputs
from gpuclean.backends.containers import Array, row_index
from gpuclean.dsp.kriging import exact_weights
from gpuclean.io import timeline
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import MICROVOLTS, NOT_RECORDED, FileRecording, Recording, Rows
from gpuclean.montage.channels import Channel, as_electrodes, bare
from gpuclean.montage.labels import interpret_all, stated_reference
from gpuclean.montage.scalp import locate
from gpuclean.steps.donors import MOST_INTERPOLATED, Donors, Interpolation
from gpuclean.steps.mixed import Mixed, Part
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step
from gpuclean.support.wording import listed

_NEAR = 0.35  # On the unit sphere, which is 20 degrees. A channel so near stands in well.
_PLAUSIBLE_MICROVOLTS = 0.1, 5000.0  # Of a usual channel from 1 to 25 Hz.


class _Wanted(NamedTuple):
    """A channel of the corpus. It is the source's `row`, or a sum of `terms`, or is interpolated.

    `terms` give a weight for each of some rows of the source.
    """

    channel: Channel
    row: int | None = None
    terms: Mapping[int, float] | None = None

    @property
    def is_interpolated(self) -> bool:
        return self.row is None and not self.terms


@dataclass(frozen=True)
class Cap(Step):
    """Keeps the channels with these `names`, or with None all the EEG channels.

    `unit` is that of files that state none.
    """

    options = ("channels", "unit")
    assesses = True
    names: tuple[str, ...] | None = None
    unit: str | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        if "channels" not in options:
            return None
        unit = options.get("unit")
        if unit is not None and str(unit).lower() not in MICROVOLTS:
            raise ValueError(f"unit must be V, mV, uV or nV, got {unit!r}")
        return cls(_checked_names(options["channels"]), unit and str(unit).lower())

    def _coverage(self, group: Group) -> tuple[int, int]:
        found = _matches(self.names, group, group.picks) if self.names and group.channels else []
        return len(found) - found.count(None), len(group.picks)

    def _microvolts(self, recording: Recording, group: Group) -> list[float]:
        """Return the microvolts in one unit of each picked channel."""
        fallback = MICROVOLTS[self.unit] if self.unit else None
        gains = []
        for row in group.picks:
            gain = cast(FileRecording, recording).microvolts(group.stream.indices[row]) or fallback
            if gain is None:
                raise ValueError(
                    "its unit is unknown, and a corpus is in microvolts; give it with --unit"
                )
            gains.append(gain)
        return gains

    def select(self, recording: Recording, groups: Sequence[Group]) -> Sequence[Group]:
        """Return the one group that has most of the wanted channels."""
        group = max(groups, key=self._coverage)
        if self.names and not group.channels:
            raise ValueError("its channels have no names to match; give them with --names")
        self._microvolts(recording, group)
        if len(groups) > 1:
            recording.notes.append(f"of its {len(groups)} heads or rates, one was packed")
        return [group]

    def apply(self, source: Signal, run: Run) -> Signal:
        group = source.group
        repaired = source.changes().repaired
        repaired_rows = [row for row in group.picks if group.stream.indices[row] in repaired]
        missing = {
            row for row, bad in run.assessment.bad_rows.items() if bad.fault is Fault.MISSING
        }
        usable = [row for row in group.picks if row not in missing or row in repaired_rows]
        wanted = [_Wanted(channel, row) for row, channel in _named(group) if row in usable]
        interpolation = None
        if group.channels:
            donors = Donors(run.assessment, repaired_rows, as_electrodes(group.channels))
            if self.names:
                wanted = _by_name(self.names, group, usable)
                _check_interpolation(wanted, donors)
            else:
                wanted = _own_channels(group, usable, donors, run.recording.notes)
            if absent := [each.channel for each in wanted if each.is_interpolated]:
                interpolation = donors.interpolation(absent)
        if not wanted:
            raise ValueError("every channel is missing for much of the time")
        gains = self._microvolts(run.recording, group)
        level = run.assessment.survey.amplitude() * float(np.median(gains))
        if level and not _PLAUSIBLE_MICROVOLTS[0] < level < _PLAUSIBLE_MICROVOLTS[1]:
            run.recording.notes.append(f"its EEG is about {level:.2g} µV, so its unit may be wrong")
        return _InCap(source, wanted, interpolation, gains)

    def stored(self) -> dict[str, Any]:
        return {"channels": self.names, "unit": self.unit}

    def describe(self, changes: Changes | None) -> str:
        if not self.names:
            return ""
        names = ", ".join(self.names)
        return f"These channels were kept, and interpolated where a few were absent: {names}."


def _checked_names(channels: Any) -> tuple[str, ...] | None:
    from gpuclean.simulate import MONTAGE_19

    if channels is None:
        return None
    if isinstance(channels, str) and channels != "10-20":
        raise ValueError(f"channels must be '10-20', a list of names or None, got {channels!r}")
    names = inputs.channel_names(MONTAGE_19 if isinstance(channels, str) else channels)
    meanings = {
        (channel.position, channel.minus, stated_reference(channel.name))
        if channel.position
        else channel.name
        for channel in interpret_all(names)
    }
    if not names or len(meanings) < len(names):
        raise ValueError(f"channels must name each channel once, got {', '.join(names)}")
    return tuple(names)


def _matches(wanted: Sequence[str], group: Group, rows: Sequence[int]) -> list[int | None]:
    """Return the first of the rows whose label means the same as each wanted one, if any does."""
    # A digitised position differs from head to head, and the position of a label does not.
    labels = as_electrodes(interpret_all(channel.name for channel in group.channels or ()))
    by_position = {(labels[row].position, labels[row].minus): row for row in reversed(rows)}
    by_name = {bare(labels[row].name): row for row in reversed(rows)}
    matches = []
    for channel in interpret_all(wanted):
        if channel.position:
            matches.append(by_position.get((channel.position, channel.minus)))
        else:
            matches.append(by_name.get(bare(channel.name)))
    return matches


def _named(group: Group) -> list[tuple[int, Channel]]:
    indices = group.stream.indices
    return list(enumerate(group.channels or (Channel(f"row {index}") for index in indices)))


def _as_pair(channel: Channel) -> Channel:
    """Return a channel whose second electrode is any that its label states, even an ear."""
    return replace(channel, minus=locate(stated_reference(channel.name)))


def _terms(wanted: Channel, group: Group, rows: Sequence[int]) -> dict[int, float] | None:
    """Return the rows that add up to a pair exactly, if some do, with their weights."""
    recorded = list(map(_as_pair, interpret_all(each.name for each in group.channels or ())))
    placed = [row for row in rows if recorded[row].position]
    weights = exact_weights([recorded[row] for row in placed], _as_pair(wanted)) if placed else None
    if weights is None:
        return None
    return {row: weight for row, weight in zip(placed, weights.tolist(), strict=True) if weight}


def _by_name(names: Sequence[str], group: Group, rows: Sequence[int]) -> list[_Wanted]:
    recorded = group.channels or []
    wanted = []
    for channel, row in zip(interpret_all(names), _matches(names, group, rows), strict=True):
        is_same = row is not None and stated_reference(channel.name) in (
            "",
            stated_reference(recorded[row].name),
        )
        if not is_same and channel.position and (terms := _terms(channel, group, rows)):
            wanted.append(_Wanted(channel, terms=terms))
        elif row is None:
            wanted.append(_Wanted(channel))
        else:
            wanted.append(_Wanted(replace(recorded[row], name=channel.name), row))
    return wanted


def _own_channels(
    group: Group, usable: Sequence[int], donors: Donors, notes: list[str]
) -> list[_Wanted]:
    """Return the picks, and the EEG channels that were left out as bad if they can be made."""
    channels = as_electrodes(group.channels or [])
    own = [
        row
        for row in group.rows_of_head
        if row in group.picks or (channels[row].bad and channels[row].kind == "eeg")
    ]
    is_invention = len(own) - len(usable) > MOST_INTERPOLATED * len(own)
    wanted = []
    for row in own:
        obstacle = "" if row in usable else donors.obstacle(channels[row])
        if row not in usable and (obstacle or is_invention):
            cause = obstacle or "too many are bad"
            notes.append(f"{channels[row].name} is left out, as it cannot be interpolated: {cause}")
        else:
            channel = replace(channels[row], bad=channels[row].bad and row in usable)
            wanted.append(_Wanted(channel, row if row in usable else None))
    return wanted


def _check_interpolation(wanted: Sequence[_Wanted], donors: Donors) -> None:
    """Raise ValueError unless the channels that the recording lacks can be interpolated."""
    absent = [each.channel for each in wanted if each.is_interpolated]
    names = listed([channel.name for channel in absent], 8)
    for channel in absent:
        if obstacle := donors.obstacle(channel):
            raise ValueError(f"it has no good {names}, which cannot be interpolated: {obstacle}")
    far_from_donors = sum(donors.distance(channel) > _NEAR for channel in absent)
    if far_from_donors > MOST_INTERPOLATED * len(wanted):
        raise ValueError(
            f"it lacks {len(absent)} of the {len(wanted)} channels ({names}), and interpolating "
            f"over {MOST_INTERPOLATED:.0%} would be invention"
        )


class _InCap(Mixed):
    """Its picks are the corpus's channels. The source's follow, since one may be a reference."""

    def __init__(
        self,
        source: Signal,
        wanted: list[_Wanted],
        interpolation: Interpolation | None,
        gains: list[float],
    ) -> None:
        picks = source.group.picks
        super().__init__(source, picks)
        self.microvolts = 1.0
        self._interpolation = interpolation
        self._gains = np.array(gains)[:, None]
        self._absent = [place for place, each in enumerate(wanted) if each.is_interpolated]
        self._present = [place for place, each in enumerate(wanted) if each.row is not None]
        self._sums = {place: each.terms for place, each in enumerate(wanted) if each.terms}
        present_rows = [each.row for each in wanted if each.row is not None]
        self._places_in_source = np.searchsorted(picks, present_rows)
        self._source_channels = list(range(len(wanted), len(wanted) + len(picks)))

        stream = source.group.stream
        # A sum counts as the first of its terms, whose faults it shares.
        rows = [min(each.terms) if each.terms else each.row for each in wanted]
        indices = [NOT_RECORDED if row is None else stream.indices[row] for row in (*rows, *picks)]
        channels = [each.channel for each in wanted]
        channels += [channel for row, channel in _named(source.group) if row in picks]
        # A mark on any channel that the corpus rests on makes the whole window bad.
        marked = [*stream.ignored]
        summed = [row for terms in self._sums.values() for row in terms]
        for row in present_rows + summed + (interpolation.donors if interpolation else []):
            marked += stream.ignored_by_row.get(row, ())
        stream = replace(
            stream, indices=indices, ignored=timeline.merged(marked), ignored_by_row={}
        )
        channels = [replace(channel, head=0) for channel in channels]
        self.group = Group(stream, channels, list(range(len(wanted))))

    @property
    def cleaned_rows(self) -> list[int]:
        return self.group.picks + self._source_channels

    def mix(self, signals: Array, items: Rows, start: int) -> Iterator[Part]:
        microvolts = signals
        if (self._gains != 1).any():
            microvolts = signals * self._gains.astype(signals.dtype)
        if self._present:
            yield self._present, microvolts[:, row_index(self._places_in_source, signals)]
        for place, terms in self._sums.items():
            places = np.searchsorted(self.source.group.picks, list(terms))
            weights = np.array([list(terms.values())], signals.dtype)
            yield [place], weights @ microvolts[:, places]
        if self._interpolation is not None:
            # The donors have one unit, or their covariance would have had no meaning.
            gain = float(np.median(self._gains))
            yield self._absent, gain * self._interpolation.of(self.source, signals, items, start)
        yield self._source_channels, microvolts
