import datetime
import json

import edfio
import mne
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

import gpuclean
from gpuclean.batch import clean_files
from tests.helpers import assert_close, run

NAMES = "Fp1 Fp2 F7 F8 Cz Pz O1 O2".split()
DATE = datetime.datetime(2020, 1, 2, 3, 4, 5, tzinfo=datetime.UTC)
EVENTS = np.array([[301, 0, 1], [1000, 0, 2], [1777, 0, 1], [2900, 0, 7], [4001, 0, 2]])


def slow_noise(rows, samples, cycles):
    """Noise with nothing above so many cycles for each sample."""
    noise = np.random.default_rng(0).standard_normal((rows, samples + 2000))
    taps = scipy.signal.firwin(1001, 0.9 * cycles, fs=1, window=("kaiser", 10))
    return scipy.signal.fftconvolve(noise, taps[None], "same")[:, 1000:-1000]


def raw_with_events(first_samp=0, date=None):
    made = gpuclean.simulate.recording(20, 256.0, ch_names=NAMES, seed=4)
    trigger = np.zeros((1, made.data.shape[1]))
    trigger[0, EVENTS[:, 0]] = EVENTS[:, 2]  # Each pulse lasts one sample.
    heart = 1e-3 * np.sin(2 * np.pi * 30 * np.arange(trigger.size) / 256)[None]
    info = mne.create_info([*NAMES, "ECG", "STI 014"], 256.0, ["eeg"] * 8 + ["ecg", "stim"])
    values = np.vstack([made.data * 1e-6, heart, trigger])
    raw = mne.io.RawArray(values, info, first_samp, verbose="error").set_meas_date(date)
    return raw.set_annotations(mne.Annotations([3.25, 12], [0, 1.5], ["target", "BAD_movement"]))


def assert_events_stay(raw, rate):
    events = mne.find_events(raw, shortest_event=1, verbose="error")
    np.testing.assert_array_equal(events[:, 0] - raw.first_samp, np.rint(EVENTS[:, 0] * rate / 256))
    np.testing.assert_array_equal(events[:, 2], EVENTS[:, 2])
    annotations = raw.annotations[np.isin(raw.annotations.description, ["target", "BAD_movement"])]
    np.testing.assert_allclose(annotations.onset - raw.first_time, [3.25, 12], atol=1e-5)
    np.testing.assert_allclose(annotations.duration, [0, 1.5], atol=1e-5)


@pytest.mark.parametrize(("up", "down"), [(25, 64), (1, 4), (5, 4)])
def test_it_agrees_with_scipy_and_leaves_no_seam(backend, up, down):
    x = slow_noise(3, 6000, 0.42 * min(1, up / down))
    options = {"method": None, "resample": 256 * up / down, "backend": backend}
    whole = gpuclean.clean(x, 256.0, **options)
    expected = scipy.signal.resample_poly(x, up, down, axis=1, window=("kaiser", 10))
    assert whole.shape == expected.shape
    assert_close(whole[:, 60:-60], expected[:, 60:-60], 5e-3)
    x[1, 1500:2400] = x[2, 700:705] = np.nan
    whole = gpuclean.clean(x, 256.0, **options)
    assert_close(gpuclean.clean(x, 256.0, max_memory="50kB", workers=2, **options), whole, 1e-12)
    assert abs(np.isnan(whole).sum() - 905 * up / down) <= 2


@pytest.mark.parametrize("rate", [100, 200.5, 512])
@pytest.mark.parametrize("date", [None, DATE])
def test_a_raw_keeps_its_events_and_other_channels(rate, date):
    raw = raw_with_events(777, date)
    result = gpuclean.clean(raw, lowpass=20, resample=rate)
    assert (result.info["sfreq"], result.info["lowpass"]) == (rate, 20)
    assert (result.info["meas_date"], result.ch_names) == (date, raw.ch_names)
    assert abs(result.first_time - raw.first_time) <= 0.5 / rate
    assert_events_stay(result, rate)
    heart = 1e-3 * np.sin(2 * np.pi * 30 * result.times)
    assert_close(result.get_data("ecg")[0, 200:-200], heart[200:-200], 1e-3)


def test_epochs_keep_their_times_events_and_baseline():
    raw = raw_with_events()
    epochs = mne.Epochs(raw, EVENTS, tmin=-0.2, tmax=0.8, preload=True, verbose="error")
    result = gpuclean.clean(epochs, method=None, resample=100)
    theirs = epochs.copy().resample(100, verbose="error")
    np.testing.assert_allclose(result.times[: len(theirs.times)], theirs.times, atol=1e-9)
    np.testing.assert_array_equal(result.events, epochs.events)
    assert (result.drop_log, result.baseline) == (epochs.drop_log, epochs.baseline)
    assert abs(result.get_data("eeg")[..., result.times < 0.004].mean(axis=-1)).max() < 1e-12


