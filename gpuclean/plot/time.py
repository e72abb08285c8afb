"""Figures with time along the bottom. `gpuclean.plot` describes the common parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import gpuclean.methods as methods
import gpuclean.metrics as metrics
from gpuclean.findings.events import Event, find_events
from gpuclean.pipeline import api
from gpuclean.plot import content
from gpuclean.plot.canvas import canvas, literal, tidy
from gpuclean.plot.content import AFTER, BEFORE, MARK, TRUTH, Pair, as_rows, centred, pair
from gpuclean.support import validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _events(signals: Pair, events: Iterable[Event] | None) -> list[Event]:
    if events is None:
        events = find_events(signals.after, signals.before - signals.after, signals.sfreq, True)
    return list(events)


def _window(signals: Pair, start: float, duration: float) -> tuple[slice, Any]:
    total = signals.before.shape[1]
    first = round(validate.number("start", start, 0, (total - 2) / signals.sfreq) * signals.sfreq)
    last = min(
        total, first + max(2, round(validate.positive("duration", duration) * signals.sfreq))
    )
    return slice(first, last), np.arange(first, last) / signals.sfreq


def _legend(figure: Figure, marked: bool = False, truth: bool = False) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [
        Line2D([], [], color=BEFORE, label="Before"),
        Line2D([], [], color=AFTER, label="After"),
    ]
    if truth:
        handles.append(Line2D([], [], color=TRUTH, lw=0.6, label="True clean signal"))
    if marked:
        handles.append(Patch(color=MARK, alpha=0.35, label="Artifact"))
    figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False)


def traces(
    before: Any,
    after: Any,
    sfreq: float | None = None,
    *,
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    events: Iterable[Event] | None = None,
    start: float = 0.0,
    duration: float = 10.0,
    offset: float = 0.0,
    unit: str = "µV",
    figure: Figure | None = None,
) -> Figure:
    """Draw channels before and after, one above the other, with the artifacts marked.

    Parameters
    ----------
    picks : indices or names, optional
        By default the 8 channels that changed most.
    events : Events, optional
        From `gpuclean.separate`. By default they are found from the difference.
    start, duration : float
        The part to draw, in seconds.
    offset : float
        The time of the first sample in seconds, if the arrays are cut from a longer recording.
    """
    signals = pair(before, after, sfreq, ch_names, unit)
    rows = signals.choose(picks, 8)
    part, times = _window(signals, start, duration)
    (given, cleaned), gap = content.stacked(signals, rows, part)
    figure = canvas(figure, 10, 1.4 + 0.55 * len(rows))
    axes = figure.subplots()
    levels = -gap * np.arange(len(rows))
    for event in _events(signals, events):
        onset = event.onset + offset
        axes.axvspan(onset, onset + event.duration, color=MARK, alpha=0.35, lw=0)
    axes.plot(times + offset, given.T + levels, color=BEFORE, lw=0.7)
    axes.plot(times + offset, cleaned.T + levels, color=AFTER, lw=0.7)
    axes.set_yticks(levels, [literal(signals.names[row]) for row in rows])
    tidy(axes, "Time (s)", "", f"Channels are {gap:g} {signals.unit or 'units'} apart")
    axes.set_xlim(times[0] + offset, times[-1] + offset)
    _legend(figure, marked=True)
    return figure


def mean_blink(
    before: Any,
    after: Any,
    sfreq: float | None = None,
    *,
    ch_names: Sequence[str] | None = None,
    events: Iterable[Event] | None = None,
    unit: str = "µV",
    figure: Figure | None = None,
) -> Figure:
    """Draw each channel's mean around the artifacts' peaks, before and after, on one scale.

    Only artifacts with the commoner sign count, so that glances do not cancel blinks.
    """
    signals = pair(before, after, sfreq, ch_names, unit)
    waves, lags, row, detail = content.mean_waves(signals, _events(signals, events))
    figure = canvas(figure, 10, 3)
    for side, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        title, colour = (("Before", BEFORE), ("After", AFTER))[side]
        if waves is not None:
            axes.plot(lags, waves[side].T, color=colour, lw=0.5, alpha=0.5)
            axes.plot(lags, waves[side, row], color=colour, lw=2)
        tidy(axes, "Time from the peak (s)", signals.label("Amplitude"), f"{title}: {detail}")
        axes.label_outer()
    return figure


def comparison(
    before: Any,
    results: Mapping[str, Any],
    sfreq: float | None = None,
    *,
    clean: Any = None,
    ch_names: Sequence[str] | None = None,
    channel: int | str | None = None,
    start: float = 0.0,
    duration: float = 10.0,
    unit: str = "µV",
    figure: Figure | None = None,
) -> Figure:
    """Draw one channel as each of several methods leaves it.

    Parameters
    ----------
    results : mapping
        Each panel's title, and its cleaned signal.
    clean : optional
        The true clean signal.
    channel : index or name, optional
        By default the one that the first result changed most.
    start, duration : float
        The part to draw, in seconds.
    """
    if not results:
        raise ValueError("results is empty; give a cleaned signal for each title")
    pairs = {title: pair(before, after, sfreq, ch_names, unit) for title, after in results.items()}
    first = next(iter(pairs.values()))
    row = first.choose(channel, 1)[0]
    part, times = _window(first, start, duration)
    given = first.before[row, part]
    figure = canvas(figure, 10, 0.9 + 1.3 * len(pairs))
    panels = figure.subplots(len(pairs), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (title, signals) in zip(panels, pairs.items(), strict=True):
        axes.plot(times, centred(given), color=BEFORE, lw=0.7)
        axes.plot(times, centred(signals.after[row, part], given), color=AFTER, lw=0.8)
        if clean is not None:
            axes.plot(times, centred(as_rows(clean)[row, part], given), color=TRUTH, lw=0.4)
        tidy(axes, "Time (s)", "", title)
        axes.label_outer()
    figure.supylabel(literal(first.label(first.names[row])), fontsize="medium")
    _legend(figure, truth=clean is not None)
    return figure


def factor_sweep(
    before: Any,
    sfreq: float | None = None,
    *,
    factors: Sequence[float] = (0.9, 0.7, 0.4),
    **options: Any,
) -> Figure:
    """Draw what the published S-transform method leaves at each factor.

    Other keyword arguments go to `comparison`.
    """
    results = {
        f"Factor {factor:g}": api.separate(
            before, sfreq, method=methods.Stockwell(factor=factor)
        ).cleaned
        for factor in factors
    }
    return comparison(before, results, sfreq, **options)


def cross_correlation(
    before: Any,
    after: Any,
    sfreq: float | None = None,
    *,
    ch_names: Sequence[str] | None = None,
    channel: int | str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw one channel's correlation of before with after, at lags up to a second."""
    signals = pair(before, after, sfreq, ch_names, "")
    row = signals.choose(channel, 1)[0]
    figure = canvas(figure, 5, 3.2)
    given = content.finite(signals.before[row])
    cleaned = content.finite(signals.after[row])
    lags, values = metrics.cross_correlation(given, cleaned, signals.sfreq)
    axes = figure.subplots()
    near = np.abs(lags) <= 1
    axes.plot(lags[near], values[near], color=AFTER)
    tidy(axes, "Lag (s)", "Correlation of before and after", signals.names[row])
    return figure
