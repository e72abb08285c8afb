"""A table as a recording. Its samples wait in a scratch file, so memory stays flat."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io import limits, timeline
from gpuclean.io.binary import ArrayFile, UnpackedRecording
from gpuclean.io.recording import FormatError, Mark, NotARecordingError, Stream
from gpuclean.io.scratch import Scratch
from gpuclean.io.text import cells
from gpuclean.io.text.clock import TIME, Clock, read_clock, unix_unit
from gpuclean.io.text.devices import known_columns
from gpuclean.io.text.encoding import encoded
from gpuclean.io.text.layout import Layout, read_layout
from gpuclean.io.text.rows import Batch, Reader
from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret_all

_COUNTER = re.compile(r"\W*(?:n|i|no|nr|id|idx|row|frame|line)?\W*", re.IGNORECASE)
_IN_SECONDS = re.compile(r"(^|[\W_])(s|secs?|seconds?)\W*$", re.IGNORECASE)
_MOST_TIMES = 2**19  # Rows of a clock that give the rate.
_DIGITS = 12  # The most significant digits that are written.


def _columns(path: Path, layout: Layout) -> list[Channel]:
    """Return the channels, as far as their names and first rows tell."""
    width = len(layout.numeric)
    known = None if layout.names else known_columns(path, layout.above, width)
    names = layout.names or [(known or {}).get(n) or f"column {n + 1}" for n in range(width)]
    channels = interpret_all(names)
    for n, (channel, numeric) in enumerate(zip(channels, layout.numeric, strict=True)):
        if known is not None:
            channels[n] = replace(channel, kind=channel.kind if n in known else "other", typed=True)
        elif (
            TIME.search(channel.name)
            or _COUNTER.fullmatch(channel.name)
            or not (numeric or channel.position)
        ):
            channels[n] = Channel(channel.name, "other", is_trigger=channel.is_trigger)
    return channels


class TextRecording(UnpackedRecording):
    """The table's columns are the channels."""

    def __init__(self, path: Path, sfreq: float | None, layout: Layout | None = None) -> None:
        layout = layout or read_layout(path)
        limits.check_rate(layout.stated_rate or 0)
        self._load(path, layout)
        whole = self._reader.layout_of_all_rows()
        if whole is not layout:
            layout = whole
            self._load(path, layout)
        channels = _columns(path, layout)
        reader = self._reader
        count = self._table.shape[0]
        super().__init__(path, channels, [], [self._table])
        self.states_filters = any("filter" in line.lower() for line in layout.above)
        column, clock = self._clock()
        rate = layout.stated_rate or sfreq or (clock.rate if clock else 0.0)
        pauses = np.array([*self._pauses(column, clock)] if clock and rate else [])
        stream = Stream.unbroken(len(channels), rate, count)
        self.streams = [timeline.marked(stream, timeline.breaks(pauses / (rate or 1)))]
        for marker, words in reader.words.items() if rate else ():
            self.words[marker] = [Mark(a / rate, (b - a) / rate, text) for a, b, text in words]
        self.units = layout.units or self.units
        self.certain = False
        self.labelled = bool(layout.names) and not all(
            map(str.isdecimal, layout.names[1:-1] or "x")
        )
        self.no_rate = FormatError(
            f"no stated sampling rate, and {self._why_no_clock()}; give the rate with --sfreq"
        )
        if reader.broken:
            self.notes.append(
                f"lines with too few cells stay as they are, from line {reader.broken[0]}"
            )

    def _load(self, path: Path, layout: Layout) -> None:
        channels = _columns(path, layout)
        scratch = Scratch()
        signals = [n for n, channel in enumerate(channels) if channel.kind == "eeg"]
        signals = [n for n in signals if channels[n].position] or signals
        signals = signals or [n for n, numeric in enumerate(layout.numeric) if numeric]
        if not signals:
            raise NotARecordingError("the table has no column that could be EEG")
        markers = [n for n, channel in enumerate(channels) if channel.is_trigger]
        self._reader = Reader(path, layout, signals, markers)
        count = 0
        self._largest = np.zeros(len(channels))
        for _, batches in self._reader.blocks():
            for batch in batches:
                scratch.file.write(batch.values.data)
                count += len(batch.values)
                sizes = np.fmax.reduce(abs(batch.values), initial=0)
                self._largest = np.maximum(self._largest, np.where(sizes < np.inf, sizes, 0))
        if not count:
            raise self._fault(signals) or NotARecordingError("the table has no row of samples")
        self._table = ArrayFile(scratch, np.dtype(float), (count, len(channels)))

    def _rows(self, start: int, stop: int) -> NDArray[Any]:
        return np.array(self._table.view()[:, start:stop].T)

    def _column(self, column: int, start: int, stop: int) -> NDArray[Any]:
        step = max(1, 2**19 // len(self.channels))
        starts = range(start, min(stop, self._table.shape[0]), step)
        return np.concatenate(
            [self._table.view()[column, at : min(stop, at + step)].copy() for at in starts]
        )

    def _clock(self) -> tuple[int, Clock | None]:
        layout = self._reader.layout
        of_day = self._reader.times_of_day
        for column, (channel, head) in enumerate(
            zip(self.channels, self._rows(0, 200).T, strict=True)
        ):
            # With no name, a column that rises in fractions is a clock and not a counter.
            rises = (
                column == 0
                and np.any(head[np.isfinite(head)] % 1)
                and not (head[1:] < head[:-1]).any()
            )
            unnamed = not layout.names or channel.name.isdecimal() or not channel.name
            is_unix = unix_unit(head) and np.ptp(np.nan_to_num(head / head[0], nan=1)) < 1e-4
            if of_day[column] or is_unix or TIME.search(channel.name) or (unnamed and rises):
                unit = layout.units[column] if layout.units else channel.name
                in_seconds = of_day[column] or _IN_SECONDS.search(unit)
                if clock := read_clock(self._column(column, 0, _MOST_TIMES), bool(in_seconds)):
                    return column, clock
        return 0, None

    def _why_no_clock(self) -> str:
        for column, channel in enumerate(self.channels):
            if TIME.search(channel.name):
                fault = self._reader.faults.get(column)
                example = f", as line {fault[0]} has {fault[1]!r}" if fault else ""
                return f"the times under {channel.name!r} give none{example}"
        return "no time column"

    def _pauses(self, column: int, clock: Clock) -> Iterator[int]:
        for start in range(0, self._table.shape[0] - 1, _MOST_TIMES):
            with np.errstate(invalid="ignore", over="ignore"):
                steps = abs(np.diff(self._column(column, start, start + _MOST_TIMES + 1)))
            is_midnight = self._reader.times_of_day[column] & (abs(steps - 86400) < 1)
            long = np.flatnonzero((steps > clock.longest_step) & ~is_midnight)
            yield from (start + 1 + long).tolist()

    def _fault(self, columns: Sequence[int]) -> FormatError | None:
        faults = self._reader.faults
        names = self._reader.layout.names
        found = [(faults[column], column) for column in columns if column in faults]
        if not found:
            return None
        (line, cell), column = min(found)
        name = repr(names[column]) if names else f"column {column + 1}"
        return FormatError(f"line {line} has {cell!r} under {name}, which is not a number")

    def check(self, picked: Sequence[int]) -> None:
        if fault := self._fault(picked):
            raise fault

    def _pack(self, cleaned: list[ArrayFile], target: Path) -> None:
        reader = self._reader
        done = 0
        if repaired := list(
            self.changes.repaired
        ):  # A flat column may have had no decimals at all.
            signals = [n for n, channel in enumerate(self.channels) if channel.kind == "eeg"]
            model = signals[reader.styles[cells.DECIMALS, signals].argmax()]
            reader.styles[:, repaired] = reader.styles[:, [model]]
            self._largest[repaired] = self._largest[model]
        most = (
            _DIGITS - 1 - np.floor(np.log10(np.where(self._largest, self._largest, 1))).astype(int)
        )
        decimals = np.minimum(reader.styles[cells.DECIMALS], most).clip(0, 40)
        scientific = reader.styles[cells.EXPONENTS] > self._table.shape[0] / 2
        formats = np.where(
            scientific, -1 - reader.styles[cells.MANTISSA].clip(1, _DIGITS - 1), decimals
        )
        style = reader.layout.dialect.style(reader.examples)
        with target.open("wb") as out:
            for block, batches in reader.blocks():
                at = 0
                parts = []
                for batch in batches:
                    new = np.array(
                        cleaned[0].view()[:, done : done + len(batch.values)].T, order="C"
                    )
                    done += len(new)
                    with np.errstate(invalid="ignore", over="ignore"):
                        change = abs(new - batch.values) * 10.0**decimals
                    change[np.isfinite(new) & ~np.isfinite(batch.values)] = np.inf
                    new[~(change > 0.5) & ~(scientific & (change > 0))] = np.nan
                    if batch.styled:
                        text, at = self._styled(block, batch, new, decimals, style, at)
                    else:
                        text, at = self._plain(block, batch, new, formats, at)
                    parts.append(text)
                out.write(encoded(b"".join([*parts, block[at:]]), reader.layout.encoding))

    def _plain(
        self, block: bytes, batch: Batch, new: Any, formats: Any, at: int
    ) -> tuple[bytes, int]:
        out = np.empty(len(block) + cells.LONGEST * new.size, np.uint8)
        text = np.frombuffer(block, np.uint8)
        mark = ord(self._reader.layout.dialect.decimal)
        size, at = cells.rewrite(text, batch.spans, new, formats, mark, at, out)
        return out[:size].tobytes(), int(at)

    def _styled(
        self, block: bytes, batch: Batch, new: Any, decimals: Any, style: tuple[str, str], at: int
    ) -> tuple[bytes, int]:
        parts = []
        changed = np.isfinite(new)
        places = np.broadcast_to(decimals, new.shape)[changed].tolist()
        for (start, end), value, count in zip(
            batch.spans[changed].tolist(), new[changed].tolist(), places, strict=True
        ):
            cell = self._reader.layout.dialect.spell(value, count, *style)
            quoted = block[start - 1 : start] == b'"'
            if not quoted and self._reader.layout.dialect.delimiter in cell:
                cell = f'"{cell}"'
            parts += [block[at:start], cell.encode(self._reader.encoding, "replace")]
            at = end
        return b"".join(parts), at


#: A rate that the table states comes before `sfreq`, and `sfreq` before its times.
open_file = TextRecording
