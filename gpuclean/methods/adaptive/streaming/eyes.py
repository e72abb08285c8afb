"""The default method on a stream: it fits the last minute again and again, and applies each fit."""

import dataclasses
import math

import numpy as np

from gpuclean.backends import selection
from gpuclean.backends.network import windows
from gpuclean.backends.windows import decimation_taps, spline_taps
from gpuclean.methods.adaptive import Adaptive, causal
from gpuclean.methods.adaptive.sources import Sources
from gpuclean.methods.adaptive.streaming.follower import Follower, Setup
from gpuclean.methods.adaptive.streaming.history import Floats, History
from gpuclean.methods.base import Context
from gpuclean.montage.channels import Channel
from gpuclean.transforms.bands import Grid
from gpuclean.transforms.framing import Framing

#: Seconds that a fit reads, and that the findings tell of.
WINDOW = 60.0
_FIRST_FIT = 3.0  # Seconds after the start of a stream.
_GROWTH = 1.6  # The next fit comes when the stream is so many times as old.
_LONGEST_WAIT = 20.0  # Seconds between two fits.
_TRUSTED = 30.0  # Seconds. Until a stream is so old, a fit that was given is kept.
_HANDOVER = 0.3  # Seconds, in which the step from one fit's artifact to the next dies away.
_LEAST_FOR_CUBIC = 6  # Knots of delay.


def _interpolation_taps(factor: int, ahead: int) -> Floats:
    """Return ``(knots, factor)`` polyphase taps that reach so many knots ahead."""
    phases = (np.arange(factor) + 0.5) / factor
    return (np.ones((1, 1)), np.array([1 - phases, phases]), spline_taps(factor, float))[ahead]


class Eyes:
    """Estimates the artifact of each sample by the time that it is `delay` samples old.

    Knot n is the decimated sample just before sample ``n * factor``. With no `channels`, each row
    is cleaned alone.

    Attributes
    ----------
    sources : Sources or None
        The fit in use.
    given, removed : History
        The decimated signal, and its artifact, which is `lag` knots behind.
    knots : int
        How many there have been.
    """

    def __init__(
        self,
        method: Adaptive,
        sfreq: float,
        delay: int,
        rows: int,
        channels: tuple[Channel, ...] | None,
        sources: Sources | None,
    ) -> None:
        self._method = method
        self._channels = channels
        self.sources = sources
        self._was_given = bool(sources)
        self.grid = grid = Grid(0, sfreq)
        # Decimation looks two knots ahead, and so does cubic interpolation. Straight lines need
        # only one, and leave the estimator more of a short delay.
        knots = (delay + 1) // grid.factor
        ahead = 0
        if grid.factor > 1:
            ahead = 2 if knots >= _LEAST_FOR_CUBIC else 1
        most = knots - 2 - ahead if ahead else delay
        self.lag = max(lag for lag in causal.LAGS if lag <= most)
        trained = causal.shipped()
        network = causal.at_lag(trained.estimator, self.lag)
        layers = [
            dataclasses.replace(k, weights=k.weights.astype(float), bias=k.bias.astype(float))
            if k.kind == "conv"
            else k
            for k in network.layers
        ]
        self._setup = Setup(
            selection.create("numpy", 1),
            grid,
            dataclasses.replace(network, layers=tuple(layers)),
            causal.filters_for(grid, self.lag, np.empty(0)),
            trained.calibration["source" if channels else "lone_signal"].shifted(
                2 * math.log(method.strength)
            ),
        )
        self._length = round(WINDOW * grid.rate)
        self.knots = 0
        self._next_fit = round(_FIRST_FIT * grid.rate)
        self.given = History(rows, self._length)
        self.removed = History(rows, self._length)
        self._down = (
            np.array(decimation_taps(grid.factor)) / grid.factor if grid.factor > 1 else np.ones(1)
        )
        self._up = _interpolation_taps(grid.factor, ahead)
        self._follower: Follower | None = None
        self._fitted_at = 0
        self._raw: Floats | None = None
        self._coefficients = np.zeros((rows, len(self._up) - 1))
        self._step = np.zeros((rows, 1))
        # The first block that interpolation gives starts so long before the stream.
        early = (self.lag + ahead) * grid.factor
        self._ready = np.zeros((rows, max(0, -early)))
        self._unwanted = max(0, early)

    def _fitted(self, past: Floats) -> Sources | None:
        assert self._channels is not None
        setup = self._setup
        samples = past.shape[1]
        finite = np.isfinite(past)
        centred = past - np.take_along_axis(np.where(finite, past, 0), finite.argmax(1)[:, None], 1)
        scaled = centred / (np.abs(centred, where=finite, out=np.zeros_like(past)).max() or 1.0)
        context = Context(
            setup.backend, self.grid.rate, Framing(samples, samples, 0), 1, self._channels
        )
        chunk = self._method.prepare(scaled[None].astype(np.float32), context)
        fit = self._method.fit(lambda function: iter([function(chunk, context)]), context)
        return self._method.restore(fit.stored(), len(past)) if fit.ocular_maps.size else None

    def _refit(self) -> None:
        past = self.given.last()
        rate = self.grid.rate
        self._next_fit = self.knots + round(min((_GROWTH - 1) * self.knots, _LONGEST_WAIT * rate))
        if self._channels and not (self._was_given and self.knots < _TRUSTED * rate):
            fit = self._fitted(past)
            # A minute with no blink says nothing about where the eyes are.
            if fit and (fit.found_eyes or not (self.sources and self.sources.found_eyes)):
                self.sources = fit
        if self.sources or not self._channels:
            self._follower = Follower(self._setup, self.sources, past)
            self._step = self.removed.last(1) - self._follower.last

    def _estimated(self, values: Floats) -> Floats:
        """Return the artifact's coefficients for more knots, none of them past the next fit."""
        count = values.shape[1]
        found = self._follower(values) if self._follower else np.zeros(values.shape)
        age = (self.knots - self._fitted_at) / (_HANDOVER * self.grid.rate)
        if age < 1 and self._follower:
            found += self._step * (1 - age - np.arange(count) / (_HANDOVER * self.grid.rate)).clip(
                0
            )
        self.given.add(values)
        self.removed.add(found)
        self.knots += count
        if self.knots == self._next_fit:
            with self._setup.backend.session():
                self._refit()
            self._fitted_at = self.knots
        return found

    def advance(self, samples: Floats, wanted: int) -> Floats:
        """Take more ``(rows, samples)``, and return the artifact of the next `wanted` old ones."""
        factor = self.grid.factor
        reach = len(self._down)
        before = samples[:, :1].repeat(reach // 2, axis=1) if self._raw is None else self._raw
        joined = np.concatenate([before, samples], axis=1)
        parts = [self._coefficients]
        count = max(0, (joined.shape[1] - reach) // factor + 1)
        self._raw = joined[:, count * factor :]
        if count:
            knots = windows(joined, reach)[:, ::factor] @ self._down
            while knots.shape[1]:
                size = self._next_fit - self.knots
                parts.append(self._estimated(knots[:, :size]))
                knots = knots[:, size:]
            coefficients = np.concatenate(parts, axis=1)
            self._coefficients = coefficients[:, count:]
            curves = (windows(coefficients, len(self._up)) @ self._up).reshape(len(samples), -1)
            self._ready = np.concatenate([self._ready, curves[:, self._unwanted :]], axis=1)
            self._unwanted = max(0, self._unwanted - curves.shape[1])
        found = self._ready[:, :wanted]
        self._ready = self._ready[:, wanted:]
        return found
