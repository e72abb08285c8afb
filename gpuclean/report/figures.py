"""The figures of a recording's page, as SVG. `gpuclean.plot` draws the same with matplotlib."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpuclean.preprocess as preprocess
from gpuclean.findings.events import Event
from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.methods import Stockwell
from gpuclean.plot import content
from gpuclean.plot.content import AFTER, BEFORE, MARK, Pair
from gpuclean.report.svg import CHARACTER, Limits, Panel, document, limits, shades, text

WIDE = 1100  # Pixels.
LEFT = 80  # Pixels.
TOP = 30  # Pixels.
BELOW = 50  # Pixels.
_LONGEST_NAME = 24
_HIGHEST = 45.0  # Hertz.
_HIGHEST_IN_TRACES = 35.0  # Hertz.
SIDES = ("Before", BEFORE), ("After", AFTER)
_RISING = "#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"
_DIVERGING = "#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _whole(width: int, height: int, across: Limits, upward: Limits) -> Panel:
    return Panel(LEFT, TOP, width - LEFT - 20, height, across, upward)


def _scale(left: float, height: float, span: Limits, colours: Sequence[str], label: str) -> Panel:
    bar = Panel(left, TOP, 14, height, (0, 1), span)
    bar.image(shades(np.linspace(0, 1, 64)[:, None], colours))
    bar.axes("", label)
    return bar


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def result_and_removed(signals: Pair, start: float, marks: NDArray[Any]) -> str:
    """Draw the result from `start` seconds, with its ``(marks, 2)``, beside what was removed."""
    sides = np.array([signals.after, content.centred(signals.before - signals.after)])
    gap = float(f"{np.nan_to_num(abs(sides)).max(axis=(0, 2)).mean() * 1.5:.1g}") or 1.0
    levels = -gap * np.arange(len(signals.names))
    sides += levels[:, None]
    times = start + np.arange(sides.shape[-1]) / signals.sfreq
    names = list(map(_shortened, signals.names))
    left = max(LEFT, 14 + CHARACTER * max(map(len, names)))
    width = (WIDE - left - 50) / 2
    height = 50 * len(names) + 50
    titles = f"The result, {gap:g} {signals.unit or 'units'} apart", "What was removed"
    panels = []
    for side, colour in enumerate((AFTER, BEFORE)):
        spans = limits(times, margin=0), limits(sides, levels)
        panel = Panel(left + side * (width + 30), TOP, width, height, *spans)
        for first, last in marks[(marks[:, 1] > times[0]) & (marks[:, 0] < times[-1])]:
            panel.box((first, last), panel.upward, MARK, 0.35)
        for values in sides[side]:
            panel.line(times, values, colour)
        panel.axes("Time (s)", "", titles[side], () if side else zip(levels, names, strict=True))
        panels.append(panel)
    if len(marks):
        panels[1].legend(("Marked as bad", MARK))
    return document(WIDE, height + TOP + BELOW, *panels)


def traces(signals: Pair, start: float, marks: NDArray[Any]) -> str:
    """Draw channels from `start` seconds, with the ``(artifacts, 2)`` spans marked."""
    rows = list(range(len(signals.names)))
    both, gap = content.stacked(signals, rows, slice(None))
    levels = -gap * np.arange(len(rows))
    times = start + np.arange(both.shape[-1]) / signals.sfreq
    both = both + levels[:, None]
    height = 60 * len(rows) + 60
    names = list(map(_shortened, signals.names))
    left = max(LEFT, 14 + CHARACTER * max(map(len, names)))
    panel = Panel(
        left, TOP, WIDE - left - 20, height, limits(times, margin=0), limits(both, levels)
    )
    for first, last in marks[(marks[:, 1] > times[0]) & (marks[:, 0] < times[-1])]:
        panel.box((first, last), panel.upward, MARK, 0.35)
    for side, (_, colour) in zip(both, SIDES, strict=True):
        for values in side:
            panel.line(times, values, colour)
    title = f"Channels are {gap:g} {signals.unit or 'units'} apart"
    panel.axes("Time (s)", "", title, zip(levels, names, strict=True))
    panel.legend(*SIDES, ("Artifact", MARK))
    return document(WIDE, height + TOP + BELOW, panel)


def without_hum(values: NDArray[Any], sfreq: float) -> NDArray[Any]:
    """Return ``(..., samples)`` with no mains hum, which would hide the EEG."""
    if sfreq <= 2 * _HIGHEST_IN_TRACES:
        return values
    return np.asarray(preprocess.lowpass(values, sfreq, _HIGHEST_IN_TRACES))


def mean_blink(signals: Pair, events: Sequence[Event]) -> str:
    """Draw each channel's mean around the artifacts, before and after."""
    waves, lags, row, detail = content.mean_waves(signals, events)
    waves = None if waves is None else without_hum(waves, signals.sfreq)
    upward = limits(0 if waves is None else waves)
    panels = []
    for side, (title, colour) in enumerate(SIDES):
        panel = Panel(LEFT + 515 * side, TOP, 485, 250, limits(lags, margin=0), upward)
        if waves is not None:
            every = max(1, len(lags) // 100)
            for values in waves[side]:
                panel.line(lags[::every], values[::every], colour, 0.75, 0.5)
            panel.line(lags, waves[side, row], colour, 3)
        label, levels = ("", ()) if side else (signals.label("Amplitude"), None)
        panel.axes("Time from the peak (s)", label, f"{title}: {detail}", levels)
        panels.append(panel)
    return document(WIDE, 250 + TOP + BELOW, *panels)


def time_unit(seconds: float) -> tuple[int, str]:
    """Return the unit that suits an axis of this length: its seconds, and its symbol."""
    if seconds > 7200:
        return 3600, "h"
    return (60, "min") if seconds > 300 else (1, "s")


def timeline(onsets: NDArray[Any], seconds: float) -> str:
    """Draw how often artifacts came."""
    scale, unit = time_unit(seconds)
    counts, edges = np.histogram(
        onsets / scale, int(np.clip(seconds / 10, 1, 80)), (0, seconds / scale)
    )
    rates = counts * 60 * len(counts) / seconds
    panel = _whole(WIDE, 130, (0, seconds / scale), (0, 1.05 * rates.max() or 1))
    for edge, rate in zip(edges, rates, strict=False):
        panel.box((edge + 0.03 * edges[1], edge + 0.97 * edges[1]), (0, rate), AFTER)
    panel.axes(f"Time ({unit})", "Artifacts a minute")
    return document(WIDE, 130 + TOP + BELOW, panel)


def spectra(signals: Pair, highest: float = _HIGHEST) -> str:
    """Draw the channels' mean power spectrum up to `highest` hertz, before and after."""
    rows = list(range(len(signals.names)))
    curves = [content.mean_spectrum(x[rows], signals.sfreq, highest) for x in signals.both]
    logs = [np.log10(density) for _, density in curves]
    panel = _whole(WIDE // 2, 270, limits(curves[0][0], margin=0), limits(*logs))
    for (freqs, _), values, (_, colour) in zip(curves, logs, SIDES, strict=True):
        panel.line(freqs, values, colour, 2)
    low, high = panel.upward
    decades = range(math.ceil(low), math.floor(high) + 1, 1 + int(high - low) // 8)
    levels = [(n, "10" + str(n).translate(_SUPERSCRIPTS)) for n in decades]
    power = f"Power ({signals.unit or 'unit'}²/Hz)"
    title = signals.title(rows) if len(rows) <= 2 else f"Mean of {len(rows)} channels"
    panel.axes("Frequency (Hz)", power, title, levels)
    panel.legend(*SIDES)
    return document(WIDE // 2, 270 + TOP + BELOW, panel)


def correlation(signals: Pair) -> str:
    """Draw how alike two channels are before and after cleaning, at each frequency."""
    rows = sorted(signals.most_changed(2))
    freqs, alike = content.likeness(signals, rows, _HIGHEST)
    panel = _whole(WIDE // 2, 270, limits(freqs, margin=0), (alike.min(initial=0), 1.03))
    panel.line(freqs, alike, AFTER, 2)
    panel.axes("Frequency (Hz)", "Correlation of before and after", signals.title(rows))
    return document(WIDE // 2, 270 + TOP + BELOW, panel)


def stockwell_maps(signals: Pair, start: float) -> str:
    """Draw the S-transform of the channel that changed most, with the published threshold."""
    (row,) = signals.most_changed(1)
    panels = []
    sizes, freqs, times, in_band, limit = content.magnitudes(signals, row, 0, Stockwell(), 30.0)
    top = float(sizes.max(initial=0)) or 1.0
    sizes = sizes[..., :: max(1, len(times) // 420)]
    over = ((sizes[0] > (limit or np.inf)) & in_band[:, None]).repeat(2, axis=0)
    edge = np.diff(over, axis=0, prepend=over[:1]) | np.diff(over, axis=1, prepend=over[:, :1])
    palette = shades(np.linspace(0, 1, 256), _RISING)
    for side, (title, _) in enumerate(SIDES):
        pixels = palette[(255 * sizes[side] / top).astype(np.uint8)].repeat(2, axis=0)
        pixels[edge] = 255
        spans = limits(times + start, margin=0), limits(freqs, margin=0)
        panel = Panel(LEFT + 465 * side, TOP, 440, 270, *spans)
        panel.image(pixels)
        label, levels = ("", ()) if side else ("Frequency (Hz)", None)
        panel.axes("Time (s)", label, f"{title}: {signals.names[row]}", levels)
        panels.append(panel)
    bar = _scale(WIDE - 30, 270, (0, top), _RISING, signals.label("Magnitude"))
    return document(WIDE, 270 + TOP + BELOW, *panels, bar)


def head_outline(panel: Panel) -> None:
    """Draw a head of radius 1 from above, with its nose at the top."""
    panel.dot(0, 0, panel.width / (panel.across[1] - panel.across[0]), "none", 1.4)
    panel.line([-0.12, 0, 0.12], [0.99, 1.14, 0.99], "#000", 1.4)


def scalp_maps(maps: Sequence[ScalpMap]) -> str:
    """Draw the first few maps, from above with the nose at the top."""
    shown = maps[: content.MOST_MAPS]
    side = 240
    parts: list[Panel | str] = []
    for number, (points, weights, field, title) in enumerate(map(content.head, shown)):
        left = number % 4 * side
        top = number // 4 * (side + 40) + 40
        panel = Panel(left, top, side, side, (-1.2, 1.2), (-1.2, 1.2))
        if field is not None:
            panel.image(shades((field + 1) / 2, _DIVERGING), (-1, 1))
        head_outline(panel)
        for (x, y), colour in zip(points, shades((weights + 1) / 2, _DIVERGING), strict=True):
            panel.dot(x, y, 8 if field is None else 2.2, f"#{colour.tobytes().hex()}")
        parts += [panel, *(text(left + side / 2, top - 22 + 18 * n, title[n]) for n in range(2))]
    width = min(len(shown), 4) * side + 100
    height = -(-len(shown) // 4) * (side + 40)
    return document(
        width, height, *parts, _scale(width - 20, 220, (-1, 1), _DIVERGING, "Weight (peak = 1)")
    )
