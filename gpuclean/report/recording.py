"""One recording's page. It reads a fixed number of excerpts, so length costs nothing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import gpuclean.plot as plot
import gpuclean.preprocess as preprocess
from gpuclean.cleaning.events import Event, Events
from gpuclean.cleaning.results import ScalpMap
from gpuclean.io.opening import open_recording
from gpuclean.plot.common import AFTER, canvas, centred, tidy
from gpuclean.report.pages import picture, write_html

_EXCERPT = 10.0  # Seconds.
_HIGHEST_SHOWN = 35.0  # Hertz.
_SPECTRUM_EXCERPTS, _MEAN_EVENTS, _TRACES = 12, 40, 8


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

    def around(
        self, middle: float, seconds: float, item: int, lowpass: bool = True
    ) -> tuple[float, NDArray[Any]]:
        """Return an excerpt's start in seconds, and ``(before and after, channels, samples)``."""
        length = min(self.stream.samples, round(seconds * self.sfreq))
        start = min(max(0, round(middle * self.sfreq) - length // 2), self.stream.samples - length)
        rows = self._rows + item * len(self.stream.indices)
        both = [file.read(self.stream, rows, start, start + length) for file in self._files]
        return start / self.sfreq, _legible(np.array(both), self.sfreq, lowpass)

    def joined(
        self, moments: list[tuple[float, int]], seconds: float, lowpass: bool = True
    ) -> NDArray[Any]:
        """Return the excerpts around ``(time, item)`` moments, centred, end to end."""
        return np.concatenate(
            [self.around(time, seconds, item, lowpass)[1] for time, item in moments], axis=-1
        )


def _legible(both: NDArray[Any], sfreq: float, lowpass: bool) -> NDArray[Any]:
    """Take the cleaned signal's straight trend off both, and mains hum, which hide the EEG."""
    if lowpass and sfreq > 2 * _HIGHEST_SHOWN:
        both = preprocess.lowpass(both, sfreq, _HIGHEST_SHOWN)
    after = np.nan_to_num(centred(np.where(np.isfinite(both[1]), both[1], np.nan)))
    ramp = np.linspace(-1, 1, both.shape[-1])
    level = both - np.outer(after @ ramp / (ramp @ ramp), ramp)
    return np.array([centred(rows, like=level[1]) for rows in level])


def _timeline(events: Events, item_seconds: float, total: float, *, figure: Figure) -> Figure:
    scale, unit = (3600, "h") if total > 7200 else (60, "min") if total > 300 else (1, "s")
    times, bins = (
        (events.onset + events.item * item_seconds) / scale,
        int(np.clip(total / 10, 1, 80)),
    )
    axes = canvas(figure, 10, 1.9).subplots()
    rates = np.full(len(times), 60 * bins / total)
    axes.hist(times, bins, range=(0, total / scale), weights=rates, color=AFTER, rwidth=0.94)
    tidy(axes, f"Time ({unit})", "Artifacts a minute")
    axes.set_xlim(0, total / scale)
    return figure


def _longest_pause(events: Events, seconds: float, items: int) -> tuple[float, int]:
    starts = events.onset + events.item * seconds
    opens, closes = np.append(0, starts + events.duration), np.append(starts, seconds * items)
    longest = (closes - opens).argmax()
    item, time = divmod((opens[longest] + closes[longest]) / 2, seconds)
    return float(time), min(int(item), items - 1)


def _figures(excerpts: _Excerpts, record: Mapping[str, Any]) -> dict[str, bytes]:
    columns = (record["artifacts"][field] for field in Event._fields)
    events = Events.of([Event(*fields) for fields in zip(*columns, strict=True)])
    rate, seconds, items = excerpts.sfreq, excerpts.seconds, excerpts.stream.items
    named = {"ch_names": excerpts.names, "unit": record["unit"]}

    def traces(time: float, item: int) -> bytes:
        start, both = excerpts.around(time, _EXCERPT, item)
        near = (
            (events.item == item)
            & (events.onset < start + _EXCERPT)
            & (events.onset + events.duration > start)
        )
        marks = [events[n]._replace(onset=events.onset[n] - start) for n in np.flatnonzero(near)]
        return picture(
            plot.traces, *both, rate, picks=excerpts.shown, events=marks, offset=start, **named
        )

    figures = {"quiet": traces(*_longest_pause(events, seconds, items))}
    if len(events):
        by_size = np.argsort(events.size, kind="stable")
        typical, largest = events[by_size[len(events) // 2]], events[by_size[-1]]
        figures["typical"] = traces(typical.onset, typical.item)
        if len(events) > 1:
            figures["largest"] = traces(largest.onset, largest.item)
        figures["timeline"] = picture(_timeline, events, seconds, record["duration"])
        start, both = excerpts.around(typical.onset + typical.duration / 2, 4, typical.item)
        figures["stockwell"] = picture(plot.stockwell_maps, *both, rate, offset=start, **named)
        some = [
            events[n] for n in np.unique(np.linspace(0, len(events) - 1, _MEAN_EVENTS).astype(int))
        ]
        both = excerpts.joined([(e.onset + e.duration / 2, e.item) for e in some], 3)
        span = both.shape[-1] / len(some) / rate
        middles = [
            Event((n + 0.5) * span - min(0.9, span / 4), min(1.8, span / 2), 0, 0)
            for n in range(len(some))
        ]
        figures["mean"] = picture(plot.mean_blink, *both, rate, events=middles, **named)

    count = int(np.clip(record["duration"] // min(_EXCERPT, seconds), 1, _SPECTRUM_EXCERPTS))
    evenly = (divmod((n + 0.5) * seconds * items / count, seconds) for n in range(count))
    both = excerpts.joined([(time, int(item)) for item, time in evenly], _EXCERPT, lowpass=False)
    figures["spectra"] = picture(plot.spectra, *both, rate, **named)
    figures["correlation"] = picture(
        plot.correlation_by_frequency, *both, rate, ch_names=excerpts.names
    )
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
        figures["maps"] = picture(plot.scalp_maps, maps)
    return figures


def write_page(
    page: Path, name: str, source: Path, target: Path, record: Mapping[str, Any]
) -> None:
    """Write the page of the recording `name`, from its two files and the fields of its record."""
    excerpts = _Excerpts(source, target, record)
    figures = _figures(excerpts, record) if excerpts.seconds >= 0.5 else {}
    index = "../" * name.count("/") + "index.html"
    write_html(page, "recording.html", name=name, record=record, figures=figures, index=index)
