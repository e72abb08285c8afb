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
from gpuclean.methods.adaptive.estimator import TINY, Activity, Place, estimate_activity
from gpuclean.methods.adaptive.matrices import diagonal
from gpuclean.methods.adaptive.model import Model
from gpuclean.methods.adaptive.screening import interpolated, screen
from gpuclean.methods.adaptive.sources import VALID_SHARE, Filters, Sources
from gpuclean.methods.adaptive.statistics import CovarianceSums, Excerpt, LevelSums, RegressionSums
from gpuclean.methods.adaptive.subtraction import lone_coefficients, source_coefficients
from gpuclean.transforms.bands import Grid

Result = TypeVar("Result")


class _Bands(NamedTuple):
    """The three bands in units of the level, with the `gains` that brought them there."""

    gains: Array
    slow: Array
    fast: Array
    wide: Array
    valid: Array | None
    weights: Array
    weight: Array


class _Found(NamedTuple):
    """The sources' `signals`, where they are `valid`, their `place`, and their eye activity."""

    signals: Array
    valid: Array | None
    place: Place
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
    """Return the sources and where they are valid. Jolts are masked, as they would hide blinks."""
    valid = backend.xp.ones_like(signals) > 0 if valid_share is None else valid_share > VALID_SHARE
    if weights is not None:
        steady = backend.upsample(weights, repeat_taps, step, signals.shape[-1]) > 0
        signals = interpolated(backend, signals, steady)
        valid = valid & steady
    return signals, backend.xp.astype(valid, signals.dtype)


@rowwise
def _disagreements(backend: Backend, signals: Array, leave_out: Array) -> Array:
    return backend.xp.stack([estimate - signals for estimate in leave_out])


