"""Spatial filters that bring out the eyes, and the regression that gives their scalp maps.

Everything is batched over fits. Filters and maps are ``(fits, channels, sources)``, for channels
in units of their own level.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpuclean.backends.containers import Array, inverse, namespace
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.faults import leave_out_filters
from gpuclean.methods.adaptive.matrices import (
    diagonal,
    generalised_eigenvectors,
    loaded,
    precision,
    total,
)
from gpuclean.methods.adaptive.sources import MOST_SOURCES, Filters
from gpuclean.methods.adaptive.statistics import CovarianceSums, LevelSums, RegressionSums
from gpuclean.montage import eyes
from gpuclean.montage.channels import Channel

#: Sources that are sought with the dipole fields' help, which takes so many placed channels.
_SOURCES_WITH_FIELDS, _FEWEST_PLACED = 3, 5
#: A channel is left out if it is valid for less than this share of the channels' mean time.
_LEAST_VALID_SHARE = 0.95
#: A channel's reliability halves when its unshared power is this many times the usual.
_HALVING_OWN_NOISE = 10.0
#: The ridge of the regressions that give the filters and the maps, as a share of the power that the
#: activity leaves in its source.
_RIDGE = 0.02
#: How much the fast band counts as noise. A filter that passes less of it shows steps more clearly.
_FAST_NOISE = 0.4
#: Waking EEG has mostly less power than this in the slow band, in units of that in the fast band.
_MOST_SLOW_TO_FAST = 1.5
#: The share of the slow covariance that is added to the target. It outweighs what deflation leaves,
#: or a blink would be found twice.
_TARGET_REGULARISATION = 0.01
#: A cap counts as half blind to looks aside when their field's power on it is this small.
_LEAST_LATERAL_FIELD = 0.05
_LATERAL_SHARE = 0.2  # That field may explain only so much of a real glance's pattern.


class Covariances(NamedTuple):
    """What is known of the channels. Vectors are ``(fits, channels, 1)``.

    Attributes
    ----------
    slow, fast, precision : array, shape (fits, channels, channels)
        Of the two bands, with zeros for channels that are left out, and the first one's inverse.
    weight, unit : array, shape (fits, 1, 1)
        The sum of the sample weights, and the geometric mean of the channels' levels.
    relative_levels
        Each channel's level, over `unit`.
    reliability
        From 1, to 0 for a channel that is noisy or left out.
    """

    slow: Array
    fast: Array
    precision: Array
    weight: Array
    unit: Array
    relative_levels: Array
    reliability: Array


def covariances(levels: LevelSums, sums: CovarianceSums) -> Covariances:
    """Return the covariances, and how far each channel can be relied on."""
    xp, counts = namespace(levels.logs), levels.counts
    observed = sums.observed * (counts > 0)
    enough = observed >= _LEAST_VALID_SHARE * xp.mean(observed, axis=1, keepdims=True)
    used = xp.astype((counts > 0) & enough, counts.dtype)
    count, weight = total(used).clip(1), sums.weight + 1e-3
    log_unit = total(levels.log_levels * used) / count
    logs = ((levels.log_levels - log_unit) * (counts > 0)).clip(-12, 12)
    scaled = used * used.mT / weight
    slow, fast = sums.slow * scaled, sums.fast * scaled
    # One over the precision's diagonal is the power that the other channels do not explain.
    unshared = 2 * logs - xp.log(diagonal(inverted := precision(slow, 0.003)))
    excess = xp.exp((unshared - total(unshared * used) / count).clip(-12, 12)) / _HALVING_OWN_NOISE
    return Covariances(
        slow, fast, inverted, weight, xp.exp(log_unit), xp.exp(logs), used / (1 + excess**2)
    )


def _less_common_mode(known: Covariances, maps: Array, geometry: Array) -> Array:
    common = geometry[eyes.REFERENCE, :, None] * known.reliability
    return maps - common * total(maps * common) / (total(common**2) + 1e-6)


def _dipole_filters(known: Covariances, geometry: Array) -> Array:
    """Return the fields of vertical and horizontal eye movement, against any reference."""
    fields = namespace(geometry).stack([geometry[eyes.UP], geometry[eyes.RIGHT]], axis=-1)
    return _less_common_mode(known, fields, geometry)


def _of_unit_power(known: Covariances, filters: Array) -> Array:
    power = total(filters * (known.slow @ filters)) + 1e-4 * total(filters**2)
    return filters / (power + TINY) ** 0.5


def initial_filters(known: Covariances, geometry: Array, channels: Sequence[Channel]) -> Array:
    """Start from PCA and dipole fields: whitened filters lock on to sweat, or cancel the blinks.

    With no positions, the components with the most slow for their fast activity stand in for the
    fields, and more sources are sought.
    """
    xp, slow, size = namespace(geometry), known.slow, len(channels)
    emphasis = known.relative_levels * known.reliability
    filters = [generalised_eigenvectors(slow, loaded(slow * 0, emphasis**2), 1)]
    placed = sum(channel.position is not None and channel.kind != "eog" for channel in channels)
    if placed >= max(_FEWEST_PLACED, size / 2):
        filters.append(_dipole_filters(known, geometry) * emphasis)
    elif size > 1:
        count = min(MOST_SOURCES, max(_SOURCES_WITH_FIELDS, size // 3), size)
        noise = loaded(known.fast, (1 - known.reliability) * diagonal(slow))
        whitening = precision(noise, 0.02 + 0.75 * size / known.weight)
        filters.append(generalised_eigenvectors(slow, whitening, count - 1))
    return _of_unit_power(known, xp.concat(filters, axis=-1))


def background_ceilings(known: Covariances, filters: Array) -> Array:
    """Return ``(fits, sources, 1)``: the most slow power that each source's fast band allows."""
    return _MOST_SLOW_TO_FAST * total(filters * (known.fast @ filters)).mT + 1e-4


