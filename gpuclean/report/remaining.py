"""Finds the worst stretches of a result: those that are marked, and the loudest that is not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuclean.io.bad_spans import BadSpan, newly_found
from gpuclean.report.excerpts import Excerpts

_MOST_MARKED = 2
_MOST_CANDIDATES = 24
_SEARCHED_EXCERPTS = 60
_EXCERPT = 10.0  # Seconds.
_RATE = 40.0  # Hertz, at least.
_WINDOW = 1.0  # Seconds.


class Stretch(NamedTuple):
    """Its middle in seconds, and how much its loudest `channels` span in the result."""

    size: float
    time: float
    item: int
    channels: list[str]
    is_marked: bool


def _windows(excerpts: Excerpts, time: float, item: int, spans: Sequence[BadSpan]) -> list[Stretch]:
    """Return each second of an excerpt."""
    rows = list(range(len(excerpts.names)))
    start, signals = excerpts.around([(time, item)], _EXCERPT, rows, False, _RATE)
    length = min(round(_WINDOW * signals.sfreq), signals.after.shape[1])
    count = signals.after.shape[1] // length
    windows = np.nan_to_num(signals.after[:, : count * length]).reshape(len(rows), count, length)
    found = []
    for number, sizes in enumerate(np.ptp(windows, axis=-1).T):
        first = start + number * length / signals.sfreq
        is_marked = any(
            span.item == item and -_WINDOW < first - span.onset < span.duration for span in spans
        )
        loudest = [signals.names[row] for row in sizes.argsort()[::-1][:4]]
        found.append(Stretch(float(sizes.max()), first + _WINDOW / 2, item, loudest, is_marked))
    return found


def worst_stretches(excerpts: Excerpts, spans: Sequence[BadSpan]) -> list[Stretch]:
    """Return the loudest marked stretches, and then the loudest unmarked one that was seen."""
    longest = sorted(newly_found(spans), key=lambda span: -span.duration)[:_MOST_CANDIDATES]
    worst: list[Stretch] = []
    candidates = []
    for span in longest:
        seconds = _windows(excerpts, span.onset + span.duration / 2, span.item, [span])
        candidates += [each for each in seconds if each.is_marked]
    for each in sorted(candidates, reverse=True):
        is_shown = any(each.item == w.item and abs(each.time - w.time) < _EXCERPT for w in worst)
        if not is_shown and len(worst) < _MOST_MARKED:
            worst.append(each)
    unmarked = []
    for time, item in excerpts.evenly(_EXCERPT, _SEARCHED_EXCERPTS):
        unmarked += [each for each in _windows(excerpts, time, item, spans) if not each.is_marked]
    return worst + ([max(unmarked)] if unmarked else [])
