"""Applies one fit to a decimated stream: its filters, the live estimator, and its scalp maps."""

from typing import NamedTuple

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.network import Network, running_mean
from gpuclean.live.faults import FaultGuard
from gpuclean.live.filters import Differences, ShortFilter
from gpuclean.live.history import Floats
from gpuclean.methods.adaptive import causal, estimator
from gpuclean.methods.adaptive.model import Calibration
from gpuclean.methods.adaptive.sources import Sources
from gpuclean.support.medians import nonzero_median
from gpuclean.transforms.bands import Grid

_DRIFT = 75.0  # Samples.
_WARM_UP = 900  # Samples of the past that are read first.
#: Times a channel's usual change. No eyelid is so quick, so the channel counts as missing.
_JUMP = 250.0
_VALID_SHARE = 0.6  # Of a filter's absolute sum, on valid channels, for its source to be valid.


class Setup(NamedTuple):
    """What stays the same from one fit to the next."""

    backend: Backend
    grid: Grid
    network: Network
    filters: Floats
    calibration: Calibration
    lateral_gain: float


class _Screen:
    """Holds a channel at its last good value while it is missing, flat or jumping.

    Where it then returns far from that value, the jump is taken out.
    """

    def __init__(self, past: Floats) -> None:
        usual = nonzero_median(abs(Differences()(past)[0]))
        self._limits, self._differences = np.where(usual > 0, _JUMP * usual, np.inf), Differences()
        self._jumps, self._good_for = ShortFilter(np.ones(6), len(past)), 0
        self._last = np.full((len(past), 1), np.nan)

    def __call__(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Return the changes from sample to sample, and where they are good unless all are."""
        sizes = abs(steps := self._differences(values)[0])
        if self._good_for > 6 and sizes.all() and not (sizes > self._limits).any():
            self._last = values[:, -1:]
            return steps, None
        good = (sizes > 0) & (self._jumps(sizes > self._limits) == 0)
        self._good_for = self._good_for + values.shape[1] if good.all() else 0
        places = np.maximum.accumulate(good * np.arange(1, values.shape[1] + 1), axis=1)
        held = np.take_along_axis(np.concatenate([self._last, values], axis=1), places, 1)
        steps, self._last = np.diff(held, prepend=self._last), held[:, -1:]
        return np.where(abs(steps) < 4 * self._limits, steps, 0), good


class _Drift:
    """Follows the slope of what the scalp maps cannot explain of each filter's output.

    A filter that cancels the brain has large weights, which magnify each electrode's own drift.
    Held gaze lies along the maps, and so has no part in this.
    """

    def __init__(self, rows: Floats, maps: Floats) -> None:
        self._beside, self._last = rows - rows @ maps @ np.linalg.pinv(maps, 0.02), 0.0

    def __call__(self, steps: Floats) -> Floats:
        slopes = running_mean(self._beside @ steps, self._last, _DRIFT)
        self._last = slopes[:, -1:]
        return np.asarray(slopes)


class Follower:
    """Gives the artifact of each further sample, having read a decimated ``(rows, samples)`` past.

    With no `sources`, each row is cleaned alone.
    """

    def __init__(self, setup: Setup, sources: Sources | None, past: Floats) -> None:
        past = past[:, -_WARM_UP:]
        self._setup, self._sources, self._screen = setup, sources, _Screen(past)
        self._guard, self._shift = None, np.zeros(1)
        count = len(past) if sources is None else sources.maps.shape[2]
        if sources is not None:
            self._rows, sizes = sources.filters.rows[0], abs(sources.filters.full[0].T)
            self._drift = _Drift(self._rows, sources.maps[0])
            self._weights = sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)
            slow = np.arange(len(estimator.OUTPUTS)) < estimator.LATERAL_BANDS
            self._shift = setup.lateral_gain * sources.filters.lateral[0, :, None] * slow
            self._guard = None if sources.filters.leave_out is None else FaultGuard(count)
        self._level = np.zeros((len(past if sources is None else self._rows), 1))

        signals, valid, _ = self._signals(past)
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
        self.last = self._artifact(recent, valid)[:, -1:]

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

    def _artifact(self, signals: Floats, valid: Floats) -> Floats:
        ungated, log_odds = self._estimator.advance(signals, valid, self._shift)
        shares = self._shares[0]
        if self._is_gated:
            shares = shares + self._shares[1] * self._setup.calibration.probability(log_odds)
        activity: Floats = ungated * shares
        return activity if self._sources is None else self._sources.maps[0] @ activity

    def __call__(self, values: Floats) -> Floats:
        """Return the artifact's B-spline coefficients, which lag behind the samples."""
        signals, valid, good = self._signals(values)
        artifact = self._artifact(signals / self._unit, valid)
        return artifact if good is None else artifact * good
