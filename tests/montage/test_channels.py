import mne
import numpy as np
import pytest

from gpuclean import simulate
from gpuclean.montage.labels import interpret, interpret_all
from gpuclean.montage.leads import ocular_leads
from gpuclean.montage.scalp import locate


@pytest.mark.parametrize(
    ("label", "electrode", "minus"),
    [
        ("Fp1.", "Fp1", ""),
        ("EEG FP1-REF", "Fp1", ""),
        ("FP1-F7", "Fp1", "F7"),
        ("EEG Fpz-Cz", "Fpz", "Cz"),
        ("T3", "T7", ""),
        ("C3:M2", "C3", ""),
        ("RAW_TP9", "TP9", ""),
        ("EXG Channel 0", "", ""),
    ],
)
def test_eeg_labels(label, electrode, minus):
    channel = interpret(label)
    assert (channel.kind, channel.position, channel.minus) == (
        "eeg",
        locate(electrode),
        locate(minus),
    )


@pytest.mark.parametrize(
    "label",
    [
        "ECG",
        "EEG EKG1-REF",
        "EMG submental",
        "Resp oro-nasal",
        "Status",
        "STI 014",
        "Accel Channel 0",
        "GyroX",
        "Event marker",
    ],
)
def test_other_labels(label):
    assert interpret(label).kind == "other"


@pytest.mark.parametrize("label", ["EOG horizontal", "VEOG", "LOC", "E1-M2"])
def test_eog_labels(label):
    assert interpret(label).kind == "eog"


def test_a_cap_numbered_in_banks_is_placed_by_its_layout():
    channels = interpret_all(f"{bank}{n}" for bank in "ABCD" for n in range(1, 33))
    assert channels[0].position[2] > 0.99  # A1 is the vertex here, and no ear.
    assert channels[66].position != interpret("C3").position
    assert not any(
        c.position for c in interpret_all(f"{b}{n}" for b in "ABC" for n in range(1, 21))
    )


def test_positions_match_mnes_spherical_montage():
    pytest.importorskip("mne", "1.13", "that montage came with MNE 1.13")
    theirs = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    cosines = [
        np.dot(locate(n), theirs[n]) / np.linalg.norm(theirs[n]) for n in simulate.MONTAGE_64
    ]
    assert np.degrees(np.arccos(min(cosines))) < 5


def test_leads():
    names = np.array([*simulate.MONTAGE_19, "VEOG"])
    leads = [
        dict(zip(names[lead != 0], lead[lead != 0], strict=True))
        for lead in ocular_leads(interpret_all(names))
    ]
    assert leads == [{"VEOG": 1}, {"Fp1": 0.5, "Fp2": 0.5}, {"F7": -1, "F8": 1}]
    assert len(ocular_leads(interpret_all(["C3", "Cz", "O1"]))) == 0
