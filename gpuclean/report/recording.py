"""One recording's page. It reads a fixed number of excerpts, so length costs nothing."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuclean.findings.events import Event, Events
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.report import evoked, figures, quality_figures, removals
from gpuclean.report.excerpts import TRACES, Excerpts
from gpuclean.report.pages import write_html
from gpuclean.report.remaining import Stretch, worst_stretches

_EXCERPT = 10.0  # Seconds.
_SPECTRUM_RATE = 500.0  # Hertz.
_HIGHEST_HUM = 130.0  # Hertz.
_SPECTRUM_EXCERPTS = 12
_MEAN_EVENTS = 40
_HUM_CHANNELS = 6


def _longest_pause(events: Events, seconds: float, items: int) -> tuple[float, int]:
    starts = events.onset + events.item * seconds
    opens = np.append(0, starts + events.duration)
    closes = np.append(starts, seconds * items)
    longest = (closes - opens).argmax()
    item, time = divmod((opens[longest] + closes[longest]) / 2, seconds)
    return float(time), min(int(item), items - 1)


def _quality(excerpts: Excerpts, record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    quality = record["quality"]
    if quality is None:
        return
    placed = [c for c in excerpts.channels if c.kind == "eeg" and c.position]
    if any(c.name in (*quality.bad_channels, *record["repaired"]) for c in placed):
        yield (
            "bad channels",
            quality_figures.bad_channels(placed, quality.bad_channels, record["repaired"]),
        )
    spans = quality.bad_spans if record["bad_spans"] is None else record["bad_spans"]
    if spans:
        yield "bad spans", quality_figures.bad_spans(spans, excerpts.seconds, record["duration"])


def _figures(excerpts: Excerpts, record: Mapping[str, Any]) -> dict[str, str]:
    columns = (record["artifacts"][field] for field in Event._fields)
    events = Events.of([Event(*fields) for fields in zip(*columns, strict=True)])
    seconds = excerpts.seconds
    items = excerpts.stream.items

    def traces(time: float, item: int, named: Sequence[str] = ()) -> str:
        first = [excerpts.names.index(name) for name in named if name in excerpts.names][:4]
        rows = sorted(list(dict.fromkeys(first + excerpts.shown))[:TRACES])
        marks = np.column_stack([events.onset, events.onset + events.duration])[events.item == item]
        start, signals = excerpts.around([(time, item)], _EXCERPT, rows)
        return figures.traces(signals, start, marks)

    def worst(stretch: Stretch) -> str:
        loudest = [excerpts.names.index(name) for name in stretch.channels]
        rows = sorted(list(dict.fromkeys(loudest + excerpts.shown))[: TRACES - 2])
        start, signals = excerpts.around([(stretch.time, stretch.item)], _EXCERPT, rows)
        marks = [(s.onset, s.onset + s.duration) for s in bad_spans if s.item == stretch.item]
        return figures.result_and_removed(signals, start, np.reshape(marks, (-1, 2)))

    bad_spans = record["bad_spans"] or ()
    drawn = {"quiet": traces(*_longest_pause(events, seconds, items))}
    for number, stretch in enumerate(worst_stretches(excerpts, bad_spans)):
        drawn[f"marked {number}" if stretch.is_marked else "unmarked"] = worst(stretch)
    for number, finding in enumerate(record["findings"]):
        if finding.onset is not None:
            middle = finding.onset + finding.duration / 2
            drawn[f"finding {number}"] = traces(middle, finding.item, finding.channels)
    if len(events):
        by_size = np.argsort(events.size, kind="stable")
        typical = events[by_size[len(events) // 2]]
        largest = events[by_size[-1]]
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

    centres = excerpts.evenly(_EXCERPT, _SPECTRUM_EXCERPTS)
    some_rows = excerpts.order
    rows = [*sorted(some_rows[:2]), *some_rows[2 :: -(-len(some_rows) // (_HUM_CHANNELS - 2))]]
    signals = excerpts.around(centres, _EXCERPT, rows, False, _SPECTRUM_RATE)[1]
    drawn["hum"] = figures.spectra(signals, _HIGHEST_HUM)
    signals = signals._replace(
        before=signals.before[:2], after=signals.after[:2], names=signals.names[:2]
    )
    drawn["spectra"] = figures.spectra(signals)
    drawn["correlation"] = figures.correlation(signals)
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
    return drawn | dict(_quality(excerpts, record)) | dict(removals.figures_of(record))


def write_page(
    page: Path, name: str, source: Path, target: Path, record: Mapping[str, Any]
) -> None:
    """Write the page of the recording `name`, from its two files and the fields of its record."""
    excerpts = Excerpts(source, target, record)
    drawn = _figures(excerpts, record) if excerpts.seconds >= 0.5 else {}
    kinds = evoked.trials_by_kind(excerpts) if drawn else {}
    write_html(
        page,
        "recording.html",
        name=name,
        record=record,
        figures=drawn,
        evoked=list(evoked.evoked_figures(excerpts, kinds, record["bad_spans"] or ())),
        undrawn=list(kinds)[evoked.MOST_KINDS :],
        index="../" * name.count("/") + "index.html",
    )
