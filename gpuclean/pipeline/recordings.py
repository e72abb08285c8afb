"""The pipeline that every kind of recording goes through: read, estimate, subtract."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpuclean.assessment.assessment import Assessment
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, empty, namespace
from gpuclean.findings.piece import Piece
from gpuclean.io.changes import Changes, Filtering
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording, Rows, Stream
from gpuclean.methods.base import Method
from gpuclean.pipeline.account import sentences
from gpuclean.pipeline.engine import Engine
from gpuclean.pipeline.finishing import Finisher
from gpuclean.pipeline.prefiltering import Prefilter
from gpuclean.pipeline.repairs import Repair, named_for_repair, plan_repair
from gpuclean.pipeline.tiles import Tile
from gpuclean.steps.settings import Steps


def read_unmarked(
    recording: Recording, stream: Stream, muted: Sequence[int], rows: Rows, start: int, stop: int
) -> Array:
    """Return samples that are NaN where they are marked as bad, and in the `muted` channels."""
    values, ignored = (
        recording.read_to_clean(stream, rows, start, stop),
        stream.ignored_parts(rows, start, stop),
    )
    if ignored or muted:  # Every step leaves NaN alone, and learns nothing from it.
        values = values * 1.0
        for part in ignored:
            values[part] = math.nan
        for row in np.flatnonzero(np.isin(rows % len(stream.indices), muted)):
            values[int(row)] = math.nan
    return values


def assessment_of(recording: Recording, group: Group) -> Assessment:
    """Return the assessment of a group as it was recorded. It reads nothing until it is asked."""
    return Assessment(partial(read_unmarked, recording, group.stream, ()), group)


class GroupRun:
    """One run of a method and of the other steps over a group of channels.

    Parameters
    ----------
    muted : sequence of int
        Rows of the stream that are neither consulted nor changed.

    Attributes
    ----------
    group : Group
        Without the channels that are to be repaired.
    observers : list of callable
        Each is shown every `Piece` of the method's work, on any thread if the recording is
        concurrent.
    """

    def __init__(
        self,
        recording: Recording,
        group: Group,
        method: Method,
        backend: Backend,
        steps: Steps,
        muted: Sequence[int] = (),
    ) -> None:
        self.recording, self.method, self.backend, self.steps = recording, method, backend, steps
        self.observers: list[Callable[[Piece], None]] = []
        self.concurrent, self._muted, (stream, channels, picks) = recording.concurrent, muted, group
        steps.check_rate(stream.sfreq)
        self.assessment, self.repair = assessment_of(recording, group), Repair([], None, [])
        if steps.repair:
            names = () if isinstance(steps.repair, bool) else steps.repair
            named = named_for_repair(names, recording.channels or None)
            self.repair = plan_repair(self.assessment, named or None)
        self.group = group._replace(picks=[row for row in picks if row not in self.repair.targets])
        self.engine = Engine(
            method,
            backend,
            stream.sfreq,
            recording.precision,
            channels,
            len(stream.indices),
            self.group.picks,
        )
        self._read: Any = partial(read_unmarked, recording, stream, muted)
        self._prefilter: Prefilter | None = None
        self._finisher: Finisher | None = None
        if steps.mains or steps.lowpass:
            self._prefilter = Prefilter(self._read, self.group, backend, steps)
            self._read = self._prefilter.read
        self._replaces = bool(
            self._prefilter or steps.highpass or self.repair.targets or recording.replaces
        )

    @property
    def mains(self) -> float | None:
        """The frequency whose hum was to be removed, or has been found so far."""
        if isinstance(self.steps.mains, float):
            return self.steps.mains
        return self._prefilter.mains if self._prefilter else None

    def fit(self) -> Any:
        """Return the fit that the whole group gives, or None if the method makes none."""
        return self.engine.fit(self._read, self.group.stream.items, self.group.stream.stretches)

    def clean(self, fitted: Any = None) -> None:
        """Put the result in the recording, by what was `fitted`, if given."""
        stream, made = self.group.stream, self.repair.interpolation
        if self.steps.highpass or made:
            self._finisher = Finisher(
                self.group, self.backend, self.steps.highpass, made, self._write
            )
        try:
            self.engine.run(self._read, stream.items, stream.stretches, self, fitted)
        finally:
            self._finisher = None  # It refers to this run, and a cycle would keep samples alive.

    def is_direct(self, rows: Rows, start: int, stop: int) -> bool:
        """Return whether these samples are read and written where they lie, with no copy."""
        stream = self.group.stream
        if self._replaces or self._muted or stream.ignored_parts(rows, start, stop):
            return False
        return self.recording.target(stream, rows, start, stop) is not None

    def target(self, rows: Rows, start: int, stop: int, like: Array) -> Array | None:
        """Return where cleaned samples may be written, in place of handing over their artifact."""
        if self._replaces:
            return empty((len(rows), stop - start), like)
        direct = self.is_direct(rows, start, stop)
        return self.recording.target(self.group.stream, rows, start, stop) if direct else None

    @np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
    def store(self, piece: Piece) -> None:
        """Take a piece of the method's work."""
        for observe in self.observers:
            observe(piece)
        if self._replaces:
            cleaned = piece.cleaned if piece.artifact is None else piece.signal - piece.artifact
            (self._finisher.add if self._finisher else self._replace)(
                piece.rows, piece.start, cleaned
            )
        elif piece.artifact is not None:
            self.recording.subtract(self.group.stream, piece.rows, piece.start, piece.artifact)

    def _write(self, tile: Tile, picked: Array, repaired: Array | None) -> None:
        firsts = np.array(tile.items)[:, None] * len(self.group.stream.indices)
        for rows, values in ((self.group.picks, picked), (self.repair.targets, repaired)):
            if values is not None:
                flat = values.reshape(-1, values.shape[-1])
                self._replace((firsts + rows).ravel(), tile.start, flat, values is repaired)

    def _replace(self, rows: Rows, start: int, values: Array, has_gaps: bool = False) -> None:
        stream, xp, stop = self.group.stream, namespace(values), start + values.shape[1]
        if has_gaps or stream.ignored_parts(rows, start, stop):
            values = xp.where(
                xp.isnan(values), self.recording.read(stream, rows, start, stop), values
            )
        self.recording.replace(stream, rows, start, values)


def changes_of(runs: Sequence[GroupRun]) -> Changes:
    """Return what some runs do to their recording, beside removing the eyes."""
    if not runs:
        return Changes()
    mains = next(filter(None, (run.mains for run in runs)), None)
    filtering = Filtering(runs[0].steps.highpass, runs[0].steps.lowpass, mains)
    repaired = [run.group.stream.indices[row] for run in runs for row in run.repair.targets]
    picked = [run.group.stream.indices[row] for run in runs for row in run.group.picks]
    names = [runs[0].recording.channels[index].name for index in repaired]
    account = " ".join(sentences(runs[0].method, runs[0].steps, names)) if runs[0].steps else ""
    return Changes(
        filtering, sorted(picked + repaired) if any(filtering) else (), repaired, account
    )
