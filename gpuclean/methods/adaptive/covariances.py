"""What the bands' covariances say of the channels, which are in units of their own levels."""

from typing import NamedTuple

from gpuclean.backends.containers import Array, namespace
from gpuclean.methods.adaptive.matrices import diagonal, precision, total
from gpuclean.methods.adaptive.statistics import CovarianceSums, LevelSums
from gpuclean.montage import eyes

#: A channel is left out if it is valid for less than this share of the channels' mean time.
_LEAST_VALID_SHARE = 0.95
#: A channel's reliability halves when its unshared power is this many times the usual.
_HALVING_OWN_NOISE = 10.0


class Covariances(NamedTuple):
    """What is known of the channels. Vectors are ``(fits, channels, 1)``.

    Attributes
    ----------
    slow, fast, wide : array, shape (fits, channels, channels)
        The covariance of each band, with zeros for channels that are left out.
    precision : array, shape (fits, channels, channels)
        The inverse of `slow`.
    weight : array, shape (fits, 1, 1)
        The sum of the sample weights.
    unit : array, shape (fits, 1, 1)
        The geometric mean of the channels' levels.
    relative_levels
        Each channel's level, over `unit`.
    reliability
        From 1, to 0 for a channel that is noisy or left out.
    """

    slow: Array
    fast: Array
    wide: Array
    precision: Array
    weight: Array
    unit: Array
    relative_levels: Array
    reliability: Array

    def less_common_mode(self, maps: Array, geometry: Array) -> Array:
        """Return ``(fits, channels, maps)`` against the average of the reliable channels."""
        common = geometry[eyes.REFERENCE, :, None] * self.reliability
        return maps - common * total(maps * common) / (total(common**2) + 1e-6)


def covariances(levels: LevelSums, sums: CovarianceSums) -> Covariances:
    """Return the covariances, and how far each channel can be relied on."""
    xp = namespace(levels.logs)
    has_eeg = levels.counts > 0
    observed = sums.observed * has_eeg
    is_present = observed >= _LEAST_VALID_SHARE * xp.mean(observed, axis=1, keepdims=True)
    used = xp.astype(has_eeg & is_present, levels.counts.dtype)
    used_count = total(used).clip(1)

    log_unit = total(levels.log_levels * used) / used_count
    log_levels = ((levels.log_levels - log_unit) * has_eeg).clip(-12, 12)

    weight = sums.weight + 1e-3
    scaling = used * used.mT / weight
    slow = sums.slow * scaling
    slow_precision = precision(slow, 0.003)

    # One over the precision's diagonal is the power that the other channels do not explain.
    log_unshared = 2 * log_levels - xp.log(diagonal(slow_precision))
    log_usual = total(log_unshared * used) / used_count
    excess = xp.exp((log_unshared - log_usual).clip(-12, 12)) / _HALVING_OWN_NOISE
    return Covariances(
        slow=slow,
        fast=sums.fast * scaling,
        wide=sums.wide * scaling,
        precision=slow_precision,
        weight=weight,
        unit=xp.exp(log_unit),
        relative_levels=xp.exp(log_levels),
        reliability=used / (1 + excess**2),
    )
