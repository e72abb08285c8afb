"""The figures of a recording's quality and of its evoked responses, as SVG."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.io.bad_spans import BadSpan
from gpuclean.montage.channels import Channel
from gpuclean.plot import content
from gpuclean.plot.content import AFTER, BEFORE
from gpuclean.report.figures import BELOW, LEFT, SIDES, TOP, WIDE, head_outline, time_unit
from gpuclean.report.svg import Panel, document, limits, text

_LANE = 22  # Pixels.
_HEAD = 300  # Pixels.


def bad_channels(
    channels: Sequence[Channel], bad: Mapping[str, str], repaired: Sequence[str]
) -> str:
    """Draw the electrodes from above, and name those that are bad or were interpolated."""
    panel = Panel(125, TOP, _HEAD, _HEAD, (-1.3, 1.3), (-1.3, 1.3))
    labels = []
    head_outline(panel)
    points = content.from_above(np.array([channel.place for channel in channels]))
    for channel, (x, y) in zip(channels, points, strict=True):
        colour = None
        if channel.name in repaired:
            colour = AFTER
        elif channel.name in bad:
            colour = BEFORE
        panel.dot(x, y, 7 if colour else 2.5, colour or "#fff")
        if colour:
            left, top = panel.place(x, y)
            labels.append(text(left, top - 11, channel.name))
    panel.legend(("Bad", BEFORE), ("Repaired", AFTER))
    return document(WIDE // 2, _HEAD + TOP + 20, panel, *labels)


def bad_spans(spans: Sequence[BadSpan], item_seconds: float, seconds: float) -> str:
    """Draw the bad stretches, in a lane for each reason. Epochs lie end to end."""
    reasons = sorted({span.reason for span in spans})
    scale, unit = time_unit(seconds)
    height = _LANE * len(reasons)
    panel = Panel(LEFT + 10, 10, WIDE - LEFT - 30, height, (0, seconds / scale), (0, len(reasons)))
    for span in spans:
        start = span.onset + span.item * item_seconds
        lane = reasons.index(span.reason)
        stop = start + max(span.duration, seconds / panel.width)
        panel.box((start / scale, stop / scale), (lane + 0.1, lane + 0.9), BEFORE)
    panel.axes(f"Time ({unit})", "", "", [(n + 0.5, reason) for n, reason in enumerate(reasons)])
    return document(WIDE, height + 10 + BELOW, panel)


def evoked(means: NDArray[Any], lags: NDArray[Any], titles: Sequence[str], label: str) -> str:
    """Draw ``(2, channels, lags)``: each channel's mean around some events, before and after."""
    panels = []
    for side, (name, colour) in enumerate(SIDES):
        panel = Panel(LEFT + 515 * side, TOP, 485, 200, limits(lags, margin=0), limits(means))
        for values in means[side]:
            panel.line(lags, values, colour, 0.9, 0.7)
        upright, levels = ("", ()) if side else (label, None)
        panel.axes("Time from the event (s)", upright, f"{name}: {titles[side]}", levels)
        panels.append(panel)
    return document(WIDE, 200 + TOP + BELOW, *panels)
