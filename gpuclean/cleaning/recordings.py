"""The pipeline that every kind of recording goes through: read, estimate, subtract."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.checks.piece import Piece
from gpuclean.cleaning.engine import Engine
from gpuclean.io.groups import Group
from gpuclean.io.recording import Recording, Rows
from gpuclean.methods.base import Method
from gpuclean.preprocess import lowpass, lowpass_reach


@dataclass
class GroupRun:
    """One run of a method over a group of channels.

    Attributes
    ----------
    cutoff : float or None
        Of a low-pass filter that comes before cleaning, in hertz.
    muted : sequence of int
        Rows of the stream that are neither consulted nor changed.
    observers : list of callable
        Each is shown every `Piece`, on any thread if the recording is concurrent.
    """

    recording: Recording
    group: Group
    method: Method
    backend: Backend
    cutoff: float | None = None
    muted: Sequence[int] = ()
    observers: list[Callable[[Piece], None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        stream, channels, picks = self.group
        self.concurrent = self.recording.concurrent
        self.engine = Engine(
            self.method,
            self.backend,
            stream.sfreq,
            self.recording.precision,
            channels,
            len(stream.indices),
            picks,
        )

    def fit(self) -> Any:
        """Return the fit that the whole group gives, or None if the method makes none."""
        return self.engine.fit(self._read, self.group.stream.items, self.group.stream.stretches)

    def clean(self, fitted: Any = None) -> None:
        """Subtract the artifact from the recording's result, by what was `fitted`, if given."""
        self.engine.run(
            self._read, self.group.stream.items, self.group.stream.stretches, self, fitted
        )

    def _read(self, rows: Rows, start: int, stop: int) -> Array:
        values = self._filtered(rows, start, stop)
        ignored = self.group.stream.ignored_parts(rows, start, stop)
        if ignored or self.muted:  # Every method leaves NaN alone, and learns nothing from it.
            values = values * 1.0
            for part in ignored:
                values[part] = math.nan
            for row in np.flatnonzero(np.isin(rows % len(self.group.stream.indices), self.muted)):
                values[int(row)] = math.nan
        return values

    def _filtered(self, rows: Rows, start: int, stop: int) -> Array:
        stream, read = self.group.stream, self.recording.read_to_clean
        if self.cutoff is None:
            return read(stream, rows, start, stop)
        # With the filter's reach to each side, a part comes out as it would from the whole.
        first, last = next((a, b) for a, b in stream.stretches if a <= start < b)
        reach = lowpass_reach(stream.sfreq, self.cutoff)
        first, last = max(first, start - reach), min(last, stop + reach)
        wide = lowpass(read(stream, rows, first, last), stream.sfreq, self.cutoff)
        return wide[:, start - first : stop - first]

    def target(self, rows: Rows, start: int, stop: int) -> Array | None:
        """Return where cleaned samples may be written, if the method sees them as stored."""
        if self.cutoff or self.muted or self.group.stream.ignored_parts(rows, start, stop):
            return None
        return self.recording.target(self.group.stream, rows, start, stop)

    @np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
    def store(self, piece: Piece) -> None:
        """Take a finished piece."""
        for observe in self.observers:
            observe(piece)
        if (artifact := piece.artifact) is None:
            return
        if self.cutoff is not None:
            where = piece.rows, piece.start, piece.stop
            stopband = self.recording.read_to_clean(self.group.stream, *where)
            stopband = stopband - self._filtered(*where)
            artifact = artifact + namespace(artifact).nan_to_num(stopband)
        self.recording.subtract(self.group.stream, piece.rows, piece.start, artifact)
