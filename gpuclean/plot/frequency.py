"""Figures with a frequency axis. `gpuclean.plot` describes the common parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import gpuclean.methods as methods
from gpuclean.plot import content
from gpuclean.plot.canvas import canvas, literal, tidy
from gpuclean.plot.content import AFTER, BEFORE, TRUTH, as_rows, pair
from gpuclean.support import validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def spectra(
    before: Any,
    after: Any,
    sfreq: float | None = None,
    *,
    clean: Any = None,
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    fmax: float = 45.0,
    unit: str = "µV",
    figure: Figure | None = None,
) -> Figure:
    """Draw Welch power spectra up to `fmax` hertz, with that of the true `clean` signal if given.

    They are averaged over `picks`, which are by default the two channels that changed most.
    """
    signals = pair(before, after, sfreq, ch_names, unit)
    rows = signals.choose(picks, 2)
    figure = canvas(figure, 5, 3.2)
    axes = figure.subplots()
    lines = [("Before", signals.before, BEFORE, "-"), ("After", signals.after, AFTER, "-")]
    if clean is not None:
        lines.append(("True clean signal", as_rows(clean), TRUTH, ":"))
    for label, values, colour, style in lines:
        curve = content.mean_spectrum(values[rows], signals.sfreq, fmax)
        axes.semilogy(*curve, style, color=colour, label=label)
    tidy(axes, "Frequency (Hz)", f"Power ({signals.unit or 'unit'}²/Hz)", signals.title(rows))
    axes.legend(frameon=False)
    return figure


def correlation_by_frequency(
    before: Any,
    after: Any,
    sfreq: float | None = None,
    *,
    ch_names: Sequence[str] | None = None,
    picks: Any = None,
    fmax: float = 45.0,
    figure: Figure | None = None,
) -> Figure:
    """Draw how alike before and after are at each frequency up to `fmax` hertz. 1 is unchanged.

    It is averaged over `picks`, which are by default the two channels that changed most.
    """
    signals = pair(before, after, sfreq, ch_names, "")
    rows = signals.choose(picks, 2)
    figure = canvas(figure, 5, 3.2)
    axes = figure.subplots()
    axes.plot(*content.likeness(signals, rows, fmax), color=AFTER)
    axes.set_ylim(min(0, axes.get_ylim()[0]), 1.03)
    tidy(axes, "Frequency (Hz)", "Correlation of before and after", signals.title(rows))
    return figure


def stockwell_maps(
    before: Any,
    after: Any,
    sfreq: float | None = None,
    *,
    ch_names: Sequence[str] | None = None,
    channel: int | str | None = None,
    start: float = 0.0,
    offset: float = 0.0,
    method: methods.Stockwell | None = None,
    fmax: float = 30.0,
    unit: str = "µV",
    figure: Figure | None = None,
) -> Figure:
    """Draw a frame's S-transform before and after, with the published threshold's outline.

    Parameters
    ----------
    channel : index or name, optional
        By default the one that changed most.
    start : float
        Where the frame begins, in seconds.
    offset : float
        The time of the first sample in seconds, if the arrays are cut from a longer recording.
    method : Stockwell, optional
        Gives the frame's length, and the threshold's band and deviations.
    fmax : float
        In hertz.
    """
    signals = pair(before, after, sfreq, ch_names, unit)
    rule = method or methods.Stockwell()
    row = signals.choose(channel, 1)[0]
    rate = signals.sfreq
    first = round(validate.number("start", start, 0, (signals.before.shape[1] - 2) / rate) * rate)
    sizes, freqs, times, in_band, limit = content.magnitudes(signals, row, first, rule, fmax)
    times = times + offset
    figure = canvas(figure, 10, 3.2)
    panels = figure.subplots(1, 2, sharey=True)
    title = signals.names[row]
    for axes, values, name in zip(panels, sizes, ("Before", "After"), strict=True):
        image = axes.pcolormesh(
            times,
            freqs,
            values,
            vmin=0,
            vmax=sizes.max(initial=0) or 1,
            cmap="viridis",
            rasterized=True,
        )
        if limit is not None:
            outline = times, freqs[in_band], sizes[0, in_band], [limit]
            axes.contour(*outline, colors="white", linewidths=0.9)
        tidy(axes, "Time (s)", "Frequency (Hz)", f"{name}: {title}")
        axes.label_outer()
    figure.colorbar(image, ax=panels, label=literal(signals.label("Magnitude")))
    return figure
