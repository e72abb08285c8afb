import mne
import numpy as np
import pytest
import scipy.signal

import gpuclean
from gpuclean import simulate
from tests.helpers import as_raw, hum, read_edf

NAMES, RATE = list(simulate.MONTAGE_19), 256


@pytest.fixture(scope="module")
def sound():
    made = simulate.recording(90, RATE, blinks_per_minute=30, seed=2)
    return made.data + np.random.default_rng(0).normal(0, 1, made.data.shape)


def noise(shape, low, high):
    sos = scipy.signal.butter(4, (low, high), "band", fs=RATE, output="sos")
    values = scipy.signal.sosfilt(sos, np.random.default_rng(1).standard_normal(shape))
    return values / values.std()


@pytest.mark.parametrize("reference", ["own", "average", "Cz"])
def test_blinks_and_the_reference_condemn_nothing(sound, reference):
    x = sound - {"own": 0, "average": sound.mean(axis=0), "Cz": sound[NAMES.index("Cz")]}[reference]
    quality = gpuclean.assess(x, RATE, ch_names=NAMES)
    assert quality.bad_channels == {}
    assert (quality.mains, len(quality.bad_spans), quality.usable) == (None, 0, 1)


@pytest.mark.parametrize("hertz", [50, 60])
def test_hum_is_named_and_condemns_nothing(sound, hertz):
    x = 1e-6 * (sound + hum(sound.shape, RATE, hertz, (500, 50)))
    assert gpuclean.assess(x, RATE, ch_names=NAMES) == gpuclean.Quality(
        hertz, {}, gpuclean.BadSpans(), 1
    )


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda row: 0 * row + 5, "flat"),
        (lambda row: row * (np.arange(len(row)) % 5000 > 2000), "flat for"),
        (lambda row: row * np.nan, "missing"),
        (lambda row: row * 1e-3, "nearly flat"),
        (lambda row: row + 80 * noise(len(row), 10, 120), "noise"),
        (lambda row: row + 90 * noise(len(row), 0.3, 4), "swings"),
        (lambda row: np.roll(row, len(row) // 2), "unrelated"),
    ],
)
def test_a_bad_channel_has_its_reason(sound, spoil, why):
    x = sound.copy()
    x[NAMES.index("C3")] = spoil(x[NAMES.index("C3")])
    quality = gpuclean.assess(x, RATE, ch_names=NAMES)
    assert list(quality.bad_channels) == ["C3"]
    assert why in quality.bad_channels["C3"]
    assert quality.usable == 1


def test_bad_stretches_become_annotations(sound):
    x, times = sound.copy(), np.arange(sound.shape[1]) / RATE
    jolt, clench, dropout, gap, pop = (abs(times - at) < 1 for at in (11, 21, 31, 41, 51))
    x += 120 * noise(x.shape, 0.5, 6) * jolt + 30 * noise(x.shape, 20, 110) * clench
    x[:, dropout], x[:, gap], x[9, pop] = 0, np.nan, x[9, pop] + 2000 * np.sin(20 * times[pop])
    raw = as_raw(x, RATE, NAMES).set_meas_date(0).crop(5)
    raw.set_annotations(mne.Annotations([56], [4], ["BAD_by hand"]))
    raw.info["bads"] = ["O2"]
    quality = gpuclean.assess(raw)
    assert quality.bad_channels == {"O2": "marked as bad"}
    reasons = ["movement", "muscle", "flat", "missing", "pop", "marked"]
    assert [span.reason for span in quality.bad_spans] == reasons
    for span, start in zip(quality.bad_spans, (5, 15, 25, 35, 45), strict=False):
        assert start - 1 < span.onset <= start
        assert start + 2 <= span.onset + span.duration < start + 3
    assert quality.usable == pytest.approx(
        1 - sum(s.duration for s in quality.bad_spans) / 85, abs=1e-5
    )
    raw.set_annotations(raw.annotations + quality.bad_spans.to_annotations())
    assert list(raw.annotations.description) == [f"BAD_{r}" for r in (*reasons[:5], "by hand")]
    assert np.isfinite(kept := raw.get_data(reject_by_annotation="omit")).all()
    assert abs(kept).max() < 1e-3


def test_a_span_names_its_epoch(sound):
    x = sound[:, : 20 * 4 * RATE].reshape(19, 20, -1).swapaxes(0, 1).copy()
    x[13, :, 200:600] += 150 * noise((19, 400), 1, 6)
    assert {span.item for span in gpuclean.assess(x, RATE, ch_names=NAMES).bad_spans} == {13}


@pytest.mark.parametrize("shape", [(0, 9), (3, 0), (1,), (3, 1), (3, 5), (5, 200), (2, 5, 900)])
@pytest.mark.parametrize("fill", [0, np.nan, None])
def test_any_input_gets_an_answer(shape, fill):
    x = np.random.default_rng(0).standard_normal(shape) if fill is None else np.full(shape, fill)
    names = NAMES[: shape[-2]] if len(shape) > 1 and shape[-2] else None
    quality = gpuclean.assess(x, RATE, ch_names=names)
    if min(shape) > 0 and shape[-1] > 1:
        assert (quality.usable, bool(quality.bad_channels)) == (
            (1, False) if fill is None else (0, True)
        )


