"""Interpolates bad channels from the good ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gpuclean.backends.containers import Array, namespace, row_index
from gpuclean.dsp.filters import has_gaps
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording, Rows
from gpuclean.montage.channels import Channel, find
from gpuclean.steps.donors import MOST_INTERPOLATED, Donors, Interpolation
from gpuclean.steps.filtered import row_groups
from gpuclean.steps.mixed import Mixed, Part
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step


class _Plan(NamedTuple):
    """For each row to repair, why it cannot be, or "". The `bridged` rows also serve as donors."""

    obstacles: dict[int, str]
    bridged: set[int]


@dataclass(frozen=True)
class Repair(Step):
    """Interpolates the channels with these `names`, or with none all those that are bad."""

    options = ("repair",)
    assesses = True
    names: tuple[str, ...] = ()

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        value = options.get("repair")
        if value is None or isinstance(value, bool | np.bool_):
            return cls() if value else None
        listed = list(value) if isinstance(value, set | dict) else value
        names = np.atleast_1d(np.asarray(listed, object))
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"repair must be True, False or a list of channel names, got {value!r}")
        return cls(tuple(map(str, names))) if len(names) else None

    def _named_channels(self, recording: Recording) -> set[Channel]:
        channels = recording.channels
        named = [
            channels[index]
            for name in self.names
            for index in find(name, channels or None, len(channels), "repair")
        ]
        for channel in named:
            if channel.kind != "eeg":
                raise ValueError(f"repair has {channel.name!r}, which is not an EEG channel")
        return set(named)

    def select(self, recording: Recording, groups: Sequence[Group]) -> Sequence[Group]:
        self._named_channels(recording)
        if not all(group.channels for group in groups):
            raise ValueError("repair needs the channels' names, to know where they lie")
        return groups

    def _plan(self, run: Run) -> _Plan:
        channels = run.group.channels or []
        assessment = run.assessment
        if assessment.is_empty:
            return _Plan({}, set())
        bad = list(assessment.bad_rows)
        if self.names:
            named = self._named_channels(run.recording)
            bad = [row for row in run.group.rows_of_head if channels[row] in named]
        bridged = {row for row, found in assessment.bad_rows.items() if found.bridge}
        lost = len(set(bad) - bridged)
        count = len({*run.group.picks, *bad})
        if lost > MOST_INTERPOLATED * count:
            cause = f"{lost} of {count} channels are bad, which is over {MOST_INTERPOLATED:.0%}"
            return _Plan(dict.fromkeys(bad, cause), bridged)
        if not bad:
            return _Plan({}, bridged)
        donors = Donors(assessment, bad, channels)
        return _Plan({row: donors.obstacle(channels[row]) for row in bad}, bridged)

    def withhold(self, run: Run) -> Collection[int]:
        plan = self._plan(run)
        return {row for row, obstacle in plan.obstacles.items() if not obstacle} - plan.bridged

    def apply(self, source: Signal, run: Run) -> Signal:
        obstacles = self._plan(run).obstacles
        return _Repaired(source, run, obstacles) if obstacles else source

    def stored(self) -> dict[str, Any]:
        return {"repair": self.names or True}

    def describe(self, changes: Changes | None) -> str:
        how = "interpolated from the other channels by kriging"
        if changes is None:
            chosen = ", ".join(self.names) or "flat, noisy, bridged or already listed as bad"
            return f"Where enough good channels had positions, these were {how}: {chosen}."
        told = f"These channels were {how}: {', '.join(changes.repaired.values()) or 'none'}."
        if changes.unrepaired:
            told += f" These could not be interpolated: {', '.join(changes.unrepaired.values())}."
        return told


class _Repaired(Mixed):
    """Its repaired channels are picked and good. Those that could not be repaired are bad."""

    def __init__(self, source: Signal, run: Run, obstacles: Mapping[int, str]) -> None:
        stream = source.group.stream
        channels = list(source.group.channels or ())
        targets = [row for row, obstacle in obstacles.items() if not obstacle]
        repaired = {stream.indices[row]: channels[row].name for row in targets}
        left = {stream.indices[row]: channels[row].name for row in obstacles if row not in targets}
        changes = Changes(channels=list(repaired), repaired=repaired, unrepaired=left)
        super().__init__(source, source.group.picks, changes)
        self._targets = targets
        self._interpolation = None
        if targets:
            donors = Donors(run.assessment, obstacles, channels)
            self._interpolation = donors.interpolation([channels[row] for row in targets])
        self._unrepaired: dict[str, list[str]] = {}
        for row, obstacle in obstacles.items():
            channels[row] = replace(channels[row], bad=bool(obstacle))
            if obstacle:
                self._unrepaired.setdefault(obstacle, []).append(channels[row].name)
        self.group = Group(stream, channels, sorted({*source.group.picks, *targets}))

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        """Put the source's rows straight in the result, if that is one item in NumPy."""
        stream = self.group.stream
        items = np.unique(rows // len(stream.indices))
        inputs = stream.rows_of(items, self.source.group.picks).ravel()
        is_whole = np.array_equal(rows, stream.rows_of(items, self.group.picks).ravel())
        if len(items) > 1 or not is_whole or not isinstance(out, np.ndarray):
            super().fill(rows, start, stop, out)
            return
        read = self.source.by_rows(inputs, start, stop)
        places = np.searchsorted(rows, inputs)
        for group in row_groups(self.backend, len(inputs), stop - start):
            out[row_index(places[group], out)] = read(group)
        if self._interpolation is not None:
            targets = np.searchsorted(self.group.picks, self._targets)
            out[targets[~np.isin(targets, places)]] = 0
            made = self._made(self._interpolation, self.group.picks, out[None], items, start)
            out[targets] = made[0]

    def mix(self, signals: Array, items: Rows, start: int) -> Iterator[Part]:
        picks = self.source.group.picks
        kept = np.flatnonzero(~np.isin(picks, self._targets))
        yield [picks[place] for place in kept], signals[:, row_index(kept, signals)]
        if self._interpolation is not None:
            yield self._targets, self._made(self._interpolation, picks, signals, items, start)

    def _made(
        self,
        interpolation: Interpolation,
        picks: list[int],
        signals: Array,
        items: Rows,
        start: int,
    ) -> Array:
        """Return the targets, given the ``(items, picks, samples)`` that hold their donors."""
        stream = self.group.stream
        stop = start + signals.shape[-1]
        made = interpolation.of(self.source, signals, items, start, picks)
        if has_gaps(self.backend, made):
            # The donors' gaps do not spread. The channel's own samples might have any offset.
            rows = stream.rows_of(items, self._targets).ravel()
            recorded = self.read_recorded(rows, start, stop).reshape(made.shape)
            xp = namespace(made)
            is_filled = xp.isnan(made) & xp.isfinite(recorded)
            made = xp.where(is_filled, interpolation.level(self.source), made)
        return made

    def findings(self) -> list[Finding]:
        findings = super().findings()
        for obstacle, names in self._unrepaired.items():
            message = f"{', '.join(names)} could not be interpolated: {obstacle}"
            findings.append(Finding("not-repaired", message, tuple(names)))
        return findings
