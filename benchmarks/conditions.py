"""The caps, references, amplifiers and trial lengths through which test mixtures are passed."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.signal

from benchmarks import recordings
from benchmarks.recordings import NAMES, RATE, SECONDS
from gpuclean.benchmarking.peers import butterworth
from gpuclean.benchmarking.planted import VERTEX

CHILDREN = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz".split()
NUMBERED = [f"Ch{number + 1}" for number in range(19)]

_CHAINS = "Fp1 F7 T3 T5 O1, Fp2 F8 T4 T6 O2, Fp1 F3 C3 P3 O1, Fp2 F4 C4 P4 O2, Fz Cz Pz"
PAIRS = [pair for chain in _CHAINS.split(",") for pair in itertools.pairwise(chain.split())]
_MOTOR = "Fz F3 F4 C3 Cz C4 P3 Pz P4".split()
HEADBAND = ["TP9", "AF7", "AF8", "TP10"]
SHUFFLED = np.random.default_rng(0).permutation(19)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def rows(x, names):
    return x[[NAMES.index(name) for name in names]]


def _bipolar(x):
    first, second = zip(*PAIRS, strict=True)
    return rows(x, first) - rows(x, second)


def _headband(x):
    """Four channels against the forehead, so that blinks are largest behind the ears."""
    return rows(x, ["T5", "F7", "F8", "T6"]) - x[:2].mean(axis=0)


def _amplifier(shape, rng):
    """Offsets of 10 mV, slow drift and mains."""
    times = np.arange(shape[1]) / RATE
    each = (shape[0], 1)
    drift = sum(
        rng.normal(0, 60 / k**2, each) * np.cos(np.pi * k * times / SECONDS) for k in range(1, 12)
    )
    return (
        rng.normal(0, 1e4, each) + drift + rng.uniform(10, 80, each) * np.sin(100 * np.pi * times)
    )


def _loose(row):
    """Hiss on one electrode, and slow swings that outgrow the blinks."""

    def noise(shape, rng):
        swings = butterworth(rng.standard_normal(shape[1]), RATE, (0.4, 4), "bandpass")
        bursts = butterworth(rng.standard_normal(shape[1]), RATE, (0.03, 0.3), "bandpass")
        added = np.zeros(shape)
        added[row] = 60 * swings / rms(swings) * np.exp(0.8 * bursts / rms(bursts))
        added[row] += rng.normal(0, 25, shape[1])
        return added

    return noise


class Condition(NamedTuple):
    """`noise` must stay, but is no measure of the EEG's size. Row `skip` is not scored."""

    names: list[str] | None
    view: Callable = np.asarray
    noise: Callable = lambda shape, rng: 0.0
    skip: int | None = None
    trial: float = SECONDS  # Each trial is cleaned in a call of its own.


CONDITIONS = {
    "named": Condition(NAMES),
    "numbered": Condition(NUMBERED, lambda x: x[SHUFFLED]),
    "average": Condition(NAMES, lambda x: x - x.mean(axis=0)),
    "vertex": Condition(NAMES[:17] + NAMES[18:], lambda x: np.delete(x - x[17], 17, axis=0)),
    "bipolar": Condition(["-".join(pair) for pair in PAIRS], _bipolar),
    "motor": Condition(_MOTOR, lambda x: rows(x, _MOTOR)),
    "headband": Condition(HEADBAND, _headband),
    "high-passed": Condition(NAMES, lambda x: butterworth(x, RATE, 1, "highpass")),
    "amplifier": Condition(NAMES, noise=_amplifier),
    "loose-fp2": Condition(NAMES, noise=_loose(1), skip=1),
    "loose-headband": Condition(HEADBAND, _headband, _loose(2), skip=2),
    "trial-4s": Condition(NAMES, trial=4),
    "trial-2s": Condition(NAMES, trial=2),
    "trial-4s-numbered": Condition(NUMBERED, lambda x: x[SHUFFLED], trial=4),
    "no-names": Condition(None),
}


def slow_waves(rng):
    """Return eight brain waves of 120 uV at the vertex, as ``(19, samples)``."""
    lags = (np.arange(RATE * SECONDS) / RATE - rng.uniform(2, SECONDS - 2, (8, 1))) / 0.2
    return np.outer(VERTEX, np.sum(200 * lags * np.exp(-0.5 * lags**2), axis=0))


def children() -> Iterator[tuple[np.ndarray, Callable[[np.ndarray], float]]]:
    """Yield each child with clear blinks, and what gives the share left of the mean blink."""
    for path in sorted(recordings.data_folder().glob("children/*.mat")):
        given = next(v for k, v in scipy.io.loadmat(path).items() if k[0] != "_").T.astype(float)
        slow = butterworth(given, 128, (1, 10), "bandpass")
        front = slow[:2].min(axis=0)
        peaks = scipy.signal.find_peaks(front, 6 * np.median(abs(front)), distance=64)[0]
        peaks = peaks[(peaks > 32) & (peaks < len(front) - 32)]
        peaks = peaks[abs(slow[6:10, peaks]).max(axis=0, initial=0) < front[peaks] / 3]

        def size(x, around=peaks[:, None] + np.arange(-32, 32)):  # noqa: B008
            return rms(butterworth(x[:2], 128, (1, 10), "bandpass")[:, around].mean(axis=1))

        if len(peaks) >= 5:
            yield given, lambda cleaned, size=size, given=given: size(cleaned) / size(given)


def sleepers() -> Iterator[tuple[np.ndarray, float, str]]:
    """Yield half an hour of one central channel, its rate and its label."""
    for path in sorted(recordings.data_folder().glob("sleep/excerpt*.txt")):
        label, *values = path.read_text().split()
        yield np.array([values], float), len(values) / 1800, label.strip("[]")
