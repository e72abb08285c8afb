"""All the work that touches long arrays: the sums that a fit needs, and applying the fit."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuclean.backends.base import Backend
from gpuclean.backends.channels import Projection
from gpuclean.backends.containers import Array, namespace, table
from gpuclean.backends.rowwise import rowwise
from gpuclean.backends.windows import repeat_taps
from gpuclean.methods.adaptive import faults, statistics
from gpuclean.methods.adaptive.estimator import TINY, Activity, estimate_activity
from gpuclean.methods.adaptive.model import Model
from gpuclean.methods.adaptive.screening import Screened, interpolated, screen
from gpuclean.methods.adaptive.sources import Filters, Sources
from gpuclean.methods.adaptive.statistics import CovarianceSums, LevelSums, RegressionSums
from gpuclean.methods.adaptive.subtraction import lone_coefficients, source_coefficients
from gpuclean.transforms.bands import Grid

Result = TypeVar("Result")

_VALID_SHARE = 0.6  # Of a filter's absolute sum, on valid channels, for its source to be valid.


class _Bands(NamedTuple):
    """The two bands in units of the level, with the `gains` that brought them there."""

    gains: Array
    slow: Array
    fast: Array
    valid: Array | None
    weights: Array
    weight: Array
    gaps: Array


class _Found(NamedTuple):
    """The sources' `signals`, where they are `valid`, and the eye activity in them."""

    signals: Array
    valid: Array | None
    activity: Activity


def _ones(channels: int, dtype: np.dtype[Any]) -> Array:
    return np.ones((1, 1, channels), dtype)


@rowwise
def _relative_scales(backend: Backend, scales: Array) -> tuple[Array, Array]:
    """Return ``(frames, 1, channels)`` over their largest, which keeps squares finite, and that."""
    largest = backend.xp.max(scales, axis=-1, keepdims=True)
    return scales / backend.xp.where(largest > 0, largest, 1), largest


@rowwise
def _scaled_filters(backend: Backend, filters: Array, gains: Array) -> Array:
    return filters * gains


@rowwise
def _channel_shares(backend: Backend, filters: Array) -> Array:
    """Return each channel's share of ``(fits, sources, channels)``."""
    sizes = abs(filters)
    return sizes / (backend.xp.sum(sizes, axis=-1, keepdims=True) + TINY)


@rowwise
def _masked_sources(
    backend: Backend, signals: Array, valid_share: Array | None, weights: Array | None, step: int
) -> tuple[Array, Array]:
    """Return the signals and where they are valid. A jolt would hide the blinks near it."""
    valid = backend.xp.ones_like(signals) > 0 if valid_share is None else valid_share > _VALID_SHARE
    if weights is not None:
        steady = backend.upsample(weights, repeat_taps, step, signals.shape[-1]) > 0
        signals, valid = interpolated(backend, signals, steady), valid & steady
    return signals, backend.xp.astype(valid, signals.dtype)


