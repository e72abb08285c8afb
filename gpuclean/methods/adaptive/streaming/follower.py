"""Applies one fit to a decimated stream: its filters, the live estimator, and its scalp maps."""

from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import causal, estimator, faults
from gpuclean.methods.adaptive.model import Calibration
from gpuclean.methods.adaptive.sources import VALID_SHARE, Sources
from gpuclean.methods.adaptive.streaming.fault_guard import FaultGuard
from gpuclean.methods.adaptive.streaming.history import Floats
from gpuclean.methods.adaptive.streaming.screen import Drift, Screen
from gpuclean.transforms.bands import Grid

_WARM_UP = 900  # Samples of the past that are read first.
# A leave-out estimate that has less of its weight on valid channels is no check on its source.
_CHECKING_SHARE = 0.8


class Setup(NamedTuple):
    """What stays the same from one fit to the next."""

    backend: Backend
    grid: Grid
    network: Network
    filters: Floats
    calibration: Calibration


class _Signals(NamedTuple):
    """The sources, where they are `valid`, and their disagreements with the leave-out estimates.

    `good` says where each channel is valid, and is None if all are.
    """

    signals: Floats
    valid: Floats
    good: Floats | None
    disagreements: Floats


class Follower:
    """Gives the artifact of each further sample, having read a decimated ``(rows, samples)`` past.

    With no `sources`, each row is cleaned alone.
    """

    def __init__(self, setup: Setup, sources: Sources | None, past: Floats) -> None:
        past = past[:, -_WARM_UP:]
        self._setup = setup
        self._sources = sources
        self._screen = Screen(past, None if sources is None else sources.maps[0])
        self._guard = None
        count = len(past) if sources is None else sources.maps.shape[2]
        if sources is not None:
            self._rows = sources.filters.rows[0]
            sizes = abs(self._rows)
            self._drift = Drift(self._rows, sources.maps[0], past)
            self._weights = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)
            self._guard = None if sources.filters.leave_out is None else FaultGuard(count)
        self._level = np.zeros((len(past if sources is None else self._rows), 1))

        signals, valid, good, disagreements = self._signals(past)
        scale = abs(signals).max(axis=1, keepdims=True) + 1e-300
        given = (
            (signals / scale)[None],
            valid[None],
            Grid(past.shape[1], setup.grid.rate),
        )
        unit = estimator.analyse(setup.backend, *given, ("valid",)).unit[0] * scale
        self._unit = np.where(abs(unit) > 1e-9 * scale, unit, scale)
        shares = np.array([[0.0, 1.0]]) if sources is None else sources.shares[0]
        self._shares = shares.T[..., None] * self._unit
        self._is_gated = shares[:, 1].any()
        recent = signals / self._unit
        first = np.median(recent[:, : _WARM_UP // 4], axis=1, keepdims=True)
        lateral = np.zeros((count, 1)) if sources is None else sources.filters.lateral[0]
        self._estimator = causal.Estimator(setup.network, setup.filters, first, lateral)
        #: The artifact at the last sample of the past.
        self.last = self._artifact(_Signals(signals, valid, good, disagreements))[:, -1:]

    def _valid_steps(self, steps: Floats, good: Floats | None) -> tuple[Floats, Floats]:
        """Return the changes of the sources and their leave-out estimates, and the sources' mask.

        The mask is 1 where a source is valid. A leave-out estimate that needs a missing channel
        would make each blink look like a fault, so the estimate follows its source meanwhile.
        """
        if self._sources is None:
            return steps, np.ones(steps.shape) if good is None else good.astype(float)
        shape = -1, self._sources.maps.shape[2], steps.shape[1]
        mixed = self._rows @ steps - self._drift(steps)
        if good is None:
            return mixed, np.ones(shape[1:])
        estimates = mixed.reshape(shape)
        valid_shares = (self._weights @ good).reshape(shape)
        estimates = np.where(valid_shares > _CHECKING_SHARE, estimates, estimates[0])
        return estimates.reshape(mixed.shape), (valid_shares[0] > VALID_SHARE).astype(float)

    def _signals(self, values: Floats) -> _Signals:
        steps, good = self._screen(values)
        steps, valid = self._valid_steps(steps, good)
        signals = steps.cumsum(axis=1) + self._level
        self._level = signals[:, -1:]
        if self._guard:
            estimates = signals.reshape(1 + faults.GROUPS, -1, signals.shape[1])
            signals = self._guard(signals)
            disagreements = estimates[1:] - signals
        else:
            disagreements = np.zeros((faults.GROUPS, *signals.shape))
        return _Signals(signals, valid, good, disagreements)

    def _artifact(self, given: _Signals) -> Floats:
        ungated, log_odds = self._estimator.advance(
            given.signals / self._unit, given.valid, given.disagreements / self._unit
        )
        shares = self._shares[0]
        if self._is_gated:
            shares = shares + self._shares[1] * self._setup.calibration.probability(log_odds)
        activity: Floats = ungated * shares
        artifact = activity if self._sources is None else self._sources.maps[0] @ activity
        return artifact if given.good is None else artifact * given.good

    def __call__(self, values: Floats) -> Floats:
        """Return the artifact's B-spline coefficients, which lag behind the samples."""
        return self._artifact(self._signals(values))