def normal_matrix(known: Covariances, sums: RegressionSums) -> Array:
    """Return that of ridge regression, which shrinks a map where little was found."""
    ridge = _RIDGE * sums.waveform[0] + 1e-4 * (diagonal(sums.gram) + known.weight)
    return loaded(sums.gram, ridge)


def explained_covariance(known: Covariances, sums: RegressionSums, maps: Array) -> Array:
    """Return the part of the slow covariance that the activity explains through these maps."""
    maps = maps * (known.reliability > 0)
    return maps @ (sums.gram / known.weight) @ maps.mT


def _lateral(known: Covariances, patterns: Array, geometry: Array) -> Array:
    """Return `Filters.lateral`, from each pattern's cosine with the field of a look aside.

    Half of the common mode counts against it: on a headband, that is most of a blink.
    """
    field = _dipole_filters(known, geometry)[..., 1:] * known.reliability
    whole = patterns * known.relative_levels * known.reliability
    maps = _less_common_mode(known, whole, geometry)
    norms = total(maps**2 + whole**2) / 2 * (total(field**2) + _LEAST_LATERAL_FIELD)
    by_chance = 1 / (total(known.reliability) - 1).clip(2)
    shares = total(maps * field) ** 2 / ((2 * by_chance).clip(_LATERAL_SHARE) * norms + TINY)
    return shares.clip(0, 1)[:, 0, :, None] ** 2


def _filters_and_target(known: Covariances, sums: RegressionSums) -> tuple[Array, Array]:
    """Return the filters with the best ratio of a target to what the regression leaves, and it."""
    channels, count = sums.cross.shape[1:]
    maps = sums.cross @ inverse(normal_matrix(known, sums))
    explained = explained_covariance(known, sums, maps)
    noise = loaded(known.slow - explained + _FAST_NOISE * known.fast, 1e-4 * diagonal(known.slow))
    whitening = precision(noise, 0.006 + channels / (3 * known.weight))
    target = explained + _TARGET_REGULARISATION * known.slow
    return generalised_eigenvectors(target, whitening, count), target


def _aligned(known: Covariances, filters: Array, sums: RegressionSums) -> Array:
    """Return the mixtures of the filters that best give each of the last round's activities.

    Eigenvectors of like strength are arbitrary mixtures, as of blinks and a jolt.
    """
    mixing = precision(filters.mT @ known.slow @ filters, 1e-3) @ (filters.mT @ sums.cross)
    return filters @ (mixing / (total(mixing**2) + TINY) ** 0.5)


def improved_filters(known: Covariances, sums: RegressionSums) -> Array:
    """Return what may take the place of `initial_filters` for another round."""
    return _of_unit_power(known, _filters_and_target(known, sums)[0])


def refined_filters(
    known: Covariances, sums: RegressionSums, geometry: Array, improved: bool
) -> Filters:
    """Return the final filters, from the regression on the transients of the last round's.

    If those were `improved`, each final filter stays near one of them.
    """
    filters, target = _filters_and_target(known, sums)
    filters = _aligned(known, filters, sums) if improved else filters
    patterns = target @ filters
    leave_out = leave_out_filters(filters, patterns, known.slow, known.precision)
    return Filters(filters, leave_out, _lateral(known, patterns, geometry))
