"""A recording whose result is its entry in a corpus: chosen channels, resampled, in microvolts."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.assessment.quality import MARKED, Quality
from gpuclean.backends import inputs, selection
from gpuclean.corpus import storage
from gpuclean.dsp.filters import has_gaps
from gpuclean.dsp.kriging import interpolate
from gpuclean.dsp.resampling import Resampler
from gpuclean.io import limits, timeline
from gpuclean.io.groups import Group
from gpuclean.io.recording import MICROVOLTS, PARTIAL, FileRecording, Rows, Span, Stream
from gpuclean.montage.labels import interpret_all
from gpuclean.pipeline import caps
from gpuclean.pipeline.recordings import GroupRun
from gpuclean.pipeline.repairs import Donors
from gpuclean.pipeline.tiles import Tile, Tiler
from gpuclean.steps.settings import Steps
from gpuclean.support import validate

_PLAUSIBLE = 0.1, 5000.0  # Microvolts, of a usual channel from 1 to 25 Hz.


@dataclass(frozen=True)
class Packing:
    """See `gpuclean.batch.pack_files`."""

    resample: float | None
    channels: tuple[str, ...] | None
    unit: str | None

    @classmethod
    def checked(cls, resample: Any, channels: Any, unit: Any) -> "Packing":
        """Return them in plain types, or raise an error that names the wrong one."""
        from gpuclean.simulate import MONTAGE_19

        rate = None if resample is None else validate.positive("resample", resample)
        limits.check_rate(rate or 0, "resample")
        if isinstance(channels, str) and channels != "10-20":
            raise ValueError(f"channels must be '10-20', a list of names or None, got {channels!r}")
        names = None
        if channels is not None:
            names = tuple(
                inputs.channel_names(MONTAGE_19 if isinstance(channels, str) else channels)
            )
            keys = [(c.position, c.minus) if c.position else c.name for c in interpret_all(names)]
            if not names or len(set(keys)) < len(keys):
                raise ValueError(f"channels must name each channel once, got {', '.join(names)}")
        if unit is not None and str(unit).lower() not in MICROVOLTS:
            raise ValueError(f"unit must be V, mV, uV or nV, got {unit!r}")
        return cls(rate, names, unit and str(unit).lower())


class Packer(FileRecording):
    """Reads as its source does. It takes one group: the one with most of the wanted channels.

    Attributes
    ----------
    group : Group
    entry : dict
        Its cells in the index, after `arrange`.
    """

    def __init__(
        self, source: FileRecording, groups: list[Group], packing: Packing, steps: Steps
    ) -> None:
        vars(self).update({key: value for key, value in vars(source).items() if key[0] != "_"})
        self._source, self._wanted, self.replaces = source, packing.channels, True
        self.notes, self.states_filters = [n for n in source.notes if "as FIF" not in n], False
        self.group = group = max(groups, key=self._coverage)
        if self._wanted and not group.channels:
            raise ValueError("its channels have no names to match; give them with --names")
        if len(groups) > 1:
            self.notes.append(f"of its {len(groups)} heads or rates, one was packed")
        self._given_unit = packing.unit and MICROVOLTS[packing.unit]
        self._scales(group.picks)
        sfreq = group.stream.sfreq
        self._resampler = Resampler(sfreq, packing.resample or sfreq, steps.highest)
        self._length = self._resampler.first_after(group.stream.samples)  # Of each item.

    def _coverage(self, group: Group) -> tuple[int, int]:
        found = (
            caps.matches(self._wanted, group, group.picks)
            if self._wanted and group.channels
            else ()
        )
        return sum(row is not None for row in found), len(group.picks)

    def _scales(self, rows: list[int]) -> NDArray[np.float32]:
        indices = [self.group.stream.indices[row] for row in rows]
        scales = [self._source.microvolts(index) or self._given_unit for index in indices]
        if not all(scales):
            raise ValueError(
                "its unit is unknown, and a corpus is in microvolts; give it with --unit"
            )
        return np.array(scales, np.float32)[:, None]

    def arrange(self, run: GroupRun, quality: Quality) -> None:
        """Decide the channels and the segments, before `begin`."""
        group, reasons = self.group, run.assessment.bad_rows
        lost = [row for row in run.group.picks if reasons.get(row, "").startswith("missing")]
        rows = sorted({*run.group.picks, *run.repair.targets}.difference(lost))
        cap = caps.Cap(group._replace(picks=rows).names, [*rows], None)
        if self._wanted and group.channels:
            donors = Donors(run.assessment, run.repair.targets, caps.referential(group.channels))
            cap = caps.choose_cap(self._wanted, group, rows, donors)
        if not cap.rows:
            raise ValueError("every channel is missing for much of the time")
        made, self._cap, self._has_offsets = cap.interpolation, cap, not run.steps.highpass
        self._rows = sorted(
            {*(row for row in cap.rows if row is not None), *(made.donors if made else ())}
        )
        self._gains, self._backend = self._scales(self._rows), selection.create("numpy", 1)
        self._tiler = Tiler(
            group._replace(picks=self._rows), self._backend, 1, self._resampler.reach
        )
        level = run.assessment.survey.amplitude() * float(np.median(self._gains))
        if level and not _PLAUSIBLE[0] < level < _PLAUSIBLE[1]:
            self.notes.append(f"its EEG is about {level:.2g} µV, so its unit may be wrong")
        self._note_time(quality)
        invented = (None, *run.repair.targets)
        self.entry = {
            "samples": group.stream.items * self._length,
            "sfreq": self._resampler.target,
            "channels": len(cap.names),
            "epochs": group.stream.items if group.stream.items > 1 else "",
            "interpolated": [
                n for n, row in zip(cap.names, cap.rows, strict=True) if row in invented
            ],
            "ch_names": cap.names,
            "segments": " ".join(map(str, itertools.chain(*self._segments))),
        }

    def _output_span(self, item: int, start: float, stop: float) -> Span:
        first, last = (
            min(max(0, self._resampler.first_after(math.floor(at))), self._length)
            for at in (start, stop)
        )
        return item * self._length + first, item * self._length + last

    def _note_time(self, quality: Quality) -> None:
        """Bring the breaks, bad spans and events to the new rate."""
        stream, reach, rate = self.group.stream, self._resampler.reach, self._resampler.target
        seconds, events = stream.samples / stream.sfreq, []
        for mark in stream.marks:
            item = min(max(0, int(mark.onset / seconds + 1e-9)), stream.items - 1)
            sample = round((mark.onset - item * seconds) * rate)
            if 0 <= sample < self._length and not timeline.is_break(mark.text):
                events.append(
                    (item * self._length + sample, round(mark.duration * rate), mark.text)
                )
        # What is marked was not filtered, and resampling spreads it a little.
        marked = (span for row in self._rows for span in stream.ignored_by_row.get(row, ()))
        bad = [self._output_span(0, a - reach, b + reach) for a, b in (*stream.ignored, *marked)]
        for onset, duration, reason, item in quality.bad_spans:
            first, last = self._output_span(
                item, *(t * stream.sfreq + 0.5 for t in (onset, onset + duration))
            )
            bad.append((first, last))
            events += [(first, last - first, f"BAD_{reason}")] * (reason != MARKED)
        whole = [
            self._output_span(item, *span)
            for item in range(stream.items)
            for span in stream.stretches
        ]
        self._events = sorted([*events, *((start, 0, storage.BREAK) for start, _ in whole[1:])])
        self._segments = timeline.without(whole, bad)

    def reset(self, compiled: bool) -> None:
        super().reset(compiled)
        self._source.reset(compiled)

    def read(self, stream: Stream, rows: Rows, start: int, stop: int) -> Any:
        return self._source.read(stream, rows, start, stop)

    def read_to_clean(self, stream: Stream, rows: Rows, start: int, stop: int) -> Any:
        return self._source.read_to_clean(stream, rows, start, stop)

    def begin(self, folder: Path, name: str) -> None:
        self._target = folder / (name + PARTIAL)
        header = storage.array_header(len(self._cap.names), self._length * self.group.stream.items)
        self._start, self._frame = len(header), len(self._cap.names) * storage.SAMPLE.itemsize
        with self._target.open("wb") as file:
            file.write(header)
            file.truncate(self._start + self._frame * self._length * self.group.stream.items)
        table = storage.as_csv([storage.EVENT_COLUMNS, *self._events])
        (folder / (name + storage.EVENTS + PARTIAL)).write_bytes(table)

    def subtract(self, stream: Stream, rows: Rows, start: int, artifact: Any) -> None:
        given = self.read_to_clean(stream, rows, start, start + artifact.shape[1])
        self.replace(stream, rows, start, given - artifact)

    def replace(self, stream: Stream, rows: Rows, start: int, values: Any) -> None:
        if not (used := np.isin(rows % len(stream.indices), self._rows)).all():
            rows, values = rows[used], values[used]
        for tile, gathered in self._tiler.add(rows, start, values) if len(rows) else ():
            self._write(tile, self._in_cap(gathered))

    def _in_cap(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return ``(items, rows, samples)`` as the output's channels, in microvolts."""
        cap, gains = self._cap, self._gains
        values = values if (gains == 1).all() else values * gains
        if cap.rows == self._rows:
            return values
        out = values[:, [self._rows.index(row) if row is not None else 0 for row in cap.rows]]
        if made := cap.interpolation:
            weights, levels = made.over(self._rows)
            found = interpolate(
                self._backend, values, weights, levels * gains[:, 0] * self._has_offsets
            )
            out[:, [n for n, row in enumerate(cap.rows) if row is None]] = found
        return out

    def _write(self, tile: Tile, values: NDArray[Any]) -> None:
        resampler, rows, finite = self._resampler, values.reshape(-1, values.shape[-1]), None
        start, stop = (resampler.first_after(sample) for sample in (tile.start, tile.stop))
        if has_gaps(self._backend, rows):
            rows, finite = self._backend.fill_gaps(rows)
        made = resampler.apply(rows, tile.first, start, stop)
        if finite is not None:
            nearest = (
                np.rint(np.arange(start, stop) * resampler.source / resampler.target) - tile.first
            )
            made = np.where(finite.take(nearest.astype(int), axis=1, mode="clip").T, made, np.nan)
        with self._target.open("rb+") as file:
            for item, part in zip(tile.items, np.hsplit(made, len(tile.items)), strict=True):
                file.seek(self._start + self._frame * (item * self._length + start))
                file.write(np.ascontiguousarray(part, storage.SAMPLE).data)
