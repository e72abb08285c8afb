"""Which columns are EEG, in devices' exports and in tables with no header."""

import numpy as np
import pytest

from gpuclean import simulate
from gpuclean.batch import clean_files
from tests.helpers import read_edf, write_edf

RATE, COUNT = 128, 2560
N = np.arange(COUNT)
UNIX = 1.7e9 + N / RATE


@pytest.fixture(scope="module")
def brain():
    return simulate.recording(20, RATE, blinks_per_minute=30).data


def sensor(seed):
    """Bumps as large and as brief as blinks."""
    bumps = np.exp(-((((N + 97 * seed) % 400 - 200) / 15) ** 2))
    return bumps + np.random.default_rng(seed).normal(0, 0.02, COUNT)


def held(seed):
    return np.random.default_rng(seed).random(COUNT // 16).repeat(16) ** 4


def exports(brain):
    """Each device's header lines, delimiter, columns, and which of them are EEG."""
    sites, motion = "TP9 AF7 AF8 TP10".split(), [0.5 * sensor(n) for n in range(3)]
    muse = [
        "TimeStamp",
        *(f"{kind}_{s}" for kind in ("Alpha", "RAW") for s in sites),
        "AUX_RIGHT",
        "Gyro_X",
    ]
    emotiv = "Timestamp,EEG.Counter,EEG.AF3,EEG.AF4,EEG.RawCq,CQ.AF3,POW.AF3.Theta"
    openbci = ["%OpenBCI Raw EEG Data", "%Sample Rate = 128.0 Hz", "%First Column = SampleIndex"]
    board = [N % 256, *(brain[:8] - 6500), *motion]
    return {
        "Mind Monitor": (
            [",".join(muse)],
            ",",
            [UNIX, *map(held, range(4)), *(800 + brain[:4]), 800 + 200 * sensor(4), motion[0]],
            range(5, 9),
        ),
        "Emotiv": (
            ["title:rest, sampling rate:eeg_128, version:2.1", emotiv],
            ",",
            [UNIX, N % 128, *(4200 + brain[:2]), 500 + 400 * sensor(0), 4 + 0 * N, held(0)],
            range(2, 4),
        ),
        "old OpenBCI": (openbci, ", ", [*board, 1000 * UNIX], range(1, 9)),
        "BrainFlow": ([], "\t", [*board, 192 + 0 * N, *[0 * N] * 9, UNIX, N == 900], range(1, 9)),
        "NeuroSky": (
            ["timestampMs,poorSignal,eegRawValue,attention,blinkStrength,delta"],
            ",",
            [1000 * UNIX, 0 * N, np.rint(4 * brain[0]), *(100 * held(n) for n in range(3))],
            [2],
        ),
        "no header": ([], ",", [UNIX, N % 200, *brain[:3], held(0), N % 640 < 20], range(2, 5)),
        "units": (
            ["Time,a,b,c,d", "s,uV,uV,g,px"],
            ",",
            [N / RATE, *brain[:2], sensor(0), 900 + brain[2]],
            [1, 2],
        ),
    }


@pytest.mark.parametrize("device", exports(np.zeros((8, COUNT))))
def test_only_the_eeg_columns_change(brain, tmp_path, device):
    header, delimiter, columns, eeg = exports(brain)[device]
    path = tmp_path / "a.csv"
    np.savetxt(
        path, np.transpose(columns), "%.4f", delimiter, header="\n".join(header), comments=""
    )
    (result,) = clean_files(path, tmp_path / "out")
    assert (result.status, result.channels_cleaned) == ("cleaned", len(eeg)), result.message
    assert result.duration == pytest.approx(20, rel=0.01)
    options = {"delimiter": delimiter[0], "skiprows": len(header)}
    before, after = (np.loadtxt(each, **options).T for each in (path, result.output))
    changed = np.flatnonzero((before != after).any(axis=1))
    assert eeg[0] in changed
    assert set(changed) <= set(eeg)


@pytest.mark.parametrize(
    "label",
    ["POL E", "POL X1", "POL $A1", "VNS", "GazeX", "PupilSize", "GYROX", "RAW_CQ", "Photic"],
)
def test_other_signals_in_an_edf_stay(brain, tmp_path, label):
    names = ["EEG Fp1-Ref", "EEG Fp2-Ref", "EEG F3-Ref", "EEG F4-Ref", label]
    path = write_edf(tmp_path / "a.edf", brain[[0, 1, 2, 3, 0]], RATE, names)
    before, after = (
        np.array(read_edf(p)) for p in (path, clean_files(path, tmp_path / "out")[0].output)
    )
    assert (before != after).any(axis=1).tolist() == [True] * 4 + [False]


def test_channels_in_rows_are_never_cleaned_across(brain, tmp_path):
    np.savetxt(tmp_path / "a.csv", brain, "%.2f", ",")
    (result,) = clean_files(tmp_path / "a.csv", tmp_path / "out", sfreq=RATE)
    assert (result.status, "transpose" in result.message) == ("failed", True)


def test_the_same_signal_in_two_units(brain, tmp_path):
    table, header = np.transpose([UNIX, 4 * brain[0], brain[0] / 1e6]), "time,eegRaw,eegRawVolts"
    np.savetxt(path := tmp_path / "a.csv", table, "%.14g", ",", header=header, comments="")
    after = np.loadtxt(clean_files(path, tmp_path / "out")[0].output, delimiter=",", skiprows=1)
    assert (after.std(axis=0) < 0.5 * table.std(axis=0))[1:].all()


def test_too_low_a_rate_is_named(brain, tmp_path):
    table = np.column_stack([UNIX * RATE, brain[:2].T])
    np.savetxt(
        tmp_path / "a.csv",
        table - table[0] * [1, 0, 0],
        "%.2f",
        ",",
        header="time (s),AF7,AF8",
        comments="",
    )
    assert "1 Hz" in clean_files(tmp_path / "a.csv", tmp_path / "out")[0].message
