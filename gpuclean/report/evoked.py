"""The evoked response to each kind of event, before and after cleaning."""

from collections.abc import Iterator, Sequence

import numpy as np

from gpuclean.io import timeline
from gpuclean.io.bad_spans import BadSpan
from gpuclean.io.events import events_of
from gpuclean.report import figures, quality_figures
from gpuclean.report.excerpts import Excerpts

#: So many of the commonest kinds of event are drawn.
MOST_KINDS = 12
_BASELINE = 0.2  # Seconds.
_RESPONSE = 0.8  # Seconds.
_FEWEST_TRIALS = 5
_MOST_TRIALS = 200

#: A time in seconds, and its item.
_Trial = tuple[float, int]


def trials_by_kind(excerpts: Excerpts) -> dict[str, list[_Trial]]:
    """Return the trials of each kind of event that has enough of them, the commonest first."""
    kinds: dict[str, list[_Trial]] = {}
    for mark in events_of(excerpts.source, excerpts.stream):
        item, time = divmod(mark.onset, excerpts.seconds)
        fits = _BASELINE <= time + 1e-6 <= excerpts.seconds - _RESPONSE / 2
        if fits and 0 <= item < excerpts.stream.items and not timeline.matters(mark.text):
            kinds.setdefault(mark.text, []).append((time, int(item)))
    ordered = sorted(kinds.items(), key=lambda kind: -len(kind[1]))
    return {name: trials for name, trials in ordered if len(trials) >= _FEWEST_TRIALS}


def _is_clear(trial: _Trial, spans: Sequence[BadSpan]) -> bool:
    time, item = trial
    return not any(
        span.item == item and -_RESPONSE < time - span.onset < span.duration + _BASELINE
        for span in spans
    )


def evoked_figures(
    excerpts: Excerpts, kinds: dict[str, list[_Trial]], spans: Sequence[BadSpan]
) -> Iterator[str]:
    """Yield a figure for each kind. After cleaning, trials that touch the `spans` are left out."""
    for name, trials in list(kinds.items())[:MOST_KINDS]:
        drawn = trials[:: -(-len(trials) // _MOST_TRIALS)]
        after = min(_RESPONSE, excerpts.seconds - max(time for time, _ in drawn))
        centres = [(time + (after - _BASELINE) / 2, item) for time, item in drawn]
        _, signals = excerpts.around(centres, _BASELINE + after, excerpts.spread, trend=True)
        before, cleaned = np.nan_to_num(signals.both).reshape(2, len(signals.names), len(drawn), -1)
        is_kept = np.array([_is_clear(trial, spans) for trial in drawn])
        kept = int(is_kept.sum())
        means = np.array([before.mean(axis=1), cleaned[:, is_kept].sum(axis=1) / max(1, kept)])
        means = figures.without_hum(means, signals.sfreq)
        lags = np.arange(means.shape[-1]) / signals.sfreq - _BASELINE
        means = means - means[..., lags <= 0].mean(axis=-1, keepdims=True)
        titles = [f"{name[:40]}, {count} trials" for count in (len(drawn), kept)]
        yield quality_figures.evoked(means, lags, titles, signals.label("Amplitude"))
