"""Subtracts the heartbeat."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpuclean.backends import selection
from gpuclean.backends.containers import Array, precision, to_host, to_like
from gpuclean.dsp import beats, mean_beat
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Stream
from gpuclean.io.removal import Removal
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run, Step
from gpuclean.steps.tiled import Estimate, Tiled, named_picks_without_ecg
from gpuclean.support import validate
from gpuclean.support.wording import counted

_LEAST_RATE = 60.0  # Hertz.


@dataclass(frozen=True)
class Heart(Step):
    """Subtracts the mean beat at each beat of an ECG channel, or else of a plain one in the EEG."""

    options = ("heart",)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self | None:
        return cls() if validate.flag("heart", options.get("heart", False)) else None

    def apply(self, source: Signal, run: Run) -> Signal:
        return _WithoutHeart(source, run)

    def stored(self) -> dict[str, Any]:
        return {"heart": True}

    def describe(self, changes: Changes | None) -> str:
        told = (
            "The heartbeat was subtracted as the parts of the mean beat that exceeded their "
            "standard error. Beats were found in an ECG channel, or else in the EEG where they "
            "were plain"
        )
        if changes is None:
            return f"{told}."
        if "heart" not in changes.removals:
            return "No heartbeat was subtracted."
        removal = changes.removals["heart"]
        return f"{told} ({counted(removal.beats, 'beat')}, {removal.beats_by_ecg} by an ECG)."


def _leads(run: Run) -> Iterator[tuple[Stream, int]]:
    """Yield the stream and the row of each good ECG channel of the run's head."""
    channels = run.recording.channels
    if not run.group.channels:
        return
    head = run.group.channels[run.group.picks[0]].head
    for stream in run.recording.streams:
        for row, index in enumerate(stream.indices):
            channel = channels[index]
            is_usable = not channel.bad and channel.head == head and stream.sfreq >= _LEAST_RATE
            if is_usable and channel.is_ecg:
                yield stream, row


class _WithoutHeart(Tiled):
    option = "heart"
    least_seconds = 15.0
    tile_seconds = 60.0, 180.0

    def __init__(self, source: Signal, run: Run) -> None:
        self._recording = run.recording
        self._leads = list(_leads(run))
        group = source.group
        channels = named_picks_without_ecg(group)
        obstacle = ""
        if not channels or (not self._leads and len(channels) < beats.FEWEST_CHANNELS):
            obstacle = f"it needs an ECG, or {beats.FEWEST_CHANNELS} channels with any names"
        elif group.stream.sfreq < _LEAST_RATE:
            obstacle = f"it needs a sampling rate of {_LEAST_RATE:g} Hz"
        super().__init__(source, channels, obstacle)

    def _beats_by_ecg(self, item: int, start: int, samples: int) -> beats.Samples:
        """Return the beats of the first sound lead, as samples of the tile."""
        for stream, row in self._leads:
            ratio = stream.sfreq / self.group.stream.sfreq
            first = round(start * ratio)
            last = min(stream.samples, round((start + samples) * ratio))
            rows = stream.rows_of(np.array([item]), [row])[0]
            lead = to_host(self._recording.read_unmarked(stream, rows, first, last))
            filled, _ = selection.create("numpy", 1).fill_gaps(lead.astype(float))
            found = beats.in_ecg(filled[0], stream.sfreq)
            if len(found):
                return np.asarray(np.rint((first + found) / ratio) - start, np.intp)
        return np.empty(0, np.intp)

    def estimate(self, signals: Array, item: int, start: int) -> Estimate:
        sfreq = self.group.stream.sfreq
        channels, samples = signals.shape
        filled, is_finite = self.backend.fill_gaps(signals)
        is_gap = np.zeros(samples, bool)
        if is_finite is not None:
            is_gap = to_host(is_finite).mean(axis=0) < 0.5
        values = to_host(filled)
        found = self._beats_by_ecg(item, start, samples)
        beats_by_ecg = len(found)
        if not beats_by_ecg and channels >= beats.FEWEST_CHANNELS:
            found = beats.in_eeg(values, sfreq)
        if not len(found):
            lack = "the ECG has no even pulse" if self._leads else "there is no ECG"
            return Estimate(reason=f"{lack}, and no heartbeat is plain in the EEG")
        beat = mean_beat.estimate(values, is_gap, found, sfreq)
        if beat is None:
            return Estimate(reason=f"it needs {mean_beat.FEWEST_BEATS} whole beats with no break")
        maps = to_like(beat.maps[None].astype(precision(signals)), signals)
        trains = to_like(beat.trains[None].astype(precision(signals)), signals)
        removal = Removal.of(beat.curves, samples / sfreq, len(found), beats_by_ecg)
        return Estimate(self.backend.mix(maps, trains)[0], removal)
