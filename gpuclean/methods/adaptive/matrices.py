"""Linear algebra on batches of small matrices, in a fixed number of differentiable steps.

Vectors are ``(batch, n, 1)``.
"""

from gpuclean.backends.containers import Array, inverse, namespace
from gpuclean.methods.adaptive.estimator import TINY

#: Power iteration takes this many rounds of so many steps. Each round ends by normalising.
_ROUNDS, _STEPS = 2, 5
#: The share of a component that deflation removes. All of it would leave only rounding errors.
_DEFLATION = 0.99999


def diagonal(matrices: Array) -> Array:
    """Return the diagonals as vectors."""
    return namespace(matrices).linalg.diagonal(matrices)[..., None]


def loaded(matrices: Array, amounts: Array) -> Array:
    """Add vectors to the diagonals."""
    eye = namespace(matrices).eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return matrices + eye * amounts


def total(vectors: Array) -> Array:
    """Sum over the second axis, and keep it."""
    return vectors.sum(axis=1, keepdims=True)


def precision(covariance: Array, loading: Array | float) -> Array:
    """Return the inverse, after adding this share of the diagonal to it."""
    return inverse(loaded(covariance, loading * diagonal(covariance).clip(0) + 1e-4))


def _normalised(vectors: Array) -> Array:
    return vectors / (vectors.mT @ vectors + TINY) ** 0.5


def generalised_eigenvectors(target: Array, noise_precision: Array, count: int) -> Array:
    """Return ``(batch, n, count)`` filters that pass the most of `target` for a unit of noise.

    They come from power iteration with deflation, which unlike an eigensolver never waits for a
    device, and has a finite gradient when eigenvalues tie.
    """
    xp, found, product = namespace(target), [], noise_precision @ target
    for remaining in reversed(range(count)):
        ratios = diagonal(product)
        step = product / (total(ratios) + TINY)
        # Duplicate channels tie, and rounding must not choose between them.
        vector = xp.astype(ratios >= 0.999 * xp.max(ratios, axis=1, keepdims=True), step.dtype)
        for _ in range(_ROUNDS):
            for _ in range(_STEPS):
                vector = step @ vector
            vector = _normalised(vector)
        pattern = _normalised(target @ vector)
        vector = noise_precision @ pattern
        found.append(vector := vector / (abs(vector.mT @ pattern) + TINY) ** 0.5)
        if remaining:
            pattern = target @ vector
            removed = _DEFLATION * pattern.mT / (vector.mT @ pattern + TINY)
            target, product = (
                target - pattern * removed,
                product - noise_precision @ pattern * removed,
            )
    return xp.concat(found, axis=-1)
