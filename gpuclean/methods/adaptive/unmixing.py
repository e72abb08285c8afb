"""Finds spatial filters whose outputs are independent, by a few steps of Newton's method.

Blinks, gaze, a patient's spikes and a loose electrode each come and go at their own times. So each
gets a component of its own, whatever its waveform, and every other filter cancels it. The contrast
is that of independent component analysis, with a variance that changes over half a second.

Filters are ``(fits, channels, components)``, for channels in units of their levels.
"""

from typing import NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, inverse, namespace
from gpuclean.backends.rowwise import rowwise
from gpuclean.methods.adaptive.covariances import Covariances
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.matrices import diagonal, identity, is_largest, total, with_loading
from gpuclean.methods.adaptive.statistics import VARIANCE_TAPS, Excerpt

_MOST_COMPONENTS = 12
_SAMPLES_PER_COMPONENT = 26  # A short signal supports fewer components.
_MOST_STEPS = 6
_SAMPLES_PER_STEP = 40
_FEWEST_COMPONENTS = 3
_FEWEST_STEPS = 2
#: How much the fast band counts as noise. A filter that passes less of it shows steps more clearly.
_FAST_NOISE = 0.3
#: Added to a component's local variance, whose mean is one.
_VARIANCE_FLOOR = 0.5
#: Added to the curvature, so that components which are nearly Gaussian stay where they started.
_DAMPING = 0.02
#: In so few samples, chance alone gives a curvature of one, and the damping rises to match.
_CHANCE_SAMPLES = 12.0
#: Two sources that are evenly mixed lie at a saddle, which longer steps leave sooner.
_ROTATION_GAIN = 1.4


class Components(NamedTuple):
    """Independent components.

    Attributes
    ----------
    filters, patterns : array, shape (fits, channels, components)
        The spatial filters, and the covariance of each channel with their outputs.
    contrast : array, shape (fits, 1, components)
        How far each output is from steady Gaussian noise, for which it is near 0.
    """

    filters: Array
    patterns: Array
    contrast: Array


def _first_filters(known: Covariances, noise: Array, fields: list[Array], count: int) -> Array:
    """Return filters with uncorrelated outputs of unit power.

    The first ones follow the `fields`. Each later one starts at the channel with the most power
    left, and turns towards the principal component there, so that every strong source is claimed.
    """
    xp = namespace(noise)
    emphasis = known.relative_levels * known.reliability
    power_left = diagonal(noise)
    filters = patterns = noise[..., :0]

    def unexplained(direction: Array) -> Array:
        return direction - filters @ (patterns.mT @ direction)

    for number in range(count):
        if number < len(fields):
            direction = fields[number] * emphasis
        else:
            channel = is_largest(power_left.clip(0) * emphasis**2)
            direction = emphasis**2 * (noise @ unexplained(channel))
        # Where nothing is left to explain, the filter must be zero and not a rounding error.
        floor = 1e-8 * total(direction**2) + TINY
        direction = unexplained(direction)
        pattern = noise @ direction
        scale = (total(direction * pattern).clip(0) + floor) ** -0.5
        filters = xp.concat([filters, direction * scale], axis=-1)
        patterns = xp.concat([patterns, pattern * scale], axis=-1)
        power_left = power_left - patterns[..., -1:] ** 2
    return filters


@rowwise
def _scores(backend: Backend, outputs: Array, weights: Array) -> Array:
    """Return the contrast's derivative at each sample, less the part that Gaussian noise has."""
    power = outputs * outputs
    variance = backend.smooth(power, VARIANCE_TAPS) + _VARIANCE_FLOOR
    gain = 1 / variance**0.5
    slope = gain * (1 - max(VARIANCE_TAPS) * power / variance)
    mean_slope = backend.xp.sum(slope * weights, axis=-1, keepdims=True)
    return outputs * (mean_slope - gain)


def _gradient(backend: Backend, excerpt: Excerpt, filters: Array) -> Array:
    """Return the products of each channel with each component's scores."""
    xp = backend.xp
    outputs = backend.mix(xp.astype(filters.mT, excerpt.band.dtype), excerpt.band)
    scores = _scores(backend, outputs, excerpt.weights)
    products = backend.weighted_products(excerpt.band, scores, excerpt.weights)
    return xp.astype(products, filters.dtype)


def _decorrelated(filters: Array, noise: Array) -> Array:
    """Return filters with nearly uncorrelated outputs, by one step of Halley's method."""
    products = filters.mT @ (noise @ filters)
    ones = identity(products)
    return filters @ (inverse(ones + 3 * products) @ (3 * ones + products))


def unmix(
    backend: Backend, known: Covariances, excerpt: Excerpt, fields: list[Array]
) -> Components:
    """Return the components. The first ones start from the `fields`, each ``(fits, channels, 1)``.

    Unlike a solver that runs until it converges, this never waits for a device, and has a gradient.
    """
    channels, samples = map(int, excerpt.band.shape[1:])
    count = min(
        channels, _MOST_COMPONENTS, max(_FEWEST_COMPONENTS, samples // _SAMPLES_PER_COMPONENT)
    )
    steps = min(_MOST_STEPS, max(_FEWEST_STEPS, samples // _SAMPLES_PER_STEP))
    damping = _DAMPING + _CHANCE_SAMPLES / known.weight
    loading = 0.003 + 0.1 * channels / known.weight
    noise = with_loading(known.wide + _FAST_NOISE * known.fast, loading)
    noise_precision = inverse(noise)
    is_used = known.reliability > 0
    excerpt = excerpt.normalised()

    filters = _first_filters(known, noise, fields, count)
    for _ in range(steps):
        gradient = _gradient(backend, excerpt, filters) * is_used
        signed_contrast = total(filters * gradient)
        # Gaze that jumps between two targets is flatter than Gaussian noise. Blinks are peakier.
        signs = signed_contrast / (signed_contrast**2 + 1e-4) ** 0.5
        gradient = gradient * signs
        contrast = signed_contrast * signs
        curvature = contrast + damping

        within = filters.mT @ gradient
        rotation = (within - within.mT) / (curvature + curvature.mT)
        outwards = (noise_precision @ gradient - filters @ within) / curvature
        filters = _decorrelated(filters + _ROTATION_GAIN * (filters @ rotation) + outwards, noise)
    return Components(filters, known.wide @ filters, contrast)
