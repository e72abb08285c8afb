"""Passes time-stamped samples through a `Live`, and keeps count of how that goes."""

import itertools
import logging
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.findings.finding import Finding
from gpuclean.live.cleaner import Live
from gpuclean.live.losses import Losses
from gpuclean.methods.adaptive.streaming.history import Floats

_BREAK = 1.0  # Seconds between two stamps. Wireless devices stamp far less evenly than they sample.
_UNFINISHED = 2.0  # Seconds. An artifact that is more recent is counted the next time.
_LATENCIES = 512
_MISSING = "%.1f s of samples are missing: the source paused, or a backlog overflowed."
_JUMPED = "The time stamps jumped back by %.1f s, so a new stretch begins."

_log = logging.getLogger("gpuclean")


class Status(NamedTuple):
    """The seconds cleaned, the median and worst recent latency in seconds, and what was seen.

    `lost` counts the samples that the time stamps show to be missing within a stretch.
    """

    seconds: float
    latency: float
    worst_latency: float
    artifacts: int
    findings: tuple[Finding, ...]
    lost: int


class Relay:
    """Gives `publish` each cleaned ``(channels, samples)`` with the stamps that they came with.

    `clock` tells the time in the stamps' own seconds.
    """

    def __init__(
        self, live: Live, publish: Callable[[Floats, Floats], None], clock: Callable[[], float]
    ) -> None:
        self._live = live
        self._publish = publish
        self._clock = clock
        self._stamps = np.empty(0)
        self._latencies = deque[float](maxlen=_LATENCIES)
        self._samples = self._since_break = self._artifacts = 0
        self._counted_until = 0.0
        self._losses = Losses(live.sfreq)
        self._lost = 0
        self._last_stamp: float | None = None

    def _emit(self, cleaned: Floats) -> None:
        stamps, self._stamps = np.split(self._stamps, [cleaned.shape[-1]])
        has_arrived = ~np.isnan(stamps)
        if has_arrived.any():
            self._publish(cleaned[:, has_arrived], stamps[has_arrived])
            self._latencies.append(self._clock() - float(stamps[has_arrived].mean()))
            self._samples += int(has_arrived.sum())

    def _push(self, samples: Floats, stamps: Floats, missing: NDArray[np.intp]) -> None:
        """Clean samples, with NaN for the `missing` ones before each, which are not published."""
        if lost := int(missing.sum()):
            before = np.repeat(np.arange(len(stamps)), missing)
            samples = np.insert(samples, before, np.nan, axis=1)
            stamps = np.insert(stamps, before, np.nan)
            self._lost += lost
        self._stamps = np.concatenate([self._stamps, stamps])
        self._since_break += len(stamps)
        self._emit(self._live.push(samples))

    def take(self, samples: Floats, stamps: Floats) -> None:
        """Take ``(channels, samples)``. A long gap in their stamps starts a new stretch."""
        if not len(stamps):
            return
        period = 1 / self._live.sfreq
        last = stamps[0] - period if self._last_stamp is None else self._last_stamp
        steps = np.diff(stamps, prepend=last)
        self._last_stamp = float(stamps[-1])
        is_break = abs(steps) > _BREAK
        missing = self._losses.before_each(np.where(is_break, period, steps))
        breaks = np.flatnonzero(is_break).tolist()
        for start, stop in itertools.pairwise(sorted({0, *breaks, len(stamps)})):
            if start in breaks:
                self.flush()
                _log.warning(_JUMPED if steps[start] < 0 else _MISSING, abs(steps[start]))
            self._push(
                samples[:, start:stop].astype(float), stamps[start:stop], missing[start:stop]
            )

    def flush(self) -> None:
        """Publish all that is waiting, and end the stretch."""
        if self._since_break:
            self._emit(self._live.flush())
            self._count(np.inf)
            self._since_break = 0
            self._counted_until = 0.0

    def _count(self, until: float) -> None:
        onsets = self._live.events.onset
        self._artifacts += int(np.count_nonzero((onsets >= self._counted_until) & (onsets < until)))
        self._counted_until = max(until, self._counted_until)

    def status(self) -> Status:
        """Return how it has gone. To count every artifact, ask at least once a minute."""
        if self._since_break:
            self._count(self._since_break / self._live.sfreq - _UNFINISHED)
        latencies = self._latencies or [np.nan]
        seconds = self._samples / self._live.sfreq
        return Status(
            seconds,
            float(np.median(latencies)),
            max(latencies),
            self._artifacts,
            self._live.findings,
            self._lost,
        )