class Chunk:
    """Screened ``(frames, channels, samples)``.

    Levels and filters come from wherever the backend solves small problems, and sums go there.
    What two steps share is kept, so applying a fit to the chunk that gave it repeats nothing.

    Parameters
    ----------
    bias : float
        Added to the log odds of removal.
    items : int
        How many items the frames come from. The frames of one item lie together.
    """

    def __init__(
        self, backend: Backend, frames: Array, grid: Grid, model: Model, bias: float, items: int = 1
    ) -> None:
        self.backend = backend
        self.frames = frames
        self.grid = grid
        self.model = model
        self.bias = bias
        self.items = items
        self.screened = screen(backend, frames, grid)
        if backend.prefers_single and frames.dtype.itemsize > 4:  # The values are of order one.
            valid = self.screened.valid
            self.screened = self.screened._replace(
                values=self.screened.values.astype("f4"),
                scales=self.screened.scales.astype("f4"),
                valid=None if valid is None else valid.astype("f4"),
            )
        self._kept: dict[str, tuple[object, Any]] = {}

    def _keep(self, name: str, owner: object, compute: Callable[[], Result]) -> Result:
        if name not in self._kept or self._kept[name][0] is not owner:
            self._kept[name] = owner, compute()
        return self._kept[name][1]  # type: ignore[no-any-return]

    def _send(self, small: Array) -> Array:
        return self.backend.send(small, self.screened.values)

    def _raw_bands(self) -> tuple[Array, ...]:
        screened = self.screened
        given = self.backend, screened.values, screened.scales, screened.valid, self.grid
        return self._keep("raw", None, lambda: statistics.bands_and_levels(*given))

    def in_time_order(self, by_frame: Array) -> Array:
        """Return ``(frames, rows, samples)`` with the first frame of every item first."""
        by_item = by_frame.reshape(self.items, -1, *by_frame.shape[1:])
        return namespace(by_frame).permute_dims(by_item, (1, 0, 2, 3)).reshape(by_frame.shape)

    def _bands(self, levels: LevelSums) -> _Bands:
        def compute() -> _Bands:
            backend = self.backend
            _, _, raw_bands, *mask = self._raw_bands()
            del self._kept["raw"]
            stacked_levels = self._send(namespace(levels.logs).stack(levels))
            gains, (slow, fast, wide) = statistics.normalised_bands(
                backend, raw_bands, self.screened.scales, stacked_levels
            )
            valid = present = None
            if mask:
                valid = mask[0]
                present = backend.mix(table(_ones, int(slow.shape[1]), like=slow), valid)
            weights, weight = statistics.sample_weights(backend, slow, present)
            return _Bands(gains, slow, fast, wide, valid, weights, weight)

        return self._keep("bands", levels, compute)

    def level_sums(self) -> LevelSums:
        """Return the sums that give each channel's level."""
        return LevelSums(*self.backend.fetch(self._raw_bands()[:2]))

    def covariance_sums(self, levels: LevelSums) -> CovarianceSums:
        """Return the sums that give each band's covariance."""
        backend = self.backend
        bands = self._bands(levels)
        products = [
            backend.weighted_products(band, band, bands.weights)
            for band in (bands.slow, bands.fast, bands.wide)
        ]
        if bands.valid is None:
            slow, fast, wide, weight = backend.fetch((*products, bands.weight))
            return CovarianceSums(slow, fast, wide, weight, observed=weight)
        observed = backend.weighted_products(bands.valid, bands.weights, bands.weights)
        return CovarianceSums(*backend.fetch((*products, bands.weight, observed)))

    def excerpt(self, levels: LevelSums) -> Excerpt:
        """Return the time courses in which independent components are sought."""
        bands = self._bands(levels)
        return Excerpt(*self.backend.fetch((bands.wide, bands.weights)))

    def activity_sums(self, levels: LevelSums, filters: Filters) -> RegressionSums:
        """Return the sums that give the maps of the eye activity that these filters pass."""
        backend = self.backend
        bands = self._bands(levels)
        found = self.find(levels, filters)
        activity, power, waveform = statistics.waveforms(
            backend, found.signals, found.valid, *found.activity, bands.weights, self.grid
        )
        cross = backend.weighted_products(bands.slow, activity, bands.weights)
        gram = backend.weighted_products(activity, activity, bands.weights)
        if bands.valid is None:
            cross, gram, waveform = backend.fetch((cross, gram, waveform))
            return RegressionSums(cross, gram, diagonal(gram).mT, waveform)
        observed = backend.weighted_products(bands.valid, power, bands.weights)
        return RegressionSums(*backend.fetch((cross, gram, observed, waveform)))

    def find(self, levels: LevelSums, filters: Filters) -> _Found:
        """Return the sources and their eye activity, by filters for channels over their levels."""

        def compute() -> _Found:
            bands = self._bands(levels)
            rows = filters.rows
            lateral = filters.lateral
            return self._find(self._send(rows), self._send(lateral), bands.gains.mT, bands.weights)

        return self._keep("found", filters, compute)

    def _find(self, rows: Array, lateral: Array, gains: Array, weights: Array | None) -> _Found:
        backend = self.backend
        values = self.screened.values
        count = lateral.shape[1]
        mixed = backend.mix(_scaled_filters(backend, rows, gains), values)
        mixed = mixed.reshape(len(values), -1, count, self.grid.length)
        signals = mixed[:, 0]
        place = Place(lateral)
        if mixed.shape[1] > 1:
            leave_out = backend.xp.permute_dims(mixed[:, 1:], (1, 0, 2, 3))
            signals = faults.repaired(backend, signals, leave_out, self.grid)
            place = Place(lateral, _disagreements(backend, signals, leave_out))

        valid = self.screened.valid
        if valid is not None:
            valid = backend.mix(_channel_shares(backend, rows[:, :count]), valid)
        if weights is not None and backend.is_host and weights.all():
            weights = None
        if valid is not None or weights is not None:
            step = statistics.band_step(self.grid)
            signals, valid = _masked_sources(backend, signals, valid, weights, step)

        calibration = self.model.calibration["source"].shifted(self.bias)
        network = self.model.estimator
        activity = estimate_activity(
            backend, signals, valid, self.grid, network, calibration, place
        )
        return _Found(signals, valid, place, activity)

    def _projection(self, maps: Array, coefficients: Array) -> Projection:
        xp = self.backend.xp
        dtype = self.frames.dtype
        maps = xp.astype(maps, dtype, copy=False)
        coefficients = xp.astype(coefficients, dtype, copy=False)
        return Projection(maps, coefficients, self.grid.factor, *self.screened[3:])

    def apply(self, sources: Sources) -> Projection:
        """Return the artifact that fitted sources find. It never waits for a device."""
        backend = self.backend
        scaling = sources.scaling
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
        backend = self.backend
        values, scales, valid, *_ = self.screened
        calibration = self.model.calibration["lone_signal"]
        calibration = calibration.shifted(calibration.slope * self.bias)
        given = values, valid, self.grid, self.model.estimator, calibration
        found = estimate_activity(backend, *given, size_odds=self.model.size_odds)
        return self._projection(scales, lone_coefficients(backend, found.gated, self.grid))
