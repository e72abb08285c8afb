"""The public recordings that weights may be fitted to. Nothing else is ever opened."""

import re
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
from scipy import io, signal

#: The rate at which recordings are held, in hertz.
RATE = 100
RESTING_NAMES = "Fp1 Fp2 F3 F4 F7 F8 T7 T8 C3 C4 P7 P8 P3 P4 O1 O2 Fz Cz Pz".split()
HEADBAND = ["TP9", "AF7", "AF8", "TP10"]
CREDITS = (
    "EEG During Mental Arithmetic Tasks: Zyma and others, 2019. ODC-By 1.0",
    "EEG Motor Movement/Imagery: Schalk and others, 2004. ODC-By 1.0",
    "MDD Patients and Healthy Controls EEG Data: Mumtaz, 2016. CC BY 4.0",
    "Muse cueing recordings: NeuroTechX EEG-notebooks and Kyle Mathewson. BSD-3-Clause",
    "EOG records 1 to 27: Klados and Bamidis, 2016. CC BY 4.0",
    "Simulation",
)
_EOG_RECORDS = range(1, 28)  # The rest are for testing.
_HELD_OUT_EVERY = 5  # Of each set's people, every fifth is held out.


class Cap(NamedTuple):
    """One person's ``(channels, samples)``, with the channels' labels and the set's name."""

    data: np.ndarray
    sfreq: float
    names: list[str]
    source: str


class Split(NamedTuple):
    """A cap at `RATE` as the teacher divides it, in units of its background."""

    kept: np.ndarray
    eyes: np.ndarray
    names: list[str]


class Recordings(NamedTuple):
    """Real signals at `RATE`.

    Attributes
    ----------
    resting : list of ndarray, shape (19, samples)
        Eye-free EEG, with the channels of `RESTING_NAMES`.
    posterior : list of ndarray, shape (channels, samples)
        Uncleaned EEG from behind the vertex, less what the forehead explains.
    vertical, horizontal : list of ndarray, shape (samples,)
        EOG.
    splits : list of Split
        Untouched recordings, divided by the teacher.
    """

    resting: list[np.ndarray]
    posterior: list[np.ndarray]
    vertical: list[np.ndarray]
    horizontal: list[np.ndarray]
    splits: list[Split]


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


def untouched(folder: Path, held_out: bool) -> list[Cap]:
    """Return the untouched recordings that are fitted to, or those held out for validation."""
    caps = []
    for source in sorted(path for path in folder.glob("training/raw/*") if path.is_dir()):
        for number, path in enumerate(sorted(source.glob("*.edf"))):
            if (number % _HELD_OUT_EVERY == _HELD_OUT_EVERY - 1) == held_out:
                signals = edfio.read_edf(path).signals
                names = [re.sub(r"^EEG |-LE$|\.+$", "", each.label) for each in signals]
                data = np.array([each.data for each in signals])
                rate = signals[0].sampling_frequency
                # Files may end in zeros.
                caps.append(Cap(data[:, : -round(rate)], rate, names, f"{source.name}/{path.stem}"))
    if not caps:
        raise FileNotFoundError(f"{folder} has too few EDFs in the folders of training/raw")
    return caps


def load(folder: Path, splits: list[Split]) -> Recordings:
    """Read the training part of the data folder that ``docs/benchmarks.md`` describes."""
    resting = [_read(path, 19)[0] for path in sorted(folder.glob("training/eegmat/*.edf"))]
    posterior = [_far_from_eyes(path) for path in sorted(folder.glob("training/eegmmidb/*.edf"))]
    if not resting or not posterior:
        raise FileNotFoundError(f"{folder} has no EDF in training/eegmat or training/eegmmidb")
    traces = []
    for name in ("veog", "heog"):
        records = io.loadmat(folder / "klados" / f"{name.upper()}.mat")
        traces.append([signal.decimate(records[f"{name}_{k}"][0], 2) for k in _EOG_RECORDS])
    return Recordings(resting, posterior, *traces, splits)
