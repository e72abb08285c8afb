"""What the classifier may read about a source. The model file lists the names that it does.

To add a feature, add a function here and train again. It returns values of order one that
broadcast to ``(fits, 1, sources)``, by differentiable array code that never branches on a value.
"""

from collections.abc import Callable, Sequence

from gpuclean.backends.containers import Array, namespace
from gpuclean.methods.adaptive.candidates import Candidates, least_squares_fit
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.matrices import diagonal, total
from gpuclean.montage import eyes

Feature = Callable[[Candidates], Array]
FEATURES: dict[str, Feature] = {}


def measure(candidates: Candidates, names: Sequence[str]) -> Array:
    """Return ``(fits, sources, features)``."""
    zeros = candidates.energy * 0
    return (
        namespace(zeros).concat([FEATURES[name](candidates) + zeros for name in names], axis=1).mT
    )


def _feature(function: Feature) -> Feature:
    FEATURES[function.__name__.lstrip("_")] = function
    return function


def _log_ratio(above: Array, below: Array, floor: float = 1e-3) -> Array:
    return 0.3 * namespace(above).log(((above + TINY) / (below + TINY)).clip(0, 1e6) + floor)


def _largest(values: Array) -> Array:
    return namespace(values).max(values, axis=1, keepdims=True)


# The waveform


@_feature
def _activity_to_residual(c: Candidates) -> Array:
    return _log_ratio(c.energy, c.waveform.residual)


@_feature
def _broadband_activity_to_residual(c: Candidates) -> Array:
    return _log_ratio(c.waveform.broadband, c.waveform.broadband_residual)


@_feature
def _log_ocular_probability(c: Candidates) -> Array:
    return _log_ratio(c.waveform.gated.clip(0), c.energy, 0.01)


@_feature
def _ocular_probability(c: Candidates) -> Array:
    """The estimator's own opinion, averaged over the activity."""
    return (c.waveform.gated / (c.energy + 1e-6)).clip(0, 1)


@_feature
def _kurtosis(c: Candidates) -> Array:
    energy = c.energy + 1e-6
    return _log_ratio(c.waveform.fourth / energy, energy / c.known.weight, 1.0)


@_feature
def _skewness(c: Candidates) -> Array:
    """From 0 to 1. Blinks all point one way."""
    return abs(c.waveform.cube) / ((c.energy + 1e-6) * (c.waveform.fourth + 1e-6)) ** 0.5


@_feature
def _broadband_to_slow_power(c: Candidates) -> Array:
    return _log_ratio(c.waveform.broadband, c.energy + 1e-6)


@_feature
def _sharpness(c: Candidates) -> Array:
    """The root mean square frequency, which tells a blink from a slower wave."""
    return 2 * _log_ratio(c.waveform.slope, 300 * (c.energy + 1e-6))


@_feature
def _rise_to_fall(c: Candidates) -> Array:
    """The slope's skewness, in the direction of the peaks. A lid closes faster than it opens."""
    waveform, energy = c.waveform, c.energy + 1e-6
    direction = waveform.cube / (energy * (waveform.fourth + 1e-6)) ** 0.5
    peak = ((waveform.fourth + 1e-6) / energy * (waveform.slope + 1e-6) / energy) ** 0.5
    return (direction * waveform.slope_cube / (peak * (waveform.slope + 1e-6))).clip(-2, 2)


@_feature
def _sparsity(c: Candidates) -> Array:
    return _log_ratio(c.waveform.magnitude**2, (c.energy + 1e-6) * c.known.weight)


@_feature
def _peak_to_residual(c: Candidates) -> Array:
    """The power of a typical peak, whatever the peaks' number."""
    peak = c.waveform.fourth / (c.energy + 1e-6)
    return _log_ratio(peak * c.known.weight, c.waveform.residual)


@_feature
def _share_near_gaps(c: Candidates) -> Array:
    """It is high for what follows a stimulator's pulses, which are masked as glitches."""
    return c.waveform.near_gaps / (c.energy + 1e-6)


@_feature
def _weight_during_activity(c: Candidates) -> Array:
    """It is low for what comes with movement, or with one electrode's fault."""
    return 3 * _log_ratio(c.waveform.weighted, c.energy + 1e-6)


@_feature
def _residual_during_activity(c: Candidates) -> Array:
    during = c.waveform.concurrent_residual / (c.energy + 1e-6)
    return 2 * _log_ratio(during * c.known.weight, c.waveform.residual)


@_feature
def _overlap_with_other_sources(c: Candidates) -> Array:
    """The sum of its squared correlations with them."""
    energy = c.energy + 1e-6
    return (total(c.gram**2 / (energy * energy.mT)) - 1).clip(0)


# The activity against the background


@_feature
def _best_channel_snr(c: Candidates) -> Array:
    return _log_ratio(_largest(c.snr), 1)


