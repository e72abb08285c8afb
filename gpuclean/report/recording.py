"""One recording's page. It reads a fixed number of excerpts, so length costs nothing."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import selection
from gpuclean.checks.events import Event, Events
from gpuclean.cleaning.results import ScalpMap
from gpuclean.io.opening import open_recording
from gpuclean.plot.content import Pair, centred
from gpuclean.report import figures
from gpuclean.report.pages import write_html

_EXCERPT = 10.0  # Seconds.
_DRAWN_RATE, _SPECTRUM_RATE = 120.0, 500.0  # Hertz.
_SPECTRUM_EXCERPTS, _MEAN_EVENTS, _MEAN_CHANNELS, _TRACES = 12, 40, 32, 8


class _Excerpts:
    """Reads the same cleaned channels from the input and the output."""

    def __init__(self, source: Path, target: Path, record: Mapping[str, Any]) -> None:
        self._files = [
            open_recording(path, record["settings"]["sfreq"], record["settings"].get("names"))
            for path in (source, target)
        ]
        self.channels, shares = self._files[0].channels, dict(record["variance_removed_by_channel"])

        def cleaned(indices: list[int]) -> list[int]:
            return [row for row, index in enumerate(indices) if self.channels[index].name in shares]

        self.stream = max(self._files[0].streams, key=lambda stream: len(cleaned(stream.indices)))
        self._rows = np.array(cleaned(self.stream.indices))
        self.names = [self.channels[self.stream.indices[row]].name for row in self._rows]
        self.sfreq, self.seconds = self.stream.sfreq, self.stream.samples / self.stream.sfreq
        # Those that changed most, and the one that changed least, to show what is left alone.
        order = np.argsort([-shares[name] for name in self.names], kind="stable").tolist()
        self.shown = sorted({*order[: _TRACES - 2], order[len(order) // 2], order[-1]})
        self.spread = order[:: -(-len(order) // _MEAN_CHANNELS)]
        self.order, self._unit = order, record["unit"]

    def around(
        self,
        centres: list[tuple[float, int]],
        seconds: float,
        picks: list[int],
        lowpass: bool = True,
        rate: float = _DRAWN_RATE,
    ) -> tuple[float, Pair]:
        """Return the excerpts around ``(time, item)`` end to end, after the last one's start.

        They are decimated to no less than `rate`, so a high one costs no memory.
        """
        stream, factor = self.stream, max(1, int(self.sfreq / rate))
        length, rate = min(stream.samples, round(seconds * self.sfreq)), self.sfreq / factor
        both = np.empty((2, len(picks), len(centres), -(-length // factor)), np.float32)
        for number, (middle, item) in enumerate(centres):
            start = min(max(0, round(middle * self.sfreq) - length // 2), stream.samples - length)
            where = self._rows[picks] + item * len(stream.indices), start, start + length
            parts = [_decimated(file.read(stream, *where), factor) for file in self._files]
            both[:, :, number] = _legible(np.array(parts)[..., : both.shape[-1]], rate, lowpass)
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


def _longest_pause(events: Events, seconds: float, items: int) -> tuple[float, int]:
    starts = events.onset + events.item * seconds
    opens, closes = np.append(0, starts + events.duration), np.append(starts, seconds * items)
    longest = (closes - opens).argmax()
    item, time = divmod((opens[longest] + closes[longest]) / 2, seconds)
    return float(time), min(int(item), items - 1)


def _figures(excerpts: _Excerpts, record: Mapping[str, Any]) -> dict[str, str]:
    columns = (record["artifacts"][field] for field in Event._fields)
    events = Events.of([Event(*fields) for fields in zip(*columns, strict=True)])
    seconds, items = excerpts.seconds, excerpts.stream.items

    def traces(time: float, item: int, named: Sequence[str] = ()) -> str:
        first = [excerpts.names.index(name) for name in named if name in excerpts.names][:4]
        rows = sorted(list(dict.fromkeys(first + excerpts.shown))[:_TRACES])
        marks = np.column_stack([events.onset, events.onset + events.duration])[events.item == item]
        start, signals = excerpts.around([(time, item)], _EXCERPT, rows)
        return figures.traces(signals, start, marks)

    drawn = {"quiet": traces(*_longest_pause(events, seconds, items))}
    for number, finding in enumerate(record["findings"]):
        if finding.onset is not None:
            middle = finding.onset + finding.duration / 2
            drawn[f"finding {number}"] = traces(middle, finding.item, finding.channels)
    if len(events):
        by_size = np.argsort(events.size, kind="stable")
        typical, largest = events[by_size[len(events) // 2]], events[by_size[-1]]
        drawn["typical"] = traces(typical.onset, typical.item)
        if len(events) > 1:
            drawn["largest"] = traces(largest.onset, largest.item)
        drawn["timeline"] = figures.timeline(
            events.onset + events.item * seconds, record["duration"]
        )
        start, signals = excerpts.around(
            [(typical.onset + typical.duration / 2, typical.item)], 4, excerpts.order[:1]
        )
        drawn["stockwell"] = figures.stockwell_maps(signals, start)
        some = [
            events[n] for n in np.unique(np.linspace(0, len(events) - 1, _MEAN_EVENTS).astype(int))
        ]
        signals = excerpts.around(
            [(e.onset + e.duration / 2, e.item) for e in some], 3, excerpts.spread, False
        )[1]
        span = signals.before.shape[-1] / len(some) / signals.sfreq
        reach = min(0.9, span / 4)
        middles = [Event((n + 0.5) * span - reach, 2 * reach, 0, 0) for n in range(len(some))]
        drawn["mean"] = figures.mean_blink(signals, middles)

    count = int(np.clip(record["duration"] // min(_EXCERPT, seconds), 1, _SPECTRUM_EXCERPTS))
    evenly = (divmod((n + 0.5) * seconds * items / count, seconds) for n in range(count))
    signals = excerpts.around(
        [(time, int(item)) for item, time in evenly],
        _EXCERPT,
        sorted(excerpts.order[:2]),
        False,
        _SPECTRUM_RATE,
    )[1]
    drawn["spectra"], drawn["correlation"] = figures.spectra(signals), figures.correlation(signals)
    places = {channel.name: channel.place for channel in excerpts.channels}
    maps = [
        ScalpMap(
            np.array(m["weights"]),
            tuple(m["channels"]),
            np.array([places[n] for n in m["channels"]]),
            m["onset"],
            m["duration"],
            None,
        )
        for m in record["scalp_maps"]
    ]
    if maps and np.isfinite(maps[0].positions).any():
        drawn["maps"] = figures.scalp_maps(maps)
    return drawn


def write_page(
    page: Path, name: str, source: Path, target: Path, record: Mapping[str, Any]
) -> None:
    """Write the page of the recording `name`, from its two files and the fields of its record."""
    excerpts = _Excerpts(source, target, record)
    drawn = _figures(excerpts, record) if excerpts.seconds >= 0.5 else {}
    index = "../" * name.count("/") + "index.html"
    write_html(page, "recording.html", name=name, record=record, figures=drawn, index=index)
