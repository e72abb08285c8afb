"""Simulated EEG whose clean signal is known, for demos, tests and benchmarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import inputs
from gpuclean.montage.labels import interpret
from gpuclean.support import validate

__all__ = ["MONTAGE_19", "MONTAGE_64", "Simulation", "recording"]

#: The 10-20 system.
MONTAGE_19 = tuple("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())
#: A common 64-channel part of the 10-10 system.
MONTAGE_64 = (
    *("Fp1", "Fpz", "Fp2", "AF7", "AF3", "AFz", "AF4", "AF8"),
    *(
        f"{rim if column in '78' else row}{column}"
        for row, rim in (("F", "F"), ("FC", "FT"), ("C", "T"), ("CP", "TP"), ("P", "P"))
        for column in "7531z2468"
    ),
    *("P9", "P10", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2", "Iz"),
)

_BRAIN_SOURCES = 40
_EYES = np.array([[-0.33, 0.85, -0.2], [0.33, 0.85, -0.2]])


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated recording, in microvolts.

    Attributes
    ----------
    data, clean, artifact : ndarray, shape (channels, samples)
        ``data`` is ``clean + artifact``.
    sfreq : float
        In hertz.
    ch_names : list of str
    blinks, saccades : ndarray
        The time of each blink's peak and each glance's start, in seconds.
    """

    data: NDArray[np.float64]
    clean: NDArray[np.float64]
    artifact: NDArray[np.float64]
    sfreq: float
    ch_names: list[str]
    blinks: NDArray[np.float64]
    saccades: NDArray[np.float64]


def recording(
    duration: float = 60.0,
    sfreq: float = 256.0,
    *,
    ch_names: Sequence[str] = MONTAGE_19,
    blinks_per_minute: float = 15.0,
    saccades_per_minute: float = 5.0,
    seed: int = 0,
) -> Simulation:
    """Simulate 1/f background, occipital alpha, blinks and sideways glances.

    Parameters
    ----------
    duration : float
        In seconds.
    sfreq : float
        In hertz.
    ch_names : sequence of str
        Electrodes of the 10-20, 10-10 or 10-5 system.
    blinks_per_minute, saccades_per_minute : float
    seed : int
        The same seed gives the same clean signal, whatever the eyes do.

    Returns
    -------
    Simulation
    """
    rate = inputs.sampling_rate(sfreq)
    names = inputs.channel_names(ch_names)
    times = np.arange(max(2, round(validate.positive("duration", duration) * rate))) / rate
    places = [interpret(name).position for name in names]
    if None in places or not places:
        raise ValueError(f"ch_names must be electrodes such as Fp1 or Cz, got {names}")
    positions = np.array(places)
    brain, eyes = np.random.default_rng(seed).spawn(2)

    def moments(name: str, per_minute: float) -> NDArray[np.float64]:
        count = round(validate.number(name, per_minute, 0) * duration / 60)
        return (np.arange(count) + eyes.uniform(0.15, 0.85, count)) * duration / max(count, 1)

    blinks = moments("blinks_per_minute", blinks_per_minute)
    saccades = moments("saccades_per_minute", saccades_per_minute)
    vertical, horizontal = np.zeros((2, len(times)))
    for moment in blinks:  # The lid closes faster than it opens.
        near = slice(*np.searchsorted(times, [moment - 1, moment + 1]))
        lag = (times[near] - moment) / eyes.lognormal(0, 0.15)
        shape = np.exp(-0.5 * (lag / np.where(lag < 0, 0.05, 0.1)) ** 2)
        vertical[near] += 180 * eyes.lognormal(0, 0.25) * shape
    for moment in saccades:  # Away, and back again.
        near = slice(*np.searchsorted(times, [moment - 1, moment + 3]))
        lag = times[near] - moment
        shape = (np.tanh(lag / 0.025) - np.tanh((lag - eyes.uniform(0.4, 1.2)) / 0.025)) / 2
        horizontal[near] += eyes.choice([-1, 1]) * eyes.uniform(50, 90) * shape

    artifact = np.outer(_eye_field(positions, (0, 0.6, 0.8), "Fp1"), vertical)
    artifact += np.outer(_eye_field(positions, (1, 0, 0), "F8"), horizontal)
    clean = _background(positions, len(times), rate, brain)
    return Simulation(clean + artifact, clean, artifact, rate, names, blinks, saccades)


def _eye_field(positions: NDArray[Any], moment: tuple[float, ...], unit_at: str) -> NDArray[Any]:
    """Return the potential of a blurred dipole in each eye, as 1 at the electrode `unit_at`."""
    offsets = np.vstack([positions, np.array(interpret(unit_at).position)])[:, None] - _EYES
    field = (offsets @ moment / (np.sum(offsets**2, axis=-1) + 0.3) ** 1.5).sum(axis=1)
    return np.asarray(field[:-1] / field[-1])


def _background(
    positions: NDArray[Any], samples: int, sfreq: float, rng: np.random.Generator
) -> NDArray[Any]:
    freqs = np.fft.rfftfreq(samples, 1 / sfreq)

    def noise(count: int, amplitudes: NDArray[Any]) -> NDArray[Any]:
        rows = np.fft.irfft(
            np.fft.rfft(rng.standard_normal((count, samples))) * amplitudes, samples
        )
        return np.asarray(rows / max(rows.std(), np.finfo(float).tiny))

    def patches(centres: NDArray[Any]) -> NDArray[Any]:
        centres = centres / np.linalg.norm(centres, axis=1, keepdims=True)
        return np.asarray(np.exp(3 * (positions @ centres.T - 1)))

    pink = (freqs > 0) / np.sqrt(np.maximum(freqs, 0.5))
    spread = patches(rng.standard_normal((_BRAIN_SOURCES, 3)) + np.array([0, 0, 0.5]))
    spread /= np.linalg.norm(spread, axis=1, keepdims=True)
    alpha = patches(np.array([[-0.3, -0.85, 0.45], [0.3, -0.85, 0.45]]))
    return np.asarray(
        11 * spread @ noise(_BRAIN_SOURCES, pink)
        + 12 * alpha @ noise(2, np.exp(-0.5 * ((freqs - 10) / 0.7) ** 2))
        + 3 * noise(len(positions), pink)
    )
