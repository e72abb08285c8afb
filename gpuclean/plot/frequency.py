"""Figures with a frequency axis. `gpuclean.plot` describes the common parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import gpuclean.methods as methods
import gpuclean.metrics as metrics
from gpuclean.plot.common import AFTER, BEFORE, TRUTH, as_rows, canvas, centred, literal, pair, tidy
from gpuclean.support import checks
from gpuclean.transforms.stockwell import stockwell


def _finite(values: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.nan_to_num(centred(values)))


def _title(names: list[str], rows: list[int]) -> str:
    if len(rows) > 3:
        return f"Mean of {len(rows)} channels"
    return ", ".join(names[row] for row in rows)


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
    rows, figure = signals.choose(picks, 2), canvas(figure, 5, 3.2)
    axes, lines = (
        figure.subplots(),
        [("Before", signals.before, BEFORE, "-"), ("After", signals.after, AFTER, "-")],
    )
    if clean is not None:
        lines.append(("True clean signal", as_rows(clean), TRUTH, ":"))
    for label, values, colour, style in lines:
        freqs, density = metrics.power_spectrum(_finite(values[rows]), signals.sfreq)
        shown = (freqs > 0) & (freqs <= fmax) & density.any(axis=0)
        axes.semilogy(freqs[shown], density.mean(axis=0)[shown], style, color=colour, label=label)
    power = literal(f"Power ({signals.unit or 'unit'}²/Hz)")
    tidy(axes, "Frequency (Hz)", power, _title(signals.names, rows))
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
    rows, figure = signals.choose(picks, 2), canvas(figure, 5, 3.2)
    given, cleaned = (_finite(values[rows]) for values in signals[:2])
    freqs, alike = metrics.correlation_by_frequency(given, cleaned, signals.sfreq)
    axes, shown = figure.subplots(), (freqs > 0) & (freqs <= fmax)
    axes.plot(freqs[shown], np.nan_to_num(alike, nan=1).mean(axis=0)[shown], color=AFTER)
    axes.set_ylim(min(0, axes.get_ylim()[0]), 1.03)
    tidy(axes, "Frequency (Hz)", "Correlation of before and after", _title(signals.names, rows))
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
    signals, rule = pair(before, after, sfreq, ch_names, unit), method or methods.Stockwell()
    row, rate = signals.choose(channel, 1)[0], signals.sfreq
    first = round(checks.number("start", start, 0, (signals.before.shape[1] - 2) / rate) * rate)
    frames = _finite(
        np.array([x[row, first : first + round(rule.frame * rate)] for x in signals[:2]])
    )
    transform = stockwell(
        frames, rate, fmax=min(max(fmax, rule.band[1]), rate / 2), backend="numpy"
    )
    sizes, freqs = np.abs(transform.values[:, 1:]), transform.freqs[1:]
    times = transform.times + first / rate + offset
    in_band = (freqs >= rule.band[0]) & (freqs <= rule.band[1])
    figure = canvas(figure, 10, 3.2)
    panels, title = figure.subplots(1, 2, sharey=True), signals.names[row]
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
        if in_band.sum() > 1 and (band := sizes[0, in_band]).any():
            limit = band.mean() + rule.deviations * band.std()
            if band.max() > limit:
                axes.contour(times, freqs[in_band], band, [limit], colors="white", linewidths=0.9)
        tidy(axes, "Time (s)", "Frequency (Hz)", f"{name}: {title}")
        axes.label_outer()
    figure.colorbar(image, ax=panels, label=signals.label("Magnitude"))
    return figure
