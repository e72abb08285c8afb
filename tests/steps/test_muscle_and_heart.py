import base64
import re
import tracemalloc
import warnings

import edfio
import numpy as np
import pytest
import torch
from scipy import signal

import gpuclean
from gpuclean import simulate
from gpuclean.batch import clean_files, load_record, pack_files
from gpuclean.steps import tiled
from tests import body
from tests.helpers import as_raw, gain_db, hum, rms, run

RATE = 256
NAMES = [*simulate.MONTAGE_19, "ECG"]
OPTIONS = pytest.mark.parametrize("option", ["muscle", "heart"])
LEAST_FALL = {"muscle": 10, "heart": 7}  # Decibels.
pytestmark = pytest.mark.filterwarnings("ignore::gpuclean.CleaningWarning")


class Body:
    """EEG with an ECG as its last row, and the artifacts that can be added to it."""

    def __init__(self, seconds, sfreq=RATE):
        eeg = simulate.recording(seconds, sfreq).clean
        ecg, beats = body.heart(eeg.shape, sfreq)
        self.truth = np.vstack([eeg, ecg])
        added = {"muscle": body.muscle(eeg.shape, sfreq), "heart": beats}
        self.added = {option: np.vstack([each, 0 * ecg]) for option, each in added.items()}

    def dirty(self, option):
        return self.truth + self.added[option]


@pytest.fixture(scope="module")
def made():
    return Body(100)


def cleaned(x, option, sfreq=RATE, names=NAMES, **options):
    options = {"method": None, "backend": "numpy", option: True} | options
    return gpuclean.clean(x, sfreq, ch_names=names and names[: x.shape[-2]], **options)