@_feature
def _mean_channel_snr(c: Candidates) -> Array:
    return _log_ratio(total(c.snr), c.channel_count)


def _power_along_map(c: Candidates, covariance: Array) -> Array:
    """Compare the power in the map's direction with that of a mean channel."""
    levels = c.known.relative_levels
    direction = c.map * c.reliability * levels
    mean = total(diagonal(covariance) * c.reliability * levels**2) / c.channel_count
    return _log_ratio(total(direction * (covariance @ direction)), mean)


@_feature
def _slow_noise_along_map(c: Candidates) -> Array:
    return _power_along_map(c, c.noise)


@_feature
def _fast_noise_along_map(c: Candidates) -> Array:
    return _power_along_map(c, c.known.fast)


@_feature
def _filter_map_alignment(c: Candidates) -> Array:
    """It is high for a map that the background does not share."""
    relative = c.map / c.known.relative_levels * c.reliability
    return _log_ratio(total(relative * c.filters) ** 2, total(relative**2) * total(c.filters**2))


def _mean_over_map(c: Candidates, values: Array) -> Array:
    """Compare the mean of the channels' values where the map is large with their plain mean."""
    centred = values - total(values * c.reliability) / c.channel_count
    return total(_shares(c) * centred)


@_feature
def _level_under_map(c: Candidates) -> Array:
    """Channels near the eyes have more slow activity, even between blinks."""
    return _mean_over_map(c, namespace(c.map).log(c.known.relative_levels))


@_feature
def _fast_share_under_map(c: Candidates) -> Array:
    return _mean_over_map(c, 3 * _log_ratio(diagonal(c.known.fast), 1))


def _trend_with_map(c: Candidates, values: Array) -> Array:
    """Return how the channels' values rise with the map's magnitude."""
    sizes = abs(c.map)
    sizes = (sizes - total(sizes * c.reliability) / c.channel_count) * c.reliability
    return total(sizes * values) / ((total(sizes**2) + 1e-3) * c.channel_count) ** 0.5


def _centrality(c: Candidates, covariance: Array) -> Array:
    """Return each channel's mean correlation with all, which is low at the edge of a cap."""
    deviations = (diagonal(covariance).clip(0) + 1e-6) ** 0.5
    return covariance @ (c.reliability / deviations) / (deviations * c.channel_count)


@_feature
def _slow_centrality_with_map(c: Candidates) -> Array:
    return 5 * _trend_with_map(c, _centrality(c, c.noise))


@_feature
def _fast_centrality_with_map(c: Candidates) -> Array:
    return 5 * _trend_with_map(c, _centrality(c, c.known.fast))


@_feature
def _fast_level_with_map(c: Candidates) -> Array:
    """The brain's responses are large where its rhythms are."""
    return 5 * _trend_with_map(
        c, _log_ratio(diagonal(c.known.fast) * c.known.relative_levels**2, 1)
    )


@_feature
def _slow_level_with_map(c: Candidates) -> Array:
    return 5 * _trend_with_map(c, _log_ratio(diagonal(c.noise) * c.known.relative_levels**2, 1))


def _likeness_to_background(c: Candidates, covariance: Array) -> Array:
    """Return the log of what the map differs by from the background that goes with it."""
    levels = c.known.relative_levels * c.reliability
    own = c.map * c.reliability
    spread = levels * (covariance @ (own * levels))
    cosine = total(own * spread) ** 2 / (total(own**2) * total(spread**2) + TINY)
    return _log_ratio(1 - cosine, 1)


@_feature
def _likeness_to_slow_background(c: Candidates) -> Array:
    return _likeness_to_background(c, c.noise)


@_feature
def _likeness_to_fast_background(c: Candidates) -> Array:
    return _likeness_to_background(c, c.known.fast)


@_feature
def _fast_power_in_source(c: Candidates) -> Array:
    fast, slow = (total(c.filters * (each @ c.filters)).clip(0) for each in (c.known.fast, c.noise))
    return _log_ratio(fast, slow + 1e-6)


@_feature
def _own_noise_under_map(c: Candidates) -> Array:
    """How far the filter must lean on single channels."""
    return _log_ratio(total(c.filters**2), total(c.filters * (c.noise @ c.filters)).clip(0))


@_feature
def _share_of_all_activity(c: Candidates) -> Array:
    power = total(c.cross**2 * c.reliability) / (c.energy + 1e-3)
    return _log_ratio(power, power.sum(axis=2, keepdims=True))


# The map's shape, which needs no positions


def _shares(c: Candidates) -> Array:
    """Return each channel's share of the map's power."""
    return c.map**2 * c.reliability


def _deviations(c: Candidates) -> Array:
    """Return each channel's squared distance from the map's mean."""
    return (c.map - total(c.map * c.reliability) / c.channel_count) ** 2 * c.reliability


