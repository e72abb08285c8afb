"""Scalp maps, seen from above with the nose at the top."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.plot import content
from gpuclean.plot.canvas import canvas, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def scalp_maps(maps: Sequence[ScalpMap], *, figure: Figure | None = None) -> Figure:
    """Draw up to 12 of ``separate(...).maps``. Channels with no position are left out."""
    from matplotlib.patches import Circle

    if len(maps) == 0:
        raise ValueError("there are no scalp maps: they need named channels and eye activity")
    shown = list(maps[: content.MOST_MAPS])
    columns = min(len(shown), 4)
    rows = -(-len(shown) // 4)
    figure = canvas(figure, 2.4 * columns + 0.9, 2.6 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    colours = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    for axes, found in zip(panels, shown, strict=False):
        points, weights, field, title = content.head(found)
        head = axes.add_patch(Circle((0, 0), 1, fill=False, lw=1))
        if dense := field is not None:
            axes.imshow(
                field, extent=(-1, 1, -1, 1), origin="lower", interpolation="bilinear", **colours
            ).set_clip_path(head)
        dots = axes.scatter(
            *points.T, c=weights, s=8 if dense else 120, edgecolors="k", linewidths=0.4, **colours
        )
        axes.plot([-0.12, 0, 0.12], [0.99, 1.14, 0.99], color="k", lw=1)
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
        axes.set_title("\n".join(map(literal, title)), fontsize="medium")
    for axes in panels:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Weight (peak = 1)", ticks=[-1, 0, 1])
    return figure
