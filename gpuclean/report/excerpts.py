"""Reads the same parts of a recording's input and output, and makes them fit to draw."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import selection
from gpuclean.dsp.resampling import Resampler
from gpuclean.io.opening import open_recording
from gpuclean.io.recording import Rows
from gpuclean.plot.content import Pair, centred
from gpuclean.report import figures

TRACES = 8
_DRAWN_RATE = 120.0  # Hertz.
_MEAN_CHANNELS = 32


class Excerpts:
    """Reads the same cleaned channels from the input and the output."""

    def __init__(self, source: Path, target: Path, record: Mapping[str, Any]) -> None:
        self._files = [
            open_recording(path, record["settings"]["sfreq"], record["settings"].get("names"))
            for path in (source, target)
        ]
        self.source = self._files[0]
        self.channels = self.source.channels
        shares = dict(record["variance_removed_by_channel"])

        def cleaned(indices: list[int]) -> list[int]:
            return [row for row, index in enumerate(indices) if self.channels[index].name in shares]

        self.stream = max(self._files[0].streams, key=lambda stream: len(cleaned(stream.indices)))
        self._rows = np.array(cleaned(self.stream.indices))
        self.names = [self.channels[self.stream.indices[row]].name for row in self._rows]
        self.sfreq = self.stream.sfreq
        self.seconds = self.stream.samples / self.stream.sfreq
        # Show the channels that changed most, and also the one that changed least.
        order = np.argsort([-shares[name] for name in self.names], kind="stable").tolist()
        self.shown = sorted({*order[: TRACES - 2], order[len(order) // 2], order[-1]})
        self.spread = order[:: -(-len(order) // _MEAN_CHANNELS)]
        self.order = order
        self._unit = record["unit"]
        self._is_converted = record["is_converted"]
        self._keeps_drift = not record["moves_levels"]

    def evenly(self, seconds: float, most: int) -> list[tuple[float, int]]:
        """Return the middle and the item of excerpts from all over the recording."""
        whole = self.stream.seconds
        count = int(np.clip(whole // min(seconds, self.seconds), 1, most))
        places = (divmod((number + 0.5) * whole / count, self.seconds) for number in range(count))
        return [(time, int(item)) for item, time in places]

    def _read_output(self, rows: Rows, start: int, stop: int) -> NDArray[Any]:
        """Return the output at the input's rate and in its unit, given the input's rows."""
        source, output = self._files
        if not self._is_converted:
            return np.asarray(output.read(self.stream, rows, start, stop))
        (stream,) = output.streams
        items, own_rows = np.divmod(rows, len(self.stream.indices))
        indices = np.array(self.stream.indices)[own_rows]
        if stream.items > 1:
            rows = items * len(stream.indices) + indices
            origin = 0
        else:  # BrainVision lays epochs end to end.
            rows = indices
            origin = int(items[0]) * (stream.samples // self.stream.items)
        resampler = Resampler(stream.sfreq, self.sfreq)
        first, last = resampler.inputs_for(start, stop)
        first = max(0, first)
        values = output.read(stream, rows, origin + first, min(origin + last, stream.samples))
        restored = resampler.apply(selection.create("numpy"), values, first, start, stop)
        gains = [source.microvolts(index) or 1.0 for index in indices.tolist()]
        return np.asarray(restored / np.array(gains)[:, None])

    def around(
        self,
        centres: list[tuple[float, int]],
        seconds: float,
        picks: list[int],
        lowpass: bool = True,
        rate: float = _DRAWN_RATE,
        trend: bool = False,
    ) -> tuple[float, Pair]:
        """Return the excerpts around ``(time, item)`` end to end, after the last one's start.

        They are decimated to no less than `rate`, so a high one costs no memory. Unless their
        `trend` is wanted, it is taken off.
        """
        stream = self.stream
        factor = max(1, int(self.sfreq / rate))
        length = min(stream.samples, round(seconds * self.sfreq))
        rate = self.sfreq / factor
        both = np.empty((2, len(picks), len(centres), -(-length // factor)), np.float32)
        for number, (middle, item) in enumerate(centres):
            start = min(max(0, round(middle * self.sfreq) - length // 2), stream.samples - length)
            where = self._rows[picks] + item * len(stream.indices), start, start + length
            parts = [self._files[0].read(stream, *where), self._read_output(*where)]
            parts = [_decimated(part, factor) for part in parts]
            pair = np.array(parts)[..., : both.shape[-1]]
            if trend:
                pair = np.array(
                    [centred(np.where(np.isfinite(side), side, np.nan)) for side in pair]
                )
            elif self._keeps_drift:
                pair = _legible(pair, rate, lowpass)
            else:
                pair = np.array(
                    [_legible(np.array([side, side]), rate, lowpass)[0] for side in pair]
                )
            both[:, :, number] = pair
        before, after = both.reshape(2, len(picks), -1)
        return start / self.sfreq, Pair(
            before, after, rate, [self.names[n] for n in picks], self._unit
        )


@np.errstate(invalid="ignore", over="ignore")
def _decimated(values: NDArray[Any], factor: int) -> NDArray[Any]:
    return np.asarray(selection.create("numpy").decimate(values, factor))


def _legible(both: NDArray[Any], sfreq: float, lowpass: bool) -> NDArray[Any]:
    """Take the cleaned signal's straight trend off both, and mains hum, which hide the EEG."""
    rows = np.where(np.isfinite(both), both, np.nan).reshape(2, -1, both.shape[-1])
    rows = (rows - np.nan_to_num(rows[1, :, :1])).astype(np.float32)
    if lowpass:
        rows = figures.without_hum(rows, sfreq)
    ramp = np.linspace(-1, 1, both.shape[-1], dtype=np.float32)
    after = rows[1] if np.isfinite(rows[1]).all() else np.nan_to_num(centred(rows[1]))
    rows -= np.outer(after @ ramp / (ramp @ ramp), ramp)
    return np.array([centred(side, like=rows[1, :, ::8]) for side in rows]).reshape(both.shape)