@given(st.sampled_from([64, 100, 199.9, 256, 700]), st.integers(0, 2**32), st.integers(1, 9))
def test_every_trigger_comes_at_its_nearest_sample(rate, seed, width):
    rng = np.random.default_rng(seed)
    onsets = np.cumsum(rng.integers(width + 9, 90, 30))
    x = np.zeros((2, onsets[-1] + 20))
    codes = rng.integers(1, 255, len(onsets))
    x[1, onsets[:, None] + np.arange(width)] = codes[:, None]
    options = {"ch_names": ["Cz", "Trigger"], "method": None, "max_memory": "20kB"}
    with np.testing.assert_no_warnings():
        trigger = gpuclean.clean(x, 256.0, resample=rate, **options)[1]
    found = np.flatnonzero(np.diff(trigger) > 0) + 1
    np.testing.assert_array_equal(trigger[found], codes)
    assert abs(found - onsets * rate / 256).max() <= 0.5 + 1e-9


def test_triggers_that_cannot_stay_apart_are_a_finding():
    x = np.zeros((2, 1024))
    x[1, [400, 402, 800]] = 1
    with pytest.warns(gpuclean.CleaningWarning, match="events-merged: 1 events on Trigger"):
        gpuclean.clean(x, 256.0, ch_names=["Cz", "Trigger"], method=None, resample=32)


def test_separate_and_a_senseless_rate_are_refused():
    with pytest.raises(ValueError, match="separate cannot resample"):
        gpuclean.separate(np.zeros((1, 999)), 256.0, resample=100)
    with pytest.raises(ValueError, match="in hertz"):
        gpuclean.clean(np.zeros((1, 999)), 256.0, resample=0.01)


def write_edf(raw, path):
    """With the ECG at twice the rate of the rest."""
    signals = [
        edfio.EdfSignal(raw.get_data(name)[0] * 1e6, 256, label=name, physical_dimension="uV")
        for name in NAMES
    ]
    heart = np.sin(2 * np.pi * 30 * np.arange(2 * raw.n_times) / 512)
    signals.append(edfio.EdfSignal(heart, 512, label="ECG", physical_dimension="mV"))
    ranges = {"physical_range": (-32768, 32767), "digital_range": (-32768, 32767)}
    signals.append(edfio.EdfSignal(raw.get_data("stim")[0], 256, label="Trigger", **ranges))
    notes = [
        edfio.EdfAnnotation(a["onset"], a["duration"], a["description"]) for a in raw.annotations
    ]
    started = {"recording": edfio.Recording(startdate=DATE.date()), "starttime": DATE.time()}
    edfio.Edf(signals, annotations=notes, **started).write(path)


@pytest.mark.parametrize("name", ["a.edf", "a_raw.fif"])
def test_a_file_becomes_a_new_fif_and_says_so(tmp_path, name):
    raw = raw_with_events(date=DATE)
    if name.endswith("edf"):
        write_edf(raw, tmp_path / name)
    else:
        raw.save(tmp_path / name, verbose="error")
    arguments = "clean", tmp_path / name, "-o", tmp_path / "out", "--resample", "100", "--report"
    done = run(*arguments, "--reference", "average")
    assert (done.returncode, "written as FIF" in done.stderr) == (0, True), done.stderr
    written = mne.io.read_raw(tmp_path / "out/a_raw.fif", verbose="error")
    expected = gpuclean.clean(raw, reference="average", resample=100)
    assert written.get_channel_types() == raw.get_channel_types()
    assert (written.info["meas_date"], written.info["lowpass"]) == (DATE, 50)
    assert_close(written.get_data()[:9, 50:-50], expected.get_data()[:9, 50:-50], 1e-3)
    assert_events_stay(written, 100)
    assert "already done" in run(*arguments, "--reference", "average").stderr


def test_a_bids_data_set_gets_brainvision_and_true_sidecars(tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    raw = raw_with_events(date=DATE).pick([*NAMES, "ECG"])
    raw.info["line_freq"] = 50
    source = mne_bids.BIDSPath("01", task="rest", datatype="eeg", root=tmp_path / "raw")
    mne_bids.write_raw_bids(raw, source, format="EDF", allow_preload=True, verbose="error")
    options = {"resample": 100, "reference": "average", "highpass": 1}
    (result,) = clean_files(tmp_path / "raw", tmp_path / "out", report=True, **options)
    assert (result.output.name, result.status) == ("sub-01_task-rest_eeg.vhdr", "cleaned")
    assert "written as BrainVision" in result.message
    written = mne_bids.read_raw_bids(source.copy().update(root=tmp_path / "out"), verbose="error")
    assert_close(written.get_data(), gpuclean.clean(raw, **options).get_data(), 2e-3)
    np.testing.assert_allclose(written.annotations.onset, [3.25, 12])
    stated = json.loads(result.output.with_suffix(".json").read_text())
    assert (stated["SamplingFrequency"], stated["EEGReference"]) == (100, "average")

    def table(suffix):
        (path,) = (tmp_path / "out").rglob(f"*_{suffix}.tsv")
        return np.genfromtxt(path, None, delimiter="\t", names=True, encoding="utf-8-sig", ndmin=1)

    assert table("events")["sample"].tolist() == [325, 1200]
    assert set(table("channels")["sampling_frequency"]) == {100}
    assert table("channels")["reference"].tolist() == ["average"] * 8 + ["n/a"]
    assert table("scans")["filename"].tolist() == ["eeg/sub-01_task-rest_eeg.vhdr"]
