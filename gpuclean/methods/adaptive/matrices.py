"""Linear algebra on batches of small matrices, in a fixed number of differentiable steps.

Vectors are ``(batch, n, 1)``.
"""

from gpuclean.backends.containers import Array, inverse, namespace


def diagonal(matrices: Array) -> Array:
    """Return the diagonals as vectors."""
    return namespace(matrices).linalg.diagonal(matrices)[..., None]


def identity(like: Array) -> Array:
    """Return the identity matrix with the size, precision and device of these matrices."""
    return namespace(like).eye(like.shape[-1], dtype=like.dtype, device=like.device)


def loaded(matrices: Array, amounts: Array) -> Array:
    """Add vectors to the diagonals."""
    return matrices + identity(matrices) * amounts


def total(vectors: Array) -> Array:
    """Sum over the second axis, and keep it."""
    return vectors.sum(axis=1, keepdims=True)


def largest(vectors: Array) -> Array:
    """Return the maximum over the second axis, and keep that axis."""
    return namespace(vectors).max(vectors, axis=1, keepdims=True)


def is_largest(vectors: Array) -> Array:
    """Return 1 at each vector's largest value, and 0 elsewhere. No value is negative.

    Duplicate channels tie, and rounding must not choose between them, so all of them get a 1.
    """
    return namespace(vectors).astype(vectors >= 0.99999 * largest(vectors), vectors.dtype)


def with_loading(covariance: Array, share: Array | float) -> Array:
    """Add a share of the diagonal to a covariance, and enough to make it invertible."""
    return loaded(covariance, share * diagonal(covariance).clip(0) + 1e-4)


def precision(covariance: Array, share: Array | float) -> Array:
    """Return the inverse, after adding this share of the diagonal to it."""
    return inverse(with_loading(covariance, share))
