"""The one road for every kind of recording: choose its channels, estimate, subtract."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.cleaning.engine import Engine
from gpuclean.cleaning.pieces import Piece
from gpuclean.io.recording import Recording, Rows, Stream
from gpuclean.methods.base import Method
from gpuclean.montage.channels import Channel, pick
from gpuclean.preprocess import lowpass, lowpass_reach


class NoEEGError(ValueError):
    """A sound recording with nothing to clean."""


class Group(NamedTuple):
    """The rows `picks` of a stream, which come from one head if they have `channels`."""

    stream: Stream
    channels: list[Channel] | None
    picks: list[int]

    @property
    def names(self) -> list[str]:
        """The picked channels' labels."""
        return [self.channels[row].name if self.channels else f"row {row}" for row in self.picks]


def choose(recording: Recording, picks: Any) -> list[Group]:
    """Return what is to be cleaned. `picks` is as for `gpuclean.clean`."""
    channels = recording.channels or None
    count = len(channels or recording.streams[0].indices)
    picked, groups = set(pick(picks, channels, count)), []
    for stream in recording.streams:
        rows = [row for row, index in enumerate(stream.indices) if index in picked]
        own = (
            [channels[index] for index in stream.indices] if channels and recording.named else None
        )
        for head in sorted({own[row].head if own else 0 for row in rows}):
            groups.append(Group(stream, own, [r for r in rows if not own or own[r].head == head]))
    if channels and not groups:
        shown = ", ".join(channel.name for channel in channels[:8]) + ", ..." * (count > 8)
        raise NoEEGError(f"no good EEG channel to clean among {shown}; choose some with picks")
    return groups


@dataclass
class Passage:
    """One group on its way through a method.

    Attributes
    ----------
    cutoff : float or None
        Of a low-pass filter that comes before cleaning, in hertz.
    muted : sequence of int
        Rows of the stream that are neither consulted nor changed.
    watchers : list of callable
        Each is shown every `Piece`, on any thread if the recording is concurrent.
    """

    recording: Recording
    group: Group
    method: Method
    backend: Backend
    cutoff: float | None = None
    muted: Sequence[int] = ()
    watchers: list[Callable[[Piece], None]] = field(default_factory=list)

    def __post_init__(self) -> None:
        stream, channels, picks = self.group
        self.concurrent = self.recording.concurrent
        self.engine = Engine(
            self.method,
            self.backend,
            stream.sfreq,
            self.recording.precision,
            self._read,
            channels,
            len(stream.indices),
            picks,
        )

    def fit(self) -> Any:
        """Return the model that the whole group gives, or None if the method learns none."""
        return self.engine.fit(self.group.stream.items, self.group.stream.stretches)

    def clean(self, fitted: Any = None) -> None:
        """Subtract the artifact from the recording's result, by a `fitted` model if given."""
        self.engine.run(self.group.stream.items, self.group.stream.stretches, self, fitted)

    def _ignored(self, start: int, stop: int) -> list[slice]:
        spans = self.group.stream.ignored
        first = bisect.bisect_right(spans, start, key=lambda span: span[1])
        last = bisect.bisect_left(spans, stop, key=lambda span: span[0])
        return [slice(max(a, start) - start, b - start) for a, b in spans[first:last]]

    def _read(self, rows: Rows, start: int, stop: int) -> Array:
        values = self._filtered(rows, start, stop)
        ignored = self._ignored(start, stop)
        if ignored or self.muted:  # Every method leaves NaN alone, and learns nothing from it.
            values = values * 1.0
            for part in ignored:
                values[:, part] = math.nan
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
        if self.cutoff or self.muted or self._ignored(start, stop):
            return None
        return self.recording.target(self.group.stream, rows, start, stop)

    @np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
    def store(self, piece: Piece) -> None:
        """Take a finished piece."""
        for watch in self.watchers:
            watch(piece)
        if (artifact := piece.artifact) is None:
            return
        if self.cutoff is not None:
            where = piece.rows, piece.start, piece.stop
            stopband = self.recording.read_to_clean(self.group.stream, *where)
            stopband = stopband - self._filtered(*where)
            artifact = artifact + namespace(artifact).nan_to_num(stopband)
        self.recording.subtract(self.group.stream, piece.rows, piece.start, artifact)
