"""The threshold functions and statistics that the wavelet methods share.

Bands are ``(signals, coefficients)``, and statistics ``(signals, 1)``.
"""

import math

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace

MODES = ("hard", "soft")


def above(band: Array, threshold: Array, mode: str = "hard") -> Array:
    """Return what is kept: large coefficients whole ("hard"), or their excess ("soft")."""
    if mode == "soft":
        return band - band.clip(-threshold, threshold)
    return band * (abs(band) > threshold)


def deviation(band: Array) -> Array:
    """Return the population standard deviation."""
    return namespace(band).std(band, axis=-1, keepdims=True)


def noise_level(backend: Backend, band: Array) -> Array:
    """Return the deviation of Gaussian noise that has this band's median magnitude."""
    sizes = backend.sort(abs(band))
    count = band.shape[-1]
    return (sizes[:, (count - 1) // 2, None] + sizes[:, count // 2, None]) / (2 * 0.6745)


def universal(sigma: Array, samples: int) -> Array:
    """Return Donoho and Johnstone's threshold, ``sigma * sqrt(2 ln N)``."""
    return sigma * math.sqrt(2 * math.log(samples))
