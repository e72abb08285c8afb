"""Scalp maps, seen from above with the nose at the top."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from numpy.typing import NDArray

from gpuclean.cleaning.results import ScalpMap
from gpuclean.plot.common import canvas, literal

_MOST = 12
_FEWEST_FOR_A_FIELD = 8  # Fewer electrodes are drawn as coloured dots alone.


def _flattened(positions: NDArray[Any]) -> NDArray[Any]:
    """Project so that the distance from the centre is the angle from the vertex, 1 at the ears."""
    radius = np.arccos(positions[:, 2].clip(-1, 1)) / (np.pi / 2)
    angle = np.arctan2(positions[:, 1], positions[:, 0])
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def scalp_maps(maps: Sequence[ScalpMap], *, figure: Figure | None = None) -> Figure:
    """Draw up to 12 of ``separate(...).maps``. Channels with no position are left out."""
    from scipy.interpolate import RBFInterpolator

    if len(maps) == 0:
        raise ValueError("there are no scalp maps: they need named channels and eye activity")
    shown = list(maps[:_MOST])
    columns, rows = min(len(shown), 4), -(-len(shown) // 4)
    figure = canvas(figure, 2.4 * columns + 0.9, 2.6 * rows)
    panels, colours = (
        figure.subplots(rows, columns, squeeze=False).ravel(),
        {"cmap": "RdBu_r", "vmin": -1, "vmax": 1},
    )
    for axes, found in zip(panels, shown, strict=False):
        placed = np.isfinite(found.positions).all(axis=1)
        points, weights = _flattened(found.positions[placed]), found.weights[placed]
        head = axes.add_patch(Circle((0, 0), 1, fill=False, lw=1))
        dense = (
            len(points) >= _FEWEST_FOR_A_FIELD
            and np.linalg.matrix_rank(points - points[0], 0.1) == 2
        )
        if dense:
            grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 64)] * 2), axis=-1).reshape(-1, 2)
            field = RBFInterpolator(points, weights, smoothing=1e-3)(grid).reshape(64, 64)
            axes.imshow(
                field, extent=(-1, 1, -1, 1), origin="lower", interpolation="bilinear", **colours
            ).set_clip_path(head)
        dots = axes.scatter(
            *points.T, c=weights, s=8 if dense else 120, edgecolors="k", linewidths=0.4, **colours
        )
        axes.plot([-0.12, 0, 0.12], [0.99, 1.14, 0.99], color="k", lw=1)
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
        peak, end = found.ch_names[int(found.weights.argmax())], found.onset + found.duration
        axes.set_title(
            literal(f"Peak at {peak}") + f"\n{found.onset:.0f} to {end:.0f} s", fontsize="medium"
        )
    for axes in panels:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels, shrink=0.7, label="Weight (peak = 1)", ticks=[-1, 0, 1])
    return figure
