"""What the classifier may read about a source. The model file lists the names that it does.

To add a feature, add a function here and train again. It returns values of order one that
broadcast to ``(fits, 1, sources)``, by differentiable array code that never branches on a value.
"""

from collections.abc import Callable, Sequence

from gpuclean.backends.containers import Array, namespace
from gpuclean.methods.adaptive.candidates import Candidates, least_squares_fit
from gpuclean.methods.adaptive.choice import field_share, pole_balance
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.matrices import diagonal, largest, total
from gpuclean.montage import eyes

Feature = Callable[[Candidates], Array]
FEATURES: dict[str, Feature] = {}


def measure(candidates: Candidates, names: Sequence[str]) -> Array:
    """Return ``(fits, sources, features)``."""
    zeros = candidates.energy * 0
    columns = [FEATURES[name](candidates) + zeros for name in names]
    return namespace(zeros).concat(columns, axis=1).mT


def _feature(function: Feature) -> Feature:
    FEATURES[function.__name__.lstrip("_")] = function
    return function


def _log_ratio(above: Array, below: Array, floor: float = 1e-3) -> Array:
    ratio = ((above + TINY) / (below + TINY)).clip(0, 1e6)
    return 0.3 * namespace(above).log(ratio + floor)


def _centred(c: Candidates, values: Array) -> Array:
    """Return the channels' values less their mean over the reliable channels."""
    return values - total(values * c.reliability) / c.channel_count


def _shares(c: Candidates) -> Array:
    """Return each channel's share of the map's power."""
    return c.map**2 * c.reliability


def _deviations(c: Candidates) -> Array:
    """Return each channel's squared distance from the map's mean."""
    return _centred(c, c.map) ** 2 * c.reliability


def _scalp_power(c: Candidates) -> Array:
    """Return the power that the source's eye activity has, summed over the channels."""
    return total(c.cross**2 * c.reliability) / (c.energy + 1e-3)


def _output_power(c: Candidates, covariance: Array) -> Array:
    """Return the power of a band at the output of the source's spatial filter."""
    return total(c.filters * (covariance @ c.filters)).clip(0)


# The waveform


@_feature
def _activity_to_residual(c: Candidates) -> Array:
    return _log_ratio(c.energy, c.waveform.residual)


@_feature
def _broadband_activity_to_residual(c: Candidates) -> Array:
    return _log_ratio(c.waveform.broadband, c.waveform.broadband_residual)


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
    waveform = c.waveform
    energy = c.energy + 1e-6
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
    return _log_ratio(largest(c.snr), 1)


@_feature
def _filter_map_alignment(c: Candidates) -> Array:
    """It is high for a map that the background does not share."""
    relative = c.map / c.known.relative_levels * c.reliability
    return _log_ratio(total(relative * c.filters) ** 2, total(relative**2) * total(c.filters**2))


@_feature
def _fast_share_under_map(c: Candidates) -> Array:
    """How much more fast activity the channels under the map have than the others."""
    fast_shares = 3 * _log_ratio(diagonal(c.known.fast), 1)
    return total(_shares(c) * _centred(c, fast_shares))


def _trend_with_map(c: Candidates, values: Array) -> Array:
    """Return how the channels' values rise with the map's magnitude."""
    sizes = _centred(c, abs(c.map)) * c.reliability
    return 5 * total(sizes * values) / ((total(sizes**2) + 1e-3) * c.channel_count) ** 0.5


@_feature
def _slow_centrality_with_map(c: Candidates) -> Array:
    """A channel's mean correlation with all others is low at the edge of a cap, near the eyes."""
    deviations = (diagonal(c.noise).clip(0) + 1e-6) ** 0.5
    centrality = c.noise @ (c.reliability / deviations) / (deviations * c.channel_count)
    return _trend_with_map(c, centrality)


@_feature
def _fast_level_with_map(c: Candidates) -> Array:
    """The brain's responses are large where its rhythms are."""
    powers = diagonal(c.known.fast) * c.known.relative_levels**2
    return _trend_with_map(c, _log_ratio(powers, 1))


@_feature
def _slow_level_with_map(c: Candidates) -> Array:
    powers = diagonal(c.noise) * c.known.relative_levels**2
    return _trend_with_map(c, _log_ratio(powers, 1))


@_feature
def _likeness_to_fast_background(c: Candidates) -> Array:
    """How far the map differs from the map of the fast activity that is seen through it."""
    levels = c.known.relative_levels * c.reliability
    own = c.map * c.reliability
    spread = levels * (c.known.fast @ (own * levels))
    squared_cosine = total(own * spread) ** 2 / (total(own**2) * total(spread**2) + TINY)
    return _log_ratio(1 - squared_cosine, 1)


@_feature
def _share_of_all_activity(c: Candidates) -> Array:
    power = _scalp_power(c)
    return _log_ratio(power, power.sum(axis=2, keepdims=True))


# The independent component


@_feature
def _contrast(c: Candidates) -> Array:
    """How far the component is from steady Gaussian noise."""
    return _log_ratio(c.contrast, 1, 0.01)


@_feature
def _wide_to_slow_power(c: Candidates) -> Array:
    """It is high for held gaze, and low for spikes."""
    wide = _output_power(c, c.known.wide)
    slow = _output_power(c, c.known.slow)
    return 3 * _log_ratio(wide + 1e-6, slow + 1e-6)


@_feature
def _component_power(c: Candidates) -> Array:
    """The component's power on the scalp, over that of the background."""
    background = total(diagonal(c.noise) * c.known.relative_levels**2 * c.reliability)
    return _log_ratio(total(c.component_map**2 * c.reliability), background)


