"""The wavelet layer that every wavelet method shares.

A method gives a rule for the part of each band that is artifact. That part alone is inverted, so
a signal in which the rule finds nothing comes back exactly.
"""

from collections.abc import Callable
from typing import Any

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table
from gpuclean.backends.windows import mirrored

#: Takes the bands, each ``(signals, coefficients)``, from the approximation to the finest detail.
Rule = Callable[[list[Array]], list[Array]]


def check_wavelet(name: Any) -> str:
    """Return `name` if PyWavelets has a discrete wavelet by it."""
    if name in ("haar", "sym3", "sym8"):  # The defaults need no import.
        return str(name)
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"wavelet must name a discrete wavelet, such as 'sym3' or 'db4', got {name!r}"
        )
    return str(name)


def through_decimated(
    backend: Backend, signals: Array, wavelet: str, levels: int, rule: Rule
) -> Array:
    """Apply a rule in the decimated transform of ``(signals, samples)``, with mirrored ends."""
    bands = backend.wavelets.wavedec(signals, wavelet, levels)
    return backend.wavelets.waverec(rule(bands), wavelet)[:, : signals.shape[1]]


def stationary(backend: Backend, signals: Array, wavelet: str, levels: int) -> list[Array]:
    """Return the stationary transform, which is periodic, of ``(signals, samples)``.

    The end is mirrored up to a multiple of ``2 ** levels``. At other lengths PyWavelets refuses,
    and ptwt can be silently wrong.
    """
    length = signals.shape[1]
    if extra := -length % 2**levels:
        signals = signals[:, table(mirrored, length, 0, extra, like=signals)]
    return backend.wavelets.swt(signals, wavelet, levels)


def through_stationary(
    backend: Backend, signals: Array, wavelet: str, levels: int, rule: Rule
) -> Array:
    """Apply a rule in the stationary transform of ``(signals, samples)``."""
    bands = stationary(backend, signals, wavelet, levels)
    return backend.wavelets.iswt(rule(bands), wavelet)[:, : signals.shape[1]]
