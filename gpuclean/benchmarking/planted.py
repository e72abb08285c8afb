"""Brain signals to plant in a real recording, so that what a method takes of them can be told.

Each scalp map is over the electrodes `CAP`, and each size is in units of the EEG's background.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.montage.channels import Channel
from gpuclean.montage.labels import interpret

CAP = "Fp1 Fp2 F3 F4 F7 F8 T3 T4 C3 C4 T5 T6 P3 P4 O1 O2 Fz Cz Pz".split()
_MIRRORED = [*np.arange(16) ^ 1, 16, 17, 18]


def _symmetric(*percentages: int) -> NDArray[Any]:
    return np.asarray(np.repeat(percentages, [2] * 8 + [1] * 3) / 100)


def _focal(**sizes: float) -> NDArray[Any]:
    return np.array([sizes.get(name, 0) for name in CAP])


VERTEX = _symmetric(35, 70, 35, 30, 75, 20, 55, 20, 90, 100, 70)
_FRONTAL = _symmetric(50, 85, 40, 15, 60, 0, 20, 0, 100, 80, 25)
_PARIETAL = _symmetric(20, 45, 20, 30, 75, 40, 85, 45, 55, 90, 100)
#: Training draws its signs from other families, and knows nothing of these.
SIGNS = {
    "temporal": _focal(T4=1, F8=0.7, T6=0.5, C4=0.2, Fp2=0.15, P4=0.1),
    "anterior": _focal(F8=1, T4=0.8, Fp2=0.3, T6=0.3, F4=0.25, C4=0.15),
    "frontal": _focal(F3=1, Fz=0.7, Fp1=0.6, F7=0.5, C3=0.4, F4=0.3),
    "central": _focal(C3=1, T3=0.6, P3=0.5, Cz=0.4, F3=0.3),
    "slowing": _focal(F7=1, T3=0.9, T5=0.4, Fp1=0.35, F3=0.35, C3=0.3, P3=0.15),
    "generalised": _symmetric(70, 100, 60, 45, 75, 30, 50, 25, 100, 85, 55),
}


class Wave(NamedTuple):
    """A scalp map and a time course."""

    field: NDArray[Any]
    course: NDArray[Any]

    @property
    def signals(self) -> NDArray[Any]:
        """``(channels, samples)``."""
        return np.outer(self.field, self.course)


def responses(times: NDArray[Any], rng: np.random.Generator) -> dict[str, Wave]:
    """Return a small frontal response, a large parietal one, and slow waves at the vertex."""

    def lags(every: float, width: float) -> NDArray[Any]:
        onsets = np.arange(2.0, times[-1] - 2, every)
        onsets += rng.uniform(0, every / 2, len(onsets))
        return np.asarray((times - onsets[:, None]) / width)

    small = lags(1.5, 0.07)
    late = lags(3, 0.11)
    slow = lags(15, 0.2)
    return {
        "small": Wave(0.7 * _FRONTAL, np.exp(-(small**2) / 2).sum(axis=0)),
        "p3": Wave(3 * _PARIETAL, np.exp(-(late**2) / 2).sum(axis=0)),
        "waves": Wave(12 * VERTEX, (slow * np.exp(-(slow**2) / 2)).sum(axis=0)),
    }


def sign(kind: str, times: NDArray[Any], rng: np.random.Generator) -> Wave:
    """Return a spike every 7 s or so, bursts of delta, or runs of spike and wave.

    Its side, size, width and exact map are drawn anew each time.
    """
    comes_in_runs = kind in ("slowing", "generalised")
    onsets = np.arange(4, times[-1] - 5, 15 if comes_in_runs else 7)
    onsets = onsets + rng.uniform(0, 2, len(onsets))
    if kind == "generalised":
        onsets = (onsets[:, None] + np.arange(6) / 3).ravel()
    lags = times - onsets[:, None]
    size = rng.uniform(5, 15)

    if kind == "slowing":
        delta = np.sin(2 * np.pi * rng.uniform(1.5, 3) * lags)
        waves = 0.4 * delta * np.exp(-((lags / 1.2) ** 2))
    else:
        spike = -np.exp(-((lags / rng.uniform(0.025, 0.05)) ** 2))
        waves = spike + rng.uniform(0.3, 0.7) * np.exp(-(((lags - 0.18) / 0.1) ** 2))

    field = SIGNS[kind] * rng.lognormal(0, 0.1, len(CAP))
    return Wave(size * (field[_MIRRORED] if rng.random() < 0.5 else field), waves.sum(axis=0))


def survival(change: NDArray[Any], planted: NDArray[Any]) -> float:
    """Return the share of planted signals in the change that they made to a result."""
    return float(np.vdot(change, planted) / np.vdot(planted, planted))


def weights_for(channels: Sequence[Channel]) -> NDArray[Any]:
    """Return the ``(channels, CAP)`` that carry a map to any electrodes, or to pairs of them."""
    nodes = np.array([interpret(name).position for name in CAP])

    def at(position: Any) -> NDArray[Any]:
        if position is None:
            return np.zeros(len(CAP))
        closeness = 1 / (np.sum((nodes - position) ** 2, axis=1) ** 2 + 1e-12)
        return np.asarray(closeness / closeness.sum())

    return np.array([at(channel.position) - at(channel.minus) for channel in channels])
