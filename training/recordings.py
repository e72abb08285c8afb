"""The public recordings that weights may be fitted to. Nothing else is ever opened."""

from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
from scipy import io, signal

#: The rate at which recordings are held, in hertz.
RATE = 100
RESTING_NAMES = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz".split()
_EOG_RECORDS = range(1, 28)  # The rest are for testing.


class Recordings(NamedTuple):
    """Real signals at `RATE`.

    Attributes
    ----------
    resting : list of ndarray, shape (19, samples)
        Eye-free EEG, with the channels of `RESTING_NAMES`.
    raw : list of ndarray, shape (channels, samples)
        Uncleaned EEG from behind the vertex, less what the forehead explains.
    vertical, horizontal : list of ndarray, shape (samples,)
        EOG.
    """

    resting: list[np.ndarray]
    raw: list[np.ndarray]
    vertical: list[np.ndarray]
    horizontal: list[np.ndarray]


def _read(path: Path, channels: int) -> tuple[np.ndarray, list[str]]:
    signals = edfio.read_edf(path).signals[:channels]
    rate = round(signals[0].sampling_frequency)
    data = signal.resample_poly([s.data for s in signals], RATE, rate, axis=1)
    return data[:, RATE : -3 * RATE], [s.label.upper() for s in signals]  # The ends are flat.


def _far_from_eyes(path: Path) -> np.ndarray:
    data, names = _read(path, 64)
    back = data[[name.startswith(("CP", "TP", "P", "O")) for name in names]]
    front = data[[name.startswith(("FP", "AF7", "AF8", "F7", "F8")) for name in names]]
    return back - np.linalg.lstsq(front.T, back.T)[0].T @ front


def load(folder: Path) -> Recordings:
    """Read the training part of the data folder that ``docs/benchmarks.md`` describes."""
    resting = [_read(path, 19)[0] for path in sorted(folder.glob("training/eegmat/*.edf"))]
    raw = [_far_from_eyes(path) for path in sorted(folder.glob("training/eegmmidb/*.edf"))]
    if not resting or not raw:
        raise FileNotFoundError(f"{folder} has no EDF in training/eegmat or training/eegmmidb")
    traces = []
    for name in ("veog", "heog"):
        records = io.loadmat(folder / "klados" / f"{name.upper()}.mat")
        traces.append([signal.decimate(records[f"{name}_{k}"][0], 2) for k in _EOG_RECORDS])
    return Recordings(resting, raw, *traces)