def test_sleep_and_alpha_are_no_faults(data_folder):
    night = np.loadtxt(data_folder / "sleep/excerpt1.txt", skiprows=1)
    assert gpuclean.assess(night, 100, ch_names=["C3"]).usable > 0.95
    x = read_edf(data_folder / "eegmmidb/S001R02.edf")
    names = mne.io.read_raw_edf(data_folder / "eegmmidb/S001R02.edf", verbose=False).ch_names
    quality = gpuclean.assess(x, 160, ch_names=names)
    assert (quality.bad_channels, quality.usable > 0.95) == ({}, True)


BANANA = (
    "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4 C4-P4 P4-O2 "
    "Fp2-F8 F8-T8 T8-P8 P8-O2 Fz-Cz Cz-Pz"
).split()
C3 = NAMES.index("C3")


def bad_channels(x, names=NAMES):
    return gpuclean.assess(x, RATE, ch_names=names).bad_channels


@pytest.mark.parametrize("names", [BANANA, [f"Ch{n}" for n in range(18)]])
def test_a_bipolar_montage_condemns_no_channel_and_hides_none(sound, names):
    ends = np.array([[NAMES.index(end) for end in pair.split("-")] for pair in BANANA]).T
    assert bad_channels(sound[ends[0]] - sound[ends[1]], names) == {}
    x = sound.copy()
    x[C3] += 130 * noise(x.shape[1], 0.5, 30)
    assert list(bad_channels(x[ends[0]] - x[ends[1]], names)) == names[5:7]


def test_shared_noise_condemns_no_channel_and_hides_none(sound):
    x = sound + 200 * noise(sound.shape[1], 0.5, 30)
    assert bad_channels(x) == {}
    x[C3] += 80 * noise(x.shape[1], 0.5, 30)[::-1]
    assert list(bad_channels(x)) == ["C3"]


def test_channels_that_share_a_fault_do_not_clear_each_other(sound):
    x = sound.copy()
    x[[C3, NAMES.index("P3")]] += 100 * noise(x.shape[1], 0.5, 30)
    assert set(bad_channels(x)) == {"C3", "P3"}


@pytest.mark.parametrize(
    ("spoil", "why"),
    [
        (lambda row: row + 200 * noise(len(row), 0.5, 30) * (np.arange(len(row)) > 15000), "part"),
        (lambda row: np.minimum(row, np.median(row)), "railed"),
        (lambda row: 0.1 * np.roll(row, 999), "nearly flat"),
        (lambda row: 0 * row, "flat"),
    ],
)
def test_other_faults(sound, spoil, why):
    x = sound.copy()
    x[C3] = spoil(x[C3])
    found = bad_channels(x)
    assert list(found) == ["C3"]
    assert why in found["C3"]


def test_bridged_channels_are_bad_and_still_help_to_repair_themselves(sound):
    x = sound.copy()
    rows = [C3, NAMES.index("P3")]
    x[rows] = x[rows].mean(axis=0) + 0.2 * noise((2, x.shape[1]), 1, 100)
    assert bad_channels(x) == {"C3": "bridged to P3", "P3": "bridged to C3"}
    repaired = gpuclean.clean(x, RATE, ch_names=NAMES, method=None, repair=True)
    assert np.std(repaired[rows] - sound[rows]) < np.std(x[rows] - sound[rows])


@pytest.mark.parametrize("name", ["REF", "Cz"])
def test_a_reference_that_the_labels_state_is_never_repaired(sound, name):
    x = sound[:6] - sound[NAMES.index("Cz")]
    x[5] = 0
    names = [f"{each}-{name}" for each in NAMES[:5]] + [name]
    assert bad_channels(x, names) == {}
    assert not gpuclean.clean(x, RATE, ch_names=names, repair=True, highpass=1)[5].any()


def test_a_gap_that_all_channels_share_is_a_bad_stretch(sound):
    x = sound.copy()
    x[:, np.arange(x.shape[1]) % (5 * RATE) >= 4.2 * RATE] = np.nan
    quality = gpuclean.assess(x, RATE, ch_names=NAMES)
    assert (quality.bad_channels, {span.reason for span in quality.bad_spans}) == ({}, {"missing"})


@pytest.mark.parametrize("names", [NAMES, [f"Ch{n}" for n in range(19)]])
@pytest.mark.parametrize("fault", ["stuck", "silent"])
def test_a_dead_electrode_is_bad_in_a_file_too(tmp_path, sound, names, fault):
    x = sound.copy()
    rng = np.random.default_rng(0)
    x[C3] = 0.1 * (rng.random(x.shape[1]) < 0.01) if fault == "stuck" else 1e-5 * x[C3]
    as_raw(x, RATE, names).save(tmp_path / "a_raw.fif", verbose="error")
    (result,) = gpuclean.batch.assess_files(tmp_path / "a_raw.fif")
    assert list(result.quality.bad_channels) == [names[C3]]