@_feature
def _map_agreement(c: Candidates) -> Array:
    """How far the map of the whole component differs from the map of its eye activity."""
    own = c.component_map * c.reliability
    squared_cosine = total(own * c.map) ** 2 / (total(own * c.component_map) + TINY)
    return _log_ratio(1 - squared_cosine, 1)


# The map's shape, which needs no positions


@_feature
def _pole_balance(c: Candidates) -> Array:
    """A glance has two poles of like size. A blink has one, and so has a focal spike."""
    return pole_balance(c.known, c.map)


@_feature
def _largest_channel_share(c: Candidates) -> Array:
    return largest(_shares(c))


@_feature
def _map_density(c: Candidates) -> Array:
    """The squared ratio of the map's L1 to its L2 norm, which is low for a steep map."""
    squares = _deviations(c)
    l1_norm = total((squares * c.reliability + 1e-8) ** 0.5)
    return 3 * _log_ratio(l1_norm**2, (total(squares) + 1e-6) * c.channel_count, 0.01)


@_feature
def _map_skewness(c: Candidates) -> Array:
    """It is positive if a few channels stand out in the direction of the map's mean."""
    mean = total(c.map * c.reliability) / c.channel_count
    squares = _deviations(c)
    skewness = total(squares * (c.map - mean)) / (total(squares) + 1e-6) ** 1.5
    return skewness * mean / (abs(mean) + 0.02)


@_feature
def _opposite_sign_share(c: Candidates) -> Array:
    """The share of the map's power that has the rarer sign."""
    signed = abs(total(c.map * abs(c.map) * c.reliability))
    return _log_ratio(1 - signed, 2, 0.003)


@_feature
def _second_channel_share(c: Candidates) -> Array:
    """One electrode's fault has no second channel, and the eyes often have two alike."""
    shares = _shares(c)
    first = largest(shares)
    second = largest(shares * (shares < 0.99999 * first))
    return _log_ratio(second, first, 0.003)


@_feature
def _poles_under_blink(c: Candidates) -> Array:
    """From 0 to 1: how large the blink is at whichever pole of the map has less of it.

    The blink shows which channels are at the front, even with no positions. A glance has both of
    its poles there, and a spike at most one.
    """
    centred = _centred(c, c.map) * c.reliability
    skewness = total(centred**3)
    peaks_up = centred * skewness / (skewness**2 + 1e-4) ** 0.5
    like_blink = _scalp_power(c) * _ocular_probability(c) * (1 - _pole_balance(c)) ** 2
    like_blink = like_blink / (like_blink.sum(axis=2, keepdims=True) + 1e-6)
    blink = (peaks_up * like_blink**2).sum(axis=2, keepdims=True)
    above_lowest = blink + largest(-blink)
    frontness = above_lowest / (largest(above_lowest) + 1e-3)

    def mean_over(pole: Array) -> Array:
        return total(pole**2 * frontness) / (total(pole**2) + 1e-6)

    positive = mean_over(centred.clip(0))
    negative = mean_over((-centred).clip(0))
    return positive + negative - abs(positive - negative)


# The map's place


@_feature
def _blink_misfit(c: Candidates) -> Array:
    """The share of the map that a blink's field leaves. This is the main test of place."""
    return _log_ratio(1 - field_share(c.known, c.map, c.geometry, eyes.UP), 1)


@_feature
def _glance_misfit(c: Candidates) -> Array:
    """The share of the map that a glance's field leaves."""
    return _log_ratio(1 - field_share(c.known, c.map, c.geometry, eyes.RIGHT), 1)


@_feature
def _dipole_misfit_to_common_mode(c: Candidates) -> Array:
    """Compare what eye dipoles leave of the map with what a change of reference leaves."""
    common = least_squares_fit(c.map, c.geometry[eyes.REFERENCE : eyes.PLACED], c.placed)
    left_by_dipoles = total((c.map - c.dipole_map) ** 2 * c.placed)
    left_by_reference = total((c.map - common) ** 2 * c.placed)
    return _log_ratio(left_by_dipoles + 1e-6, left_by_reference + 1e-6)


@_feature
def _laterality(c: Candidates) -> Array:
    return c.lateral


@_feature
def _share_near_eyes(c: Candidates) -> Array:
    return total(_shares(c) * c.nearness)


@_feature
def _share_near_vertex(c: Candidates) -> Array:
    return total(_shares(c) * c.height)


@_feature
def _share_on_eog(c: Candidates) -> Array:
    return total(_shares(c) * c.is_eog)


# The recording, which says how far the rest can be trusted


@_feature
def _nearest_channel_to_eyes(c: Candidates) -> Array:
    return largest(c.nearness * c.reliability)


@_feature
def _common_mode_share(c: Candidates) -> Array:
    """It is near zero against the average reference, where every map looks steep."""
    levels = c.known.relative_levels * c.reliability
    common = total(levels * (c.known.fast @ levels))
    own = total(diagonal(c.known.fast) * levels**2)
    return _log_ratio(common.clip(0), own * c.channel_count + 1e-6)


@_feature
def _channel_count(c: Candidates) -> Array:
    return _log_ratio(c.channel_count, 8)


@_feature
def _placed_share(c: Candidates) -> Array:
    return c.placed_count / c.channel_count


@_feature
def _sample_count(c: Candidates) -> Array:
    return _log_ratio(c.known.weight, 200)


@_feature
def _frame_duration(c: Candidates) -> Array:
    return _log_ratio(c.known.weight * 0 + min(c.seconds, 30.0), 10)
