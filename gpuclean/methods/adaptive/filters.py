"""Spatial filters that bring out the eyes, and the maps of what they find.

Everything is batched along a first axis, takes a fixed number of steps, and is differentiable.
Filters and maps are ``(batch, channels, sources)``, for channels in units of their own level.
"""

from typing import Any, NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.evidence import Levels, Matches, Products, log_levels
from gpuclean.montage import eyes

AIMED_SOURCES, MOST_SOURCES = 3, 5
POWER_STEPS = 10
#: A channel is left out if it is live for less than this share of the mean.
STEADY = 0.95
#: A channel is distrusted once this many times the usual power is its alone.
NOISY = 10.0
#: With fewer placed channels, the model of the eyes aims no filter.
FEWEST_TO_AIM = 5
RIDGE = 0.02
#: How much the fast band counts as noise. A filter that passes less of it shows steps more clearly.
FAST_NOISE = 0.4
#: The share of a source that goes before the next is sought, and that of all slow waves which is
#: wanted anyway. The second outweighs what the first leaves, or a blink would be found twice.
DEFLATION, ANYWAY = 0.99999, 0.01


class Montage(NamedTuple):
    """What is known of the channels. Vectors are ``(batch, channels, 1)``.

    Attributes
    ----------
    slow, fast : array, shape (batch, channels, channels)
        Covariances, with zeros for channels that are not steady.
    moments, unit : array, shape (batch, 1, 1)
        The sum of the weights, and the geometric mean of the steady channels' levels.
    sizes
        Each channel's level, over `unit`.
    trust
        From 1, to 0 for a channel that is noisy or not steady.
    """

    slow: Array
    fast: Array
    moments: Array
    unit: Array
    sizes: Array
    trust: Array


def diagonal(matrices: Array) -> Array:
    """Return ``(batch, n, 1)``."""
    return namespace(matrices).linalg.diagonal(matrices)[..., None]


def raised(matrices: Array, amounts: Array) -> Array:
    """Add ``(batch, n, 1)`` to the diagonals."""
    eye = namespace(matrices).eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return matrices + eye * amounts


def total(vectors: Array) -> Array:
    """Sum over the channels, and keep their axis."""
    return namespace(vectors).sum(vectors, axis=1, keepdims=True)


def _cast(backend: Backend, parts: Any, dtype: Any) -> Any:
    return type(parts)(*(backend.xp.astype(part, dtype, copy=False) for part in parts))


def _widened(backend: Backend, parts: Any) -> Any:
    """Deflation costs five digits. On the host, float64 for these few values costs nothing."""
    return _cast(backend, parts, backend.xp.float64) if backend.can_look else parts


def _precision(backend: Backend, covariance: Array, loading: Array | float) -> Array:
    return backend.inverse(raised(covariance, loading * diagonal(covariance).clip(0) + 1e-4))


@fusable
def leading(backend: Backend, wanted: Array, precision: Array, count: int) -> Array:
    """Return the filters that pass the most of `wanted` for a unit of noise, each uncorrelated."""
    xp, found = backend.xp, []
    for _ in range(count):
        step = precision @ wanted
        merits = diagonal(step)
        step = step / (total(merits) + TINY)
        # Duplicate channels tie, and rounding must not choose between them.
        vector = xp.astype(merits >= 0.999 * xp.max(merits, axis=1, keepdims=True), step.dtype)
        for _ in range(POWER_STEPS):
            vector = step @ vector
            vector = vector / xp.sqrt(total(vector * vector) + TINY)
        pattern = wanted @ vector
        pattern = pattern / xp.sqrt(total(pattern * pattern) + TINY)
        vector = precision @ pattern
        found.append(vector := vector / xp.sqrt(abs(total(vector * pattern)) + TINY))
        pattern = wanted @ vector
        wanted = wanted - DEFLATION * pattern @ pattern.mT / (total(vector * pattern) + TINY)
    return xp.concat(found, axis=-1)


