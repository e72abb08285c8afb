"""Interpolates bad channels from the good ones."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpuclean.backends.containers import Array, namespace
from gpuclean.dsp.filters import has_gaps
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording, Rows
from gpuclean.montage.channels import Channel, find
from gpuclean.steps.donors import MOST_INTERPOLATED, Donors
from gpuclean.steps.mixed import Mixed, Part
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step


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

    def _obstacles(self, run: Run) -> dict[int, str]:
        """Return, for each row to repair, why it cannot be, or "" if it can."""
        channels = run.group.channels or []
        if run.assessment.is_empty:
            return {}
        if self.names:
            named = self._named_channels(run.recording)
            bad = [row for row in run.group.rows_of_head if channels[row] in named]
        else:
            bad = list(run.assessment.bad_rows)
        count = len({*run.group.picks, *bad})
        if len(bad) > MOST_INTERPOLATED * count:
            cause = f"{len(bad)} of {count} channels are bad, which is over {MOST_INTERPOLATED:.0%}"
            return dict.fromkeys(bad, cause)
        if not bad:
            return {}
        donors = Donors(run.assessment, bad, channels)
        return {row: donors.obstacle(channels[row]) for row in bad}

    def withhold(self, run: Run) -> Collection[int]:
        return [row for row, obstacle in self._obstacles(run).items() if not obstacle]

    def apply(self, source: Signal, run: Run) -> Signal:
        obstacles = self._obstacles(run)
        return _Repaired(source, run, obstacles) if obstacles else source

    def stored(self) -> dict[str, Any]:
        return {"repair": self.names or True}

    def describe(self, changes: Changes | None) -> str:
        how = "interpolated from the other channels by kriging"
        if changes is not None:
            return f"These channels were {how}: {', '.join(changes.repaired.values()) or 'none'}."
        if self.names:
            return f"These channels were {how}: {', '.join(self.names)}."
        return (
            "Channels that were marked as bad, were flat, or were poorly explained by the others "
            f"were {how}, unless over {MOST_INTERPOLATED:.0%} of a recording's channels were bad."
        )


class _Repaired(Mixed):
    """Its repaired channels are picked and good. Those that could not be repaired are bad."""

    def __init__(self, source: Signal, run: Run, obstacles: Mapping[int, str]) -> None:
        stream = source.group.stream
        channels = list(source.group.channels or ())
        targets = [row for row, obstacle in obstacles.items() if not obstacle]
        repaired = {stream.indices[row]: channels[row].name for row in targets}
        changes = Changes(channels=list(repaired), repaired=repaired)
        super().__init__(source, source.group.picks, changes)
        self._recording = run.recording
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
        self.group = Group(stream, channels, sorted([*source.group.picks, *targets]))

    def mix(self, signals: Array, items: Rows, start: int) -> Iterator[Part]:
        yield self.source.group.picks, signals
        if self._interpolation is None:
            return
        made = self._interpolation.of(self.source, signals)
        # Where the donors are missing, the channel keeps its own samples.
        if has_gaps(self.backend, made):
            stream = self.group.stream
            rows = stream.rows_of(items, self._targets).ravel()
            recorded = self._recording.read_to_clean(stream, rows, start, start + made.shape[-1])
            xp = namespace(made)
            made = xp.where(xp.isnan(made), recorded.reshape(made.shape), made)
        yield self._targets, made

    def findings(self) -> list[Finding]:
        findings = super().findings()
        for obstacle, names in self._unrepaired.items():
            message = f"{', '.join(names)} could not be interpolated: {obstacle}"
            findings.append(Finding("not-repaired", message, tuple(names)))
        return findings
