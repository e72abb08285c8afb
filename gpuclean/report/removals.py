"""The figures of what the steps `muscle` and `heart` took, from the curves in a record."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpuclean.report.figures import BELOW, LEFT, SIDES, TOP, WIDE
from gpuclean.report.svg import Panel, document, limits
from gpuclean.support.wording import counted

_HEIGHT = 270  # Pixels.


def _curves(axis: Any, sides: Any, across: str, upward: str, title: str) -> str:
    width = WIDE // 2
    panel = Panel(LEFT, TOP, width - LEFT - 20, _HEIGHT, limits(axis, margin=0), limits(sides))
    for values, (_, colour) in zip(sides, SIDES, strict=True):
        panel.line(axis, values, colour, 2)
    panel.axes(across, upward, title)
    panel.legend(*SIDES)
    return document(width, _HEIGHT + TOP + BELOW, panel)


def figures_of(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the option and the figure of each step that took anything."""
    unit = record["unit"] or "unit"
    for option, removal in record["removals"].items():
        axis = np.array(removal["axis"])
        powers = np.array([removal["before"], removal["after"]])
        if option == "muscle":
            decibels = 10 * np.log10(powers.clip(1e-12 * powers.max()))
            label = f"Power (dB of {unit}²/Hz)"
            yield option, _curves(axis, decibels, "Frequency (Hz)", label, "Muscle")
        else:
            title = f"The mean of {counted(removal['beats'], 'heartbeat')}"
            labels = "Time from the beat (s)", f"RMS over the channels ({unit})", title
            yield option, _curves(axis, np.sqrt(powers), *labels)