def source_count(channels: int, aimed: bool) -> int:
    """Return how many sources are sought. With no positions to aim by, it takes more."""
    return (
        AIMED_SOURCES if aimed else min(MOST_SOURCES, max(AIMED_SOURCES, channels // 3), channels)
    )


def _describe(backend: Backend, levels: Levels, products: Products) -> Montage:
    xp, blocks, logs = backend.xp, levels.blocks[..., None], log_levels(levels)
    steady = (blocks > 0) & (blocks >= STEADY * xp.mean(blocks, axis=1, keepdims=True))
    steady = xp.astype(steady, blocks.dtype)
    count = total(steady).clip(1)
    mean = total(logs * steady) / count
    logs = ((logs - mean) * (blocks > 0)).clip(-12, 12)
    moments = products.moments + 1e-3
    slow, fast = (band * steady * steady.mT / moments for band in products[:2])
    alone = 2 * logs - xp.log(diagonal(_precision(backend, slow, 0.003)))
    excess = xp.exp((alone - total(alone * steady) / count).clip(-12, 12)) / NOISY
    return Montage(slow, fast, moments, xp.exp(mean), xp.exp(logs), steady / (1 + excess * excess))


@fusable
def first_filters(
    backend: Backend, levels: Levels, products: Products, geometry: Array, aimed: bool
) -> tuple[Montage, Array]:
    """Return the montage, and blunt filters. Sharp ones would find sweat, or cancel the blinks."""
    xp = backend.xp
    montage = _describe(backend, _widened(backend, levels), _widened(backend, products))
    slow, channels = montage.slow, montage.slow.shape[-1]
    count, heard = source_count(channels, aimed), montage.sizes * montage.trust
    filters = leading(backend, slow, raised(slow * 0, heard * heard), 1)
    if aimed:
        reference = geometry[eyes.REFERENCE, :, None] * montage.trust
        fields = xp.stack([geometry[eyes.UP], geometry[eyes.RIGHT]], axis=-1)
        fields = fields - reference * total(fields * reference) / (total(reference**2) + 1e-6)
        filters = xp.concat([filters, fields * heard], axis=-1)
    elif count > 1:
        loading = 0.02 + 0.75 * channels / montage.moments
        quiet = raised(montage.fast, (1 - montage.trust) * diagonal(slow))
        slowest = leading(backend, slow, _precision(backend, quiet, loading), count - 1)
        filters = xp.concat([filters, slowest], axis=-1)
    power = total(filters * (slow @ filters)) + 1e-4 * total(filters**2) + TINY
    given = levels.logs.dtype
    return _cast(backend, montage, given), xp.astype(filters / xp.sqrt(power), given)


def normal_matrix(montage: Montage, matches: Matches) -> Array:
    """Return least squares' matrix. It shrinks a map where little was found beside the noise."""
    ridge = RIDGE * matches.shape[..., :1] + 1e-4 * (diagonal(matches.own) + montage.moments)
    return raised(matches.own, ridge)


def regress(backend: Backend, montage: Montage, matches: Matches) -> Array:
    """Return maps by least squares."""
    return matches.cross @ backend.inverse(normal_matrix(montage, matches))


def residual(montage: Montage, matches: Matches, maps: Array) -> tuple[Array, Array]:
    """Return the covariances of what the maps explain, and of what they leave."""
    maps = maps * (montage.trust > 0)
    explained = maps @ matches.own @ maps.mT / montage.moments
    return explained, montage.slow - explained


@fusable
def sharper_filters(backend: Backend, montage: Montage, matches: Matches) -> Array:
    """Return the filters that best tell what was found from what is left."""
    given = montage.slow.dtype
    montage, matches = _widened(backend, montage), _widened(backend, matches)
    explained, noise = residual(montage, matches, regress(backend, montage, matches))
    channels, count = matches.cross.shape[1:]
    loading = 0.006 + channels / (3 * montage.moments)
    noise = raised(noise + FAST_NOISE * montage.fast, 1e-4 * diagonal(montage.slow))
    wanted, precision = explained + ANYWAY * montage.slow, _precision(backend, noise, loading)
    return backend.xp.astype(leading(backend, wanted, precision, count), given)
