"""Applies one fit to a decimated stream: its filters, the live estimator, and its scalp maps."""

from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import causal, estimator
from gpuclean.methods.adaptive.model import Calibration
from gpuclean.methods.adaptive.sources import Sources
from gpuclean.methods.adaptive.streaming.fault_guard import FaultGuard
from gpuclean.methods.adaptive.streaming.history import Floats
from gpuclean.methods.adaptive.streaming.screen import Drift, Screen
from gpuclean.transforms.bands import Grid

_WARM_UP = 900  # Samples of the past that are read first.
_VALID_SHARE = 0.6  # Of a filter's absolute sum, on valid channels, for its source to be valid.


class Setup(NamedTuple):
    """What stays the same from one fit to the next."""

    backend: Backend
    grid: Grid
    network: Network
    filters: Floats
    calibration: Calibration
    lateral_gain: float


class Follower:
    """Gives the artifact of each further sample, having read a decimated ``(rows, samples)`` past.

    With no `sources`, each row is cleaned alone.
    """

    def __init__(self, setup: Setup, sources: Sources | None, past: Floats) -> None:
        past = past[:, -_WARM_UP:]
        self._setup, self._sources, self._screen = setup, sources, Screen(past)
        self._guard, self._shift = None, np.zeros(1)
        count = len(past) if sources is None else sources.maps.shape[2]
        if sources is not None:
            self._rows, sizes = sources.filters.rows[0], abs(sources.filters.full[0].T)
            self._drift = Drift(self._rows, sources.maps[0], past)
            self._weights = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)
            slow = np.arange(len(causal.LAG_OUTPUTS)) < estimator.LATERAL_BANDS
            self._shift = setup.lateral_gain * sources.filters.lateral[0, :, None] * slow
            self._guard = None if sources.filters.leave_out is None else FaultGuard(count)
        self._level = np.zeros((len(past if sources is None else self._rows), 1))

        signals, valid, good = self._signals(past)
        scale = abs(signals).max(axis=1, keepdims=True) + 1e-300
        given = (
            (signals / scale)[None],
            valid[None],
            Grid(past.shape[1], setup.grid.rate),
        )
        unit = estimator.analyse(setup.backend, *given, ("valid",)).unit[0] * scale
        self._unit = np.where(abs(unit) > 1e-9 * scale, unit, scale)
        shares = np.array([[0.0, 1.0]]) if sources is None else sources.shares[0]
        self._shares, self._is_gated = shares.T[..., None] * self._unit, shares[:, 1].any()
        recent = signals / self._unit
        first = np.median(recent[:, : _WARM_UP // 4], axis=1, keepdims=True)
        self._estimator = causal.Estimator(setup.network, setup.filters, first)
        #: The artifact at the last sample of the past.
        self.last = self._artifact(recent, valid, good)[:, -1:]

    def _signals(self, values: Floats) -> tuple[Floats, Floats, Floats | None]:
        """Return the sources, where they are valid, and the same of the channels if not all are."""
        steps, good = self._screen(values)
        steps = steps if self._sources is None else self._rows @ steps - self._drift(steps)
        signals = steps.cumsum(axis=1) + self._level
        self._level = signals[:, -1:]
        signals = self._guard(signals) if self._guard else signals
        if good is None:
            return signals, np.ones(signals.shape), None
        return (
            signals,
            1.0 * (good if self._sources is None else self._weights @ good > _VALID_SHARE),
            good,
        )

    def _artifact(self, signals: Floats, valid: Floats, good: Floats | None) -> Floats:
        ungated, log_odds = self._estimator.advance(signals, valid, self._shift)
        shares = self._shares[0]
        if self._is_gated:
            shares = shares + self._shares[1] * self._setup.calibration.probability(log_odds)
        activity: Floats = ungated * shares
        artifact = activity if self._sources is None else self._sources.maps[0] @ activity
        return artifact if good is None else artifact * good

    def __call__(self, values: Floats) -> Floats:
        """Return the artifact's B-spline coefficients, which lag behind the samples."""
        signals, valid, good = self._signals(values)
        return self._artifact(signals / self._unit, valid, good)