class Chunk:
    """Screened ``(frames, channels, samples)``.

    Levels and filters come from wherever the backend solves small problems, and sums go there.
    What two steps share is kept, so applying a fit to the chunk that gave it repeats nothing.

    Parameters
    ----------
    bias : float
        Added to the log odds of removal.
    """

    def __init__(
        self, backend: Backend, frames: Array, grid: Grid, model: Model, bias: float
    ) -> None:
        self.backend, self.frames, self.grid = backend, frames, grid
        self.model, self.bias = model, bias
        self.screened = screen(backend, frames, grid)
        if backend.prefers_single and frames.dtype.itemsize > 4:  # The values are of order one.
            parts: Any = self.screened
            self.screened = Screened(*(part.astype("f4") for part in parts[:3]), *parts[3:])
        self._kept: dict[str, tuple[object, Any]] = {}

    def _keep(self, name: str, owner: object, compute: Callable[[], Result]) -> Result:
        if name not in self._kept or self._kept[name][0] is not owner:
            self._kept[name] = owner, compute()
        return self._kept[name][1]  # type: ignore[no-any-return]

    def _send(self, small: Array) -> Array:
        return self.backend.send(small, self.screened.values)

    def _raw_bands(self) -> tuple[Array, ...]:
        given = self.backend, *self.screened[:3], self.grid
        return self._keep("raw", None, lambda: statistics.bands_and_levels(*given))

    def _bands(self, levels: LevelSums) -> _Bands:
        def compute() -> _Bands:
            backend, (_, _, slow, fast, *mask) = self.backend, self._raw_bands()
            del self._kept["raw"]
            stacked, scales = self._send(namespace(levels.logs).stack(levels)), self.screened.scales
            gains, slow, fast = statistics.normalised_bands(backend, slow, fast, scales, stacked)
            valid = present = None
            if mask:
                valid, present = (
                    mask[0],
                    backend.mix(table(_ones, int(slow.shape[1]), like=slow), mask[0]),
                )
            weights = statistics.sample_weights(backend, slow, present)
            return _Bands(gains, slow, fast, valid, *weights)

        return self._keep("bands", levels, compute)

    def level_sums(self) -> LevelSums:
        """Return the sums that give each channel's level."""
        return LevelSums(*self.backend.fetch(self._raw_bands()[:2]))

    def covariance_sums(self, levels: LevelSums) -> CovarianceSums:
        """Return the sums that give each band's covariance."""
        backend, bands = self.backend, self._bands(levels)
        slow, fast = (
            backend.weighted_products(b, b, bands.weights) for b in (bands.slow, bands.fast)
        )
        if bands.valid is None:
            slow, fast, weight = backend.fetch((slow, fast, bands.weight))
            return CovarianceSums(slow, fast, weight, weight)
        observed = backend.weighted_products(bands.valid, bands.weights, bands.weights)
        return CovarianceSums(*backend.fetch((slow, fast, bands.weight, observed)))

    def _regression_sums(
        self, bands: _Bands, activity: Array, power: Array, waveform: Array
    ) -> RegressionSums:
        pairs = [(bands.slow, activity), (activity, activity)]
        pairs += [] if bands.valid is None else [(bands.valid, power)]
        products = [self.backend.weighted_products(*pair, bands.weights) for pair in pairs]
        waveform, cross, gram, *observed = self.backend.fetch((waveform, *products))
        always = namespace(gram).linalg.diagonal(gram)[:, None]
        return RegressionSums(cross, gram, observed[0] if observed else always, waveform)

    def transient_sums(self, levels: LevelSums, filters: Array, ceilings: Array) -> RegressionSums:
        """Return the sums that give the maps of whatever stands out through these filters."""
        backend, bands = self.backend, self._bands(levels)
        slow = backend.mix(self._send(filters.mT), bands.slow)
        found = statistics.transients(
            backend, slow, bands.weights, self._send(ceilings), bands.gaps
        )
        return self._regression_sums(bands, *found)

    def activity_sums(self, levels: LevelSums, filters: Filters) -> RegressionSums:
        """Return the sums that give the maps of the eye activity that these filters pass."""
        bands, (signals, valid, activity) = self._bands(levels), self.find(levels, filters)
        parts = statistics.waveforms(
            self.backend, signals, valid, *activity, bands.weights, self.grid
        )
        return self._regression_sums(bands, *parts)

    def find(self, levels: LevelSums, filters: Filters) -> _Found:
        """Return the sources and their eye activity, by filters for channels over their levels."""

        def compute() -> _Found:
            bands, rows, lateral = self._bands(levels), filters.rows, filters.lateral
            return self._find(self._send(rows), self._send(lateral), bands.gains.mT, bands.weights)

        return self._keep("found", filters, compute)

    def _sources(self, rows: Array, count: int, gains: Array) -> tuple[Array, Array | None]:
        """Return the sources with no electrode's faults, and their share on valid channels."""
        backend, (values, _, valid, *_) = self.backend, self.screened
        scaled = _scaled_filters(backend, rows, gains)
        mixed = backend.mix(scaled, values).reshape(len(values), -1, count, self.grid.length)
        signals, leave_out = mixed[:, 0], backend.xp.permute_dims(mixed[:, 1:], (1, 0, 2, 3))
        if len(leave_out):
            signals = faults.repaired(backend, signals, leave_out, self.grid)
        if valid is None:
            return signals, None
        return signals, backend.mix(_channel_shares(backend, rows[:, :count]), valid)

    def _find(self, rows: Array, lateral: Array, gains: Array, weights: Array | None) -> _Found:
        backend, model = self.backend, self.model
        signals, valid = self._sources(rows, lateral.shape[1], gains)
        if weights is not None and backend.is_host and weights.all():
            weights = None
        if valid is not None or weights is not None:
            step = statistics.band_step(self.grid)
            signals, valid = _masked_sources(backend, signals, valid, weights, step)
        calibration = model.calibration["source"].shifted(self.bias)
        given = signals, valid, self.grid, model.estimator, calibration
        activity = estimate_activity(backend, *given, lateral, model.lateral_gain)
        return _Found(signals, valid, activity)

    def _projection(self, maps: Array, coefficients: Array) -> Projection:
        xp, dtype = self.backend.xp, self.frames.dtype
        maps, coefficients = (xp.astype(part, dtype, copy=False) for part in (maps, coefficients))
        return Projection(maps, coefficients, self.grid.factor, *self.screened[3:])

    def apply(self, sources: Sources) -> Projection:
        """Return the artifact that fitted sources find. It never waits for a device."""
        backend, scaling = self.backend, sources.scaling
        if scaling is None:
            rows, lateral, maps, shares = sources.beside(self.screened.values)
            gains, unit = _relative_scales(backend, self.screened.scales.mT)
            found = self._find(rows, lateral, gains, None)
        else:
            maps, shares, unit = map(self._send, (sources.maps, sources.shares, scaling.unit))
            found = self.find(scaling.levels, sources.filters)
        coefficients = source_coefficients(backend, *found.activity, shares, unit, self.grid)
        return self._projection(maps, coefficients)

    def apply_alone(self) -> Projection:
        """Return the artifact of frames that each hold one channel, by its waveform alone."""
        backend, (values, scales, valid, *_) = self.backend, self.screened
        calibration = self.model.calibration["lone_signal"]
        calibration = calibration.shifted(calibration.slope * self.bias)
        given = values, valid, self.grid, self.model.estimator, calibration
        found = estimate_activity(backend, *given, size_odds=self.model.size_odds)
        return self._projection(scales, lone_coefficients(backend, found.gated, self.grid))
