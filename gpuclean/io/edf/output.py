"""The copy of an EDF or BDF file, in which the cleaned samples are patched."""

import shutil
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.changes import Changes
from gpuclean.io.edf import counts
from gpuclean.io.edf.annotating import Annotator
from gpuclean.io.edf.header import Header, Signal, field_place, filter_field
from gpuclean.io.edf.ranges import Range, range_about_zero, range_holding
from gpuclean.io.overflow import Overflow
from gpuclean.io.patching import PatchedCopy

_BLOCK_BYTES = 2**22
_SLIGHT = 0.1  # The share of a range by which a result may exceed it.


class Output:
    """Each byte is written once, unless a signal outgrows its range or annotations are added.

    Parameters
    ----------
    copy : PatchedCopy
    header : Header
    signals : sequence of Signal
        Those that hold samples. Channels are indices into them.
    scaling : Scaling
        How the input's counts became the values that were read.
    changes : Changes

    Attributes
    ----------
    ranges : dict
        The new range of each channel that has one.
    clipped : int
        How many samples no range could hold.
    """

    def __init__(
        self,
        copy: PatchedCopy,
        header: Header,
        signals: Sequence[Signal],
        scaling: counts.Scaling,
        changes: Changes,
    ) -> None:
        self._target = copy.target
        self._copy = copy
        self._header = header
        self._signals = signals
        self._read_as = scaling
        self._scales = scaling.gains / [signal.gain for signal in signals]
        self._gains = scaling.gains.copy()
        self._offsets = scaling.offsets.copy()
        self.ranges: dict[int, Range] = {}
        self.clipped = 0
        for channel in changes.channels if changes.moves_levels else ():
            if centred := range_about_zero(signals[channel]):
                self._set_range(channel, centred)
        # A value within half a count of the range is only rounded.
        ends = (scaling.limits + np.array([-0.5, 0.5])) * self._gains[:, None]
        self._overflow = Overflow(np.sort(ends + self._offsets[:, None], axis=1))

    def _set_range(self, channel: int, new: Range) -> None:
        self.ranges[channel] = new
        self._gains[channel] = new.gain * self._scales[channel]
        self._offsets[channel] = new.offset * self._scales[channel]

    def patch(
        self, channels: NDArray[np.intp], start: int, values: NDArray[Any], compiled: bool
    ) -> None:
        """Store ``(channels, samples)``, from the sample `start` on."""
        scaling = self._read_as.of(channels)
        stored = values
        if self.ranges.keys() & channels.tolist():
            # These are the values that the new counts would have in the old range.
            ratios = scaling.gains / self._gains[channels]
            stored = (values - self._offsets[channels, None]) * ratios[:, None]
            stored += scaling.offsets[:, None]
        signals = [self._signals[channel] for channel in channels]
        place, records, runs = counts.room_for(
            self._header, signals, start, start + values.shape[1]
        )
        with self._copy.patch(place, records):
            held = counts.encode(records, runs, scaling, stored, compiled)
        if held:
            self._overflow.add(channels, start, values)

    def _widen(self, tolerance: float) -> dict[int, tuple[float, float]]:
        """Give the channels that overflowed new ranges. Returns how to scale and shift counts.

        A channel keeps its range if its samples overshoot by under `tolerance` times the range.
        """
        lengths = np.array([signal.samples for signal in self._signals]) * self._header.records
        conversions = {}
        for channel, (low, high) in self._overflow.needed_ranges(lengths).items():
            scale = self._scales[channel]
            gain = self._gains[channel]
            offset = self._offsets[channel]
            lowest, highest = np.sort(self._read_as.limits[channel] * gain + offset)
            if max(lowest - low, high - highest) < tolerance * (highest - lowest):
                continue
            if wider := range_holding(self._signals[channel], low / scale, high / scale):
                self._set_range(channel, wider)
                new_gain = self._gains[channel]
                conversions[channel] = gain / new_gain, (offset - self._offsets[channel]) / new_gain
        return conversions

    def _convert(
        self,
        records: NDArray[np.uint8],
        conversions: dict[int, tuple[float, float]],
        overflowed: NDArray[np.int64],
    ) -> None:
        values = counts.as_counts(records, self._header.sample_bytes)
        for channel, (ratio, shift) in conversions.items():
            signal = self._signals[channel]
            own = values[:, signal.first : signal.first + signal.samples]
            own[...] = np.rint(own * ratio + shift).clip(*signal.digital_range)
        places, new = overflowed
        np.put(values, places, new)
        counts.put_back(values, records, self._header.sample_bytes)

    def _overflowed(self, widened: Sequence[int], first: int, last: int) -> NDArray[np.int64]:
        """Return the places and the new counts of what overflowed in the records ``first:last``."""
        runs = np.array([signal.samples for signal in self._signals])
        per_record = self._header.record_bytes // self._header.sample_bytes
        found = [np.empty((2, 0), np.int64)]
        for channel, samples, values in self._overflow.within(first * runs, last * runs):
            if channel in widened:
                records, within = np.divmod(samples, runs[channel])
                places = (records - first) * per_record + self._signals[channel].first + within
                new = np.rint((values - self._offsets[channel]) / self._gains[channel])
                found.append(np.array([places, new], np.int64))
        return np.hstack(found)

    def _state(self, changes: Changes) -> None:
        def write(name: str, channel: int, content: bytes) -> None:
            self._copy.write(field_place(self._header, name, self._signals[channel]), content)

        for channel, new in self.ranges.items():
            write("physical minimum", channel, new.lowest.encode().ljust(8))
            write("physical maximum", channel, new.highest.encode().ljust(8))
        if any(changes.filtering) or changes.reference:
            for channel in changes.channels:
                write("filter", channel, filter_field(self._signals[channel].filters, changes))

    def finish(self, changes: Changes, annotator: Annotator | None, has_marks: bool) -> None:
        """Complete the file. If the input `has_marks`, a new range would round their samples."""
        self._copy.finish()
        keeps_marked_samples = has_marks and not (any(changes.filtering) or changes.reference)
        conversions = self._widen(_SLIGHT if keeps_marked_samples else 0.0)
        self.clipped = self._overflow.count(without=conversions)
        self._state(changes)
        if not conversions and annotator is None:
            return
        header = self._header
        step = max(1, _BLOCK_BYTES // header.record_bytes)
        rewritten = self._target.with_name("rewritten")
        with self._target.open("rb") as source, rewritten.open("wb") as target:
            head = source.read(header.size)
            target.write(annotator.head(head) if annotator else head)
            for first in range(0, header.records, step):
                last = min(first + step, header.records)
                records = np.empty((last - first, header.record_bytes), np.uint8)
                source.readinto(records.data)
                if conversions:
                    overflowed = self._overflowed(list(conversions), first, last)
                    self._convert(records, conversions, overflowed)
                target.write((annotator.records(first, records) if annotator else records).data)
            shutil.copyfileobj(source, target)
        rewritten.replace(self._target)