def said(x, option, sfreq=RATE, names=NAMES):
    """Return why nothing changed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(cleaned(x, option, sfreq, names), x)
    (message,) = (str(each.message) for each in caught)
    assert f"{option} changed nothing" in message
    return message


@OPTIONS
@pytest.mark.parametrize("names", [NAMES, [*map(str, range(19)), "EKG"]])
def test_the_artifact_goes_and_the_ecg_stays(made, option, names):
    found = cleaned(made.dirty(option), option, names=names, picks="all")
    assert gain_db(made.added[option], found - made.truth) > LEAST_FALL[option]
    np.testing.assert_array_equal(found[-1], made.truth[-1])


def test_the_heartbeat_goes_better_than_by_a_plain_mean(made):
    x = made.dirty("heart")
    beats, _ = signal.find_peaks(x[-1], height=500, distance=RATE // 2)
    places = beats[1:-1, None] + np.arange(-62, 116)
    plain = x.copy()
    plain[:19, places] -= signal.detrend(x[:19, places].mean(axis=1, keepdims=True))
    assert rms(cleaned(x, "heart") - made.truth) < 0.8 * rms(plain - made.truth)


@pytest.mark.parametrize("lead", ["none", "flat", "noise", "upside down"])
def test_a_plain_heartbeat_goes_whatever_the_ecg_is(made, lead):
    x = made.dirty("heart")
    noise = np.random.default_rng(0).normal(0, 100, x.shape[1])
    x[-1] = {"noise": noise, "upside down": -x[-1]}.get(lead, 0)
    found = cleaned(x[:19] if lead == "none" else x, "heart")
    assert gain_db(made.added["heart"][:19], found[:19] - made.truth[:19]) > 8


def test_a_glitch_in_the_ecg_leaves_no_spike_in_the_eeg(made):
    x = made.dirty("heart")
    beats, _ = signal.find_peaks(x[-1], height=500, distance=RATE // 2)
    expected = cleaned(x, "heart")
    x[-1] += body.pulses(
        x.shape[1], RATE, beats[40:42].mean(keepdims=True) / RATE, [(1e3, 0, 0.01)]
    )
    assert abs(cleaned(x, "heart") - expected)[:19].max() < 1


def test_an_ecg_is_known_by_its_type_and_serves_four_channels(made):
    rows = [0, 1, 2, 3, 19]
    raw = as_raw(made.dirty("heart")[rows], RATE, [*NAMES[:4], "X1"])
    raw.set_channel_types({"X1": "ecg"})
    found = gpuclean.clean(raw, method=None, heart=True)
    assert gain_db(made.added["heart"][rows], 1e6 * found.get_data() - made.truth[rows]) > 7
    assert re.search(r"\((\d+) beats, \1 by an ECG", found.info["description"])


@pytest.mark.parametrize("channels", [19, 20])
@pytest.mark.parametrize(("jitter", "is_focal"), [(0, False), (0, True), (0.04, True)])
def test_stimuli_and_discharges_once_a_second_stay(made, channels, jitter, is_focal):
    onsets = np.cumsum(np.random.default_rng(1).normal(1, jitter, 98))
    wave = body.pulses(100 * RATE, RATE, onsets, [(-80, 0, 0.011), (30, 0.04, 0.02)])
    field = np.r_[1, 0.5, 0.3, np.zeros(17)] if is_focal else np.r_[np.linspace(-1, 1, 19), 0]
    waves = np.outer(field, wave)[:channels]
    truth = made.truth[:channels]
    change = cleaned(truth + waves, "heart") - cleaned(truth, "heart")
    assert np.vdot(change, waves) / np.vdot(waves, waves) > 0.97


def test_a_fast_rhythm_is_not_taken_for_muscle(made):
    times = np.arange(100 * RATE) / RATE
    rhythm = np.outer(np.r_[1, 0.5, 0.3, np.zeros(17)], 20 * np.sin(2 * np.pi * 35 * times))
    change = cleaned(made.dirty("muscle") + rhythm, "muscle") - cleaned(
        made.dirty("muscle"), "muscle"
    )
    assert np.vdot(change, rhythm) / np.vdot(rhythm, rhythm) > 0.8


def test_it_says_why_it_changed_nothing(made):
    assert "no heartbeat is plain" in said(made.truth[:19], "heart")
    assert "12 channels" in said(made.dirty("heart")[:8], "heart")
    assert "without a break" in said(made.dirty("heart")[:, : 10 * RATE], "heart")
    assert "whole beats" in said(made.dirty("heart")[:, : 16 * RATE], "heart")
    assert "sampling rate" in said(made.dirty("heart")[:, ::8], "heart", RATE / 8)
    assert "none to remove" in said(np.zeros((19, 5000)), "muscle")
    smooth = signal.sosfiltfilt(signal.butter(2, 20, fs=RATE, output="sos"), made.truth[:19])
    assert rms(cleaned(smooth, "muscle") - smooth) < 0.005 * rms(smooth)
    assert "3 channels" in said(made.dirty("muscle")[:2], "muscle")
    assert "3 channels" in said(made.dirty("muscle"), "muscle", names=None)
    assert "sampling rate" in said(made.dirty("muscle")[:, ::4], "muscle", RATE / 4)
    assert "without a break" in said(made.dirty("muscle")[:, : 3 * RATE], "muscle")


@OPTIONS
def test_unit_offsets_blocks_and_backends_change_only_the_rounding(made, option):
    x = made.dirty(option)
    expected = cleaned(x, option)
    offsets = np.linspace(-5e4, 5e4, 20)[:, None]
    tensor = torch.tensor(x, requires_grad=True)
    through_torch = cleaned(tensor, option, backend="torch")
    through_torch.square().sum().backward()
    assert torch.isfinite(tensor.grad).all()
    for found in (
        cleaned(x * 1e-6, option) * 1e6,
        cleaned(x + offsets, option) - offsets,
        cleaned(x.astype("f4"), option, backend="numba"),
        cleaned(x, option, max_memory="8MB", workers=2),
        cleaned(np.array([x, made.truth]), option)[0],
        through_torch.detach().numpy(),
    ):
        assert rms(found - expected) < 2e-3 * rms(made.added[option])


@OPTIONS
def test_it_runs_on_cuda(made, option, cupy):
    x = made.dirty(option)[:, : 30 * RATE]
    expected = cleaned(x, option)
    for found in (
        cleaned(x, option, backend="cupy"),
        cleaned(cupy.asarray(x), option, backend="cupy").get(),
    ):
        assert rms(found - expected) < 2e-3 * rms(made.added[option])


@OPTIONS
def test_gaps_marks_and_flat_channels_stay_and_cost_only_themselves(made, option):
    x = made.dirty(option)
    x[3] = 7
    x[5, 2000:2600] = np.nan
    x[:, 9000:9100] = np.nan
    marked = np.s_[:, 50 * RATE : 53 * RATE]
    x[marked] *= 50
    raw = as_raw(x, RATE, NAMES)
    raw.annotations.append(50, 3, "BAD_jolt")
    found = gpuclean.clean(raw, method=None, **{option: True}).get_data()
    given = raw.get_data()
    np.testing.assert_array_equal(np.isnan(found), np.isnan(x))
    np.testing.assert_array_equal(found[3], given[3])
    np.testing.assert_array_equal(found[marked], given[marked])
    rest = np.s_[6:19, 54 * RATE :]
    assert (
        gain_db(made.added[option][rest], (1e6 * found - made.truth)[rest]) > LEAST_FALL[option] - 1
    )


@OPTIONS
def test_tiles_leave_no_seam(option, monkeypatch):
    monkeypatch.setattr(tiled, "_TILE_SAMPLES", 1)
    made = Body(192)
    if option == "muscle":
        made.added[option][:19] = body.muscle((19, 192 * RATE), RATE, bursts=False)
    errors = cleaned(made.dirty(option), option, max_memory="4MB") - made.truth
    for edge in (64 * RATE, 128 * RATE):
        assert rms(errors[:, edge - RATE : edge + RATE]) < 1.3 * rms(errors)
    assert gain_db(made.added[option], errors) > 6


@OPTIONS
def test_scratch_space_does_not_grow_with_the_length(made, option):
    peaks = []
    for repeats in (24, 60):
        x = np.tile(made.dirty(option)[12:].astype("f4"), repeats)
        tracemalloc.start()
        cleaned(x, option, names=NAMES[12:], workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1] - x.nbytes)
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_with_the_other_steps_at_a_high_rate():
    made = Body(40, 1024)
    added = made.added["muscle"] + made.added["heart"]
    line = np.vstack([hum(added[:19].shape, 1024), 0 * added[0]])
    steps = {"ch_names": NAMES, "mains": 50, "highpass": 0.5, "lowpass": 40, "resample": 200}
    truth, plain, found = (
        gpuclean.clean(made.truth + extra + line, 1024, **steps, muscle=is_on, heart=is_on)[:19]
        for extra, is_on in ((0, False), (added, False), (added, True))
    )
    assert gain_db(plain - truth, found - truth) > 6


@pytest.mark.parametrize("movement", [0, 1.7])
def test_a_cleaned_clench_is_marked_only_if_movement_is_left(made, movement):
    x = made.dirty("muscle")
    during = slice(31 * RATE, 33 * RATE)
    slow = signal.butter(2, (1, 6), "band", fs=RATE, output="sos")
    sway = signal.sosfilt(slow, np.random.default_rng(0).normal(size=(19, 2 * RATE)))
    x[:19, during] += movement * sway * made.truth[:19].std(axis=1, keepdims=True) / sway.std()
    options = {"ch_names": NAMES, "method": None, "muscle": True, "mark": True}
    spans = gpuclean.separate(x, RATE, **options).bad_spans
    assert any(span.onset < 32 < span.onset + span.duration for span in spans) == bool(movement)


def test_a_file_with_a_slower_ecg_and_its_account(made, tmp_path):
    x = made.dirty("muscle") + made.added["heart"]
    rows = [*x[:19], signal.resample_poly(x[19], 1, 2)]
    signals = [
        edfio.EdfSignal(row, len(row) / 100, label=name, physical_dimension="uV")
        for row, name in zip(rows, NAMES, strict=True)
    ]
    source = tmp_path / "a.edf"
    edfio.Edf(signals).write(source)
    out = tmp_path / "out"
    done = run("clean", source, "-o", out, "--method", "none", "--muscle", "--heart", "--report")
    assert done.returncode == 0, done.stderr
    *eeg, ecg = edfio.read_edf(out / "a.edf").signals
    np.testing.assert_array_equal(ecg.digital, signals[-1].digital)
    errors = np.array([each.data for each in eeg]) - made.truth[:19]
    assert gain_db((x - made.truth)[:19], errors) > 9

    removals = load_record(next(out.glob("gpuclean-records/*.json"))).removals
    assert abs(removals["heart"]["beats_by_ecg"] - 100 / 0.85) < 3
    assert max(removals["heart"]["after"]) < 0.05 * max(removals["heart"]["before"])
    hertz, density = signal.welch(x[:19], RATE, nperseg=RATE // 2)
    stated = np.interp(40, removals["muscle"]["axis"], removals["muscle"]["before"])
    assert stated == pytest.approx(density[:, hertz == 40].mean(), rel=0.3)
    assert re.search(
        "Muscle activity was.*The heartbeat was", (out / "gpuclean-methods.txt").read_text()
    )
    page = next(out.glob("gpuclean-report/**/a.edf.html")).read_text()
    drawn = b"".join(map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]+)', page))).decode()
    assert re.search(r"dB of µV²/Hz.*mean of \d+ heartbeats", drawn, re.S)

    (again,) = clean_files(source, out, method=None, muscle=True, overwrite=True)
    assert set(load_record(again.record).removals) == {"muscle"}
    (packed,) = pack_files(source, tmp_path / "corpus", method=None, muscle=True, heart=True)
    assert set(load_record(packed.record).removals) == {"muscle", "heart"}


@OPTIONS
def test_only_a_flag_is_taken(made, option):
    with pytest.raises((TypeError, ValueError), match=option):
        gpuclean.clean(made.truth, RATE, **{option: "no"})