@_feature
def _largest_channel_share(c: Candidates) -> Array:
    return _largest(_shares(c))


@_feature
def _map_variance(c: Candidates) -> Array:
    return _log_ratio(total(_deviations(c)) + 1e-6, 1)


@_feature
def _map_kurtosis(c: Candidates) -> Array:
    squares = _deviations(c)
    return _log_ratio(total(squares**2) * c.channel_count, (total(squares) + 1e-6) ** 2, 1.0)


@_feature
def _map_density(c: Candidates) -> Array:
    """The squared ratio of the map's L1 to its L2 norm, which is low for a steep map."""
    squares = _deviations(c)
    l1_norm = total((squares * c.reliability + 1e-8) ** 0.5)
    return 3 * _log_ratio(l1_norm**2, (total(squares) + 1e-6) * c.channel_count, 0.01)


@_feature
def _map_skewness(c: Candidates) -> Array:
    """It is positive if a few channels stand out in the direction of the map's mean."""
    mean, squares = total(c.map * c.reliability) / c.channel_count, _deviations(c)
    skewness = total(squares * (c.map - mean)) / (total(squares) + 1e-6) ** 1.5
    return skewness * mean / (abs(mean) + 0.02)


@_feature
def _third_channel_share(c: Candidates) -> Array:
    shares = _shares(c)
    largest = _largest(shares)
    second = _largest(shares * (shares < 0.99999 * largest))
    return _log_ratio(_largest(shares * (shares < 0.99999 * second)), largest, 0.003)


@_feature
def _opposite_sign_share(c: Candidates) -> Array:
    """The share of the map's power that has the rarer sign."""
    signed = abs(total(c.map * abs(c.map) * c.reliability))
    return _log_ratio(1 - signed, 2, 0.003)


@_feature
def _second_channel_share(c: Candidates) -> Array:
    """One electrode's fault has no second channel, and the eyes often have two alike."""
    shares = _shares(c)
    largest = _largest(shares)
    return _log_ratio(_largest(shares * (shares < 0.99999 * largest)), largest, 0.003)


# The map's place


def _dipole_residual(c: Candidates) -> Array:
    return total((c.map - c.dipole_map) ** 2 * c.placed) + 1e-6


@_feature
def _dipole_misfit_to_common_mode(c: Candidates) -> Array:
    """Compare what eye dipoles leave of the map with what a change of reference leaves."""
    common = least_squares_fit(c.map, c.geometry[eyes.REFERENCE : eyes.PLACED], c.placed)
    return _log_ratio(_dipole_residual(c), total((c.map - common) ** 2 * c.placed) + 1e-6)


@_feature
def _dipole_misfit(c: Candidates) -> Array:
    return _log_ratio(_dipole_residual(c), total(c.map**2 * c.placed) + 1e-6)


@_feature
def _laterality(c: Candidates) -> Array:
    return c.lateral


@_feature
def _share_near_eyes(c: Candidates) -> Array:
    return total(_shares(c) * c.nearness)


@_feature
def _rereferenced_share_near_eyes(c: Candidates) -> Array:
    """The same against the channels that are far from the eyes."""
    far = c.placed * (1 - c.nearness) ** 4
    power = (c.map - total(c.map * far) / (total(far) + 1e-3)) ** 2 * c.placed
    return total(power * c.nearness) / (total(power) + 1e-3)


@_feature
def _share_near_vertex(c: Candidates) -> Array:
    return total(_shares(c) * c.height)


@_feature
def _share_on_eog(c: Candidates) -> Array:
    return total(_shares(c) * c.is_eog)


# The recording, which says how far the rest can be trusted


@_feature
def _nearest_channel_to_eyes(c: Candidates) -> Array:
    return _largest(c.nearness * c.reliability)


@_feature
def _common_mode_share(c: Candidates) -> Array:
    """It is near zero against the average reference, where every map looks steep."""
    levels = c.known.relative_levels * c.reliability
    common, own = total(levels * (c.known.fast @ levels)), total(diagonal(c.known.fast) * levels**2)
    return _log_ratio(common.clip(0), own * c.channel_count + 1e-6)


@_feature
def _channel_count(c: Candidates) -> Array:
    return _log_ratio(c.channel_count, 8)


@_feature
def _placed_channel_count(c: Candidates) -> Array:
    return _log_ratio(c.placed_count + 0.5, 8)


@_feature
def _placed_share(c: Candidates) -> Array:
    return c.placed_count / c.channel_count


@_feature
def _sample_count(c: Candidates) -> Array:
    return _log_ratio(c.known.weight, 200)


@_feature
def _frame_duration(c: Candidates) -> Array:
    return _log_ratio(c.known.weight * 0 + min(c.seconds, 30.0), 10)
