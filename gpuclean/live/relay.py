"""Passes time-stamped samples through a `Live`, and keeps count of how that goes."""

import itertools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuclean.findings.finding import Finding
from gpuclean.live.cleaner import Live
from gpuclean.methods.adaptive.streaming.history import Floats

_BREAK = 1.0  # Seconds between two stamps. Wireless devices stamp far less evenly than they sample.
_UNFINISHED = 2.0  # Seconds. An artifact that is more recent is counted the next time.
_LATENCIES = 512


class Status(NamedTuple):
    """The seconds cleaned, the median and worst recent latency in seconds, and what was seen."""

    seconds: float
    latency: float
    worst_latency: float
    artifacts: int
    findings: tuple[Finding, ...]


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

    def _emit(self, cleaned: Floats) -> None:
        if count := cleaned.shape[-1]:
            stamps = self._stamps[:count]
            self._stamps = self._stamps[count:]
            self._publish(cleaned, stamps)
            self._latencies.append(self._clock() - float(stamps.mean()))
            self._samples += count

    def take(self, samples: Floats, stamps: Floats) -> None:
        """Take ``(channels, samples)``. A gap in their stamps starts a new stretch."""
        gaps = np.diff(stamps, prepend=self._stamps[-1:] if len(self._stamps) else stamps[:1])
        breaks = np.flatnonzero(abs(gaps) > _BREAK).tolist()
        for start, stop in itertools.pairwise(sorted({0, *breaks, len(stamps)})):
            if start in breaks:
                self.flush()
            self._stamps = np.concatenate([self._stamps, stamps[start:stop]])
            self._since_break += stop - start
            self._emit(self._live.push(samples[:, start:stop]))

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
        )
