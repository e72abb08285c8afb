"""All the steps in one pass, on arrays and MNE objects."""

import pickle

import mne
import numpy as np
import pytest

import gpuclean
from gpuclean import simulate
from tests.helpers import as_raw, assert_close, hum, rms, with_montage

NAMES = list(simulate.MONTAGE_19)
ALL = {"mains": "auto", "highpass": 0.5, "lowpass": 55, "repair": True}
PZ = NAMES.index("Pz")


def dirty(seconds, sfreq=128.0):
    made = simulate.recording(seconds, sfreq, seed=3)
    x = made.data + hum(made.data.shape, sfreq, harmonics=(30,)) + 4000
    x[PZ] = 0
    return x, made


def test_it_gives_the_filtered_brain_signal():
    x, made = dirty(60)
    parts = gpuclean.separate(x, 128, ch_names=NAMES, **ALL)
    truth = gpuclean.clean(made.clean, 128, method=None, highpass=0.5, lowpass=55)
    errors = np.sqrt(np.mean((parts.cleaned - truth) ** 2, axis=1)) / rms(truth)
    assert np.delete(errors, PZ).mean() < 0.25
    assert errors[PZ] < 0.7
    assert_close(parts.cleaned + parts.artifact, x, 1e-12)
    assert (parts.quality.mains, parts.quality.bad_channels) == (50, {"Pz": "flat"})
    assert (
        abs(len(parts.events) - len(gpuclean.separate(made.data, 128, ch_names=NAMES).events)) <= 2
    )
    assert parts.findings == ()
    assert pickle.loads(pickle.dumps(parts)).quality == parts.quality


def test_every_backend_agrees(backend):
    x = dirty(12)[0]
    x[2, 300:400] = np.nan
    found, expected = (
        gpuclean.clean(x, 128, ch_names=NAMES, method=None, backend=each, **ALL)
        for each in (backend, "numpy")
    )
    assert_close(found, expected, 1e-7)


@pytest.mark.parametrize("method", ["adaptive", "dwt", None])
def test_chunks_and_threads_change_nothing(method):
    x = dirty(400)[0]
    x[3, 9000:30000], x[4, 16380:16390] = np.nan, np.nan
    found, expected = (
        gpuclean.clean(x, 128, ch_names=NAMES, method=method, **ALL | {"repair": ["Pz"]}, **options)
        for options in ({"max_memory": "1MB", "workers": 3}, {"workers": 1})
    )
    assert_close(found, expected, 1e-8)


def test_epochs_are_each_filtered_alone():
    x = dirty(40)[0].reshape(19, 10, -1).swapaxes(0, 1)
    options = {"ch_names": NAMES, "method": None, "mains": 50, "highpass": 1}
    found = gpuclean.clean(x, 128, max_memory="200kB", **options)
    assert_close(found[7], gpuclean.clean(x[7], 128, **options), 1e-9)


def test_an_mne_object_says_what_was_done_and_keeps_the_rest():
    x = np.vstack([dirty(90)[0], np.arange(90 * 128) % 100])
    x[:19, 5120:] += 9000
    x[:19, 1300:1500] += 1e5
    raw = as_raw(x, 128, [*NAMES, "ECG"]).set_channel_types({"ECG": "ecg"})
    raw.info["bads"] = ["C3"]
    raw.set_annotations(mne.Annotations([10, 40], [2, 0], ["BAD_jolt", "boundary"]))
    cleaned = gpuclean.clean(raw, **ALL)
    before, after = raw.get_data(), cleaned.get_data()
    np.testing.assert_array_equal(after[19], before[19])
    assert after[0, 1320:1480] == pytest.approx(0.1, abs=4e-4)
    assert abs(after[:19, [1280, 1535]]).max() < 300e-6
    assert abs(np.delete(after[:19], np.s_[1280:1536], axis=1)).max() < 300e-6
    info = cleaned.info
    assert (info["highpass"], info["lowpass"], info["bads"], info["line_freq"]) == (0.5, 55, [], 50)
    assert "C3, Pz" in info["description"]
    assert (raw.info["bads"], raw.info["description"]) == (["C3"], None)
    assert gpuclean.clean(raw).info["description"] is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lowpass": 64}, "Nyquist"),
        ({"highpass": 70}, "Nyquist"),
        ({"mains": 100}, "Nyquist"),
        ({"mains": "yes"}, "'auto' or a frequency"),
        ({"highpass": 30, "lowpass": 1}, "below lowpass"),
        ({"highpass": -1}, "highpass"),
        ({"repair": ["Xx"]}, "repair has 'Xx'"),
        ({"repair": True, "ch_names": None}, "names"),
    ],
)
def test_wrong_steps_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        gpuclean.clean(np.zeros((19, 500)), 128, **{"ch_names": NAMES} | options)


@pytest.mark.parametrize(
    ("names", "flat", "cause"),
    [([f"E{n}" for n in range(19)], 1, "no position"), (NAMES, 7, "7 of 19 channels")],
)
@pytest.mark.parametrize("lead", [(), (1,)])
def test_channels_are_not_invented(names, flat, cause, lead):
    x = simulate.recording(20, 128).data
    x[:flat] = 0
    with pytest.warns(gpuclean.CleaningWarning, match=f"not-repaired.*{cause}"):
        found = gpuclean.clean(
            x.reshape(*lead, 19, -1), 128, ch_names=names, method=None, repair=True
        )
    np.testing.assert_array_equal(found.reshape(x.shape), x)


def test_interpolation_beats_mnes_splines(data_folder):
    raw = mne.io.read_raw_edf(data_folder / "raw/mumtaz/H01.edf", preload=True, verbose=False)
    raw.rename_channels(lambda name: name.removeprefix("EEG ").removesuffix("-LE"))
    with_montage(raw).filter(1, 25, verbose=False)
    errors = []
    for name in raw.ch_names[::3]:
        truth, raw.info["bads"] = raw.get_data(name), [name]
        both = (
            gpuclean.clean(raw, method=None, repair=True),
            raw.copy().interpolate_bads(verbose=False),
        )
        errors.append([rms(each.get_data(name) - truth) / rms(truth) for each in both])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 0.9 * theirs


def test_a_bipolar_pair_is_interpolated_and_a_donors_gap_does_not_spread():
    names = "Fp1-F3 F3-C3 C3-P3 P3-O1 Fp1-F7 F7-T7 T7-P7 P7-O1".split()
    signals = dict(zip(NAMES, simulate.recording(30, 128).clean, strict=True))
    x = np.array([signals[a] - signals[b] for a, b in (name.split("-") for name in names)])
    spoilt = x.copy()
    spoilt[1], spoilt[6, 100:110] = np.nan, np.nan
    found = gpuclean.clean(spoilt, 128, ch_names=names, method=None, repair=True)
    assert rms(found[1] - x[1]) < 0.5 * rms(x[1])
