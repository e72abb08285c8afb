"""Draws a benchmark: a panel for each figure, with every group beside the mean and its interval."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuclean.benchmarking.figures import FIGURES
from gpuclean.benchmarking.intervals import bootstrap
from gpuclean.plot.canvas import canvas, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 7.2  # Inches, which is the width of a page of two columns.
_MOST_DOTS = 150
_COLOUR = "#0072b2"


def _panel(axes: Any, name: str, by_method: Mapping[str, Sequence[float]], seed: int) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    rng = np.random.default_rng(seed)
    if FIGURES[name].ideal is not None:
        axes.axvline(FIGURES[name].ideal, color="0.6", linestyle=":", linewidth=1)
    for place, values in enumerate(by_method.values()):
        interval = bootstrap(values, seed)
        if interval is None:
            where = axes.get_yaxis_transform()
            axes.text(
                0.5,
                place,
                "no result",
                transform=where,
                ha="center",
                va="center",
                color="0.5",
                size=7,
            )
            continue
        dots = rng.permutation(values)[:_MOST_DOTS]
        heights = place + rng.uniform(-0.25, 0.25, len(dots))
        axes.plot(dots, heights, ".", color=_COLOUR, alpha=0.4, markersize=4, markeredgewidth=0)
        axes.plot([interval.low, interval.high], [place, place], color="black", linewidth=1.2)
        axes.plot(interval.mean, place, "|", color="black", markersize=8, markeredgewidth=1.5)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    if name == "milliseconds":
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        if np.divide(*axes.get_xlim()) < 0.1:
            axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_yticks(range(len(by_method)), map(literal, by_method))
    axes.set_ylim(len(by_method) - 0.5, -0.5)
    axes.set_xlabel(FIGURES[name].heading, size=9)
    axes.tick_params(labelsize=8, which="both")
    axes.spines[["top", "right"]].set_visible(False)


def panels(
    values: Mapping[str, Mapping[str, Sequence[float]]], seed: int, figure: "Figure | None" = None
) -> "Figure":
    """Return the figure, given each group's value by figure and by method."""
    methods = len(next(iter(values.values())))
    columns = 3 if len(values) <= 6 else 4
    rows = math.ceil(len(values) / columns)
    figure = canvas(figure, _WIDTH, rows * (0.65 + 0.22 * methods))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, (name, by_method) in zip(grid, values.items(), strict=False):
        _panel(axes, name, by_method, seed)
    for axes in grid[len(values) :]:
        axes.remove()
    return figure
