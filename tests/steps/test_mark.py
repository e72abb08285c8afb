"""The marks of a result, in memory."""

import mne
import numpy as np
import pytest
import scipy.signal

import gpuclean
from gpuclean import simulate
from tests.helpers import as_raw, assert_close

NAMES = list(simulate.MONTAGE_19)
RATE = 128
TIMES = np.arange(90 * RATE) / RATE
STEPS = {"mains": "auto", "highpass": 0.5, "repair": True}


@pytest.fixture(scope="module")
def sound():
    made = simulate.recording(90, RATE, blinks_per_minute=20, seed=4)
    return made.data + np.random.default_rng(0).normal(0, 1, made.data.shape)


def noise(shape, low, high, seed=1):
    sos = scipy.signal.butter(4, (low, high), "band", fs=RATE, output="sos")
    values = scipy.signal.sosfilt(sos, np.random.default_rng(seed).standard_normal(shape))
    return values / values.std()


def around(time, seconds=2.0):
    return abs(TIMES - time) < seconds / 2


def mask(spans, times=TIMES):
    inside = [(times >= span.onset) & (times < span.onset + span.duration) for span in spans]
    return np.any([times < 0, *inside], axis=0)


def marks(x, names=NAMES, **options):
    return gpuclean.separate(x, RATE, ch_names=names, **{"mark": True} | options).bad_spans


def test_a_blink_that_was_removed_costs_no_trial(sound):
    assert mask(marks(sound, **STEPS)).mean() < 0.01
    assert mask(marks(sound, method=None, **STEPS)).mean() > 0.05


def test_marks_change_no_sample(sound):
    x = sound + 300 * noise(sound.shape, 1, 8) * around(40)
    with_marks, without = (
        gpuclean.separate(x, RATE, ch_names=NAMES, mark=mark, **STEPS) for mark in (True, False)
    )
    assert_close(with_marks.cleaned, without.cleaned, 1e-12)
    assert (len(with_marks.bad_spans), len(without.bad_spans)) == (1, 0)


@pytest.mark.parametrize("options", [{}, {"reference": "average", **STEPS}])
def test_each_fault_has_its_reason(sound, options):
    x = sound + 150 * noise(sound.shape, 1, 8) * around(10)
    x += 30 * noise(x.shape, 35, 60) * around(25)
    x[9] += 250 * np.sin(20 * TIMES) * around(40)
    x[12, around(55, 4)] = x[12, 53 * RATE]
    x[:, around(70)] = np.nan
    found = marks(x, **options)
    assert [span.reason for span in found] == ["movement", "muscle", "pop", "flat", "missing"]
    for time in (10, 25, 40, 55, 70):
        assert mask(found)[around(time)].mean() > 0.95
    assert mask(found).mean() < 0.2


def test_marks_cover_what_a_filter_spreads(sound):
    x = sound.copy()
    x[11, around(45, 5)] = 187500
    parts = gpuclean.separate(x, RATE, ch_names=NAMES, mark=True, **STEPS)
    assert abs(parts.cleaned[:, ~mask(parts.bad_spans)]).max() < 300
    assert mask(parts.bad_spans).mean() < 0.2


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize("how", [{"max_memory": "1MB", "workers": 2}, {"backend": "torch"}])
def test_the_unit_and_the_schedule_change_no_mark(sound, scale, how):
    x = sound + 150 * noise(sound.shape, 1, 8) * (around(10) | around(61, 7))
    assert marks(scale * x, highpass=1, **how) == marks(x, highpass=1)


@pytest.mark.parametrize("seed", range(4))
def test_no_unmarked_second_spans_more_than_the_limit(sound, seed):
    rng = np.random.default_rng(seed)
    x = sound.copy()
    for time in rng.uniform(1, 89, 8):
        wave = np.exp(-(((TIMES - time) / rng.uniform(0.005, 0.6)) ** 2))
        x[rng.integers(19)] += rng.choice([-1, 1]) * rng.uniform(60, 160) * wave
    parts = gpuclean.separate(as_raw(x, RATE, NAMES), mark="0.14 mV")
    is_marked = mask(parts.bad_spans)
    seconds = np.lib.stride_tricks.sliding_window_view(parts.cleaned.get_data(), RATE + 1, axis=1)
    is_over = np.ptp(seconds, axis=-1).max(axis=0) > 140e-6
    touches = np.lib.stride_tricks.sliding_window_view(is_marked, RATE + 1).any(axis=-1)
    assert is_over.any()
    assert touches[is_over].all()
    assert is_marked.mean() < is_over.mean() + 0.05


@pytest.mark.parametrize(("scale", "unit"), [(1, "µV"), (1e-3, "mV"), (1e-6, "V")])
def test_an_arrays_unit_is_assumed_aloud(sound, scale, unit):
    parts = gpuclean.separate(sound * scale, RATE, ch_names=NAMES, mark="60uV")
    expected = gpuclean.separate(as_raw(sound, RATE, NAMES), mark="60uV").bad_spans
    assert parts.bad_spans == expected != gpuclean.BadSpans()
    assert parts.findings[0].message.endswith(f"in {unit}")


@pytest.mark.parametrize("limit", [100, "100", "uV", "0uV", "100 Hz", "-5uV"])
def test_a_limit_needs_a_size_and_a_unit(sound, limit):
    with pytest.raises(ValueError, match="100uV"):
        marks(sound, mark=limit)


def test_no_usual_level_excuses_a_millivolt(sound):
    names = ["TP9", "AF7", "AF8", "TP10"]
    x = 400 * noise((4, len(TIMES)), 0.5, 20)
    parts = gpuclean.separate(as_raw(x, RATE, names), mark=True)
    assert mask(parts.bad_spans).mean() > 0.8
    assert "mostly-bad" in [finding.code for finding in parts.findings]
    assert parts.quality.usable < 0.5
    assert not gpuclean.separate(as_raw(1e6 * sound, RATE, NAMES), mark=True).bad_spans


def test_a_bad_channel_of_a_cap_costs_only_itself_and_is_named(sound):
    x = sound.copy()
    x[8] += 300 * noise(len(TIMES), 1, 30) * (TIMES % 10 < 7)
    parts = gpuclean.separate(x, RATE, ch_names=NAMES, mark=True)
    assert mask(parts.bad_spans).mean() < 0.02
    assert (parts.findings[0].code, parts.findings[0].channels) == ("bad-channels", (NAMES[8],))


@pytest.mark.parametrize("date", [None, 0])
@pytest.mark.parametrize("resample", [None, 100])
def test_a_raw_gets_annotations_and_its_events_stay(sound, date, resample):
    x = sound + 300 * noise(sound.shape, 1, 8) * (around(51) | around(71))
    raw = as_raw(x, RATE, NAMES).set_meas_date(date)
    raw.set_annotations(mne.Annotations([15, 30, 69.5], [0, 0, 3], ["go", "go", "BAD_own"])).crop(
        10
    )
    ready = gpuclean.clean(raw, mark=True, resample=resample, **STEPS)
    assert list(ready.annotations.description) == ["go", "go", "BAD_movement", "BAD_own"]
    onsets = ready.annotations.onset - ready.first_time
    assert onsets == pytest.approx([5, 20, 39.6, 59.5], abs=0.5)
    assert onsets[[0, 1, 3]] == pytest.approx([5, 20, 59.5])
    assert "1 mark" in ready.info["description"]


def test_marked_epochs_are_listed_and_kept(sound):
    raw = as_raw(sound + 300 * noise(sound.shape, 1, 8) * around(31, 1), RATE, NAMES)
    epochs = mne.make_fixed_length_epochs(raw, 3.0, preload=True, verbose="error")
    assert {span.item for span in gpuclean.separate(epochs, mark=True).bad_spans} == {10}
    with pytest.warns(gpuclean.CleaningWarning, match="1 of 30 epochs are bad, and were kept: 10"):
        ready = gpuclean.clean(epochs, mark=True)
    assert [n for n, own in enumerate(ready.get_annotations_per_epoch()) if own] == [10]
    assert len(ready) == 30


def test_an_array_cannot_hold_marks_so_they_are_told(sound):
    with pytest.warns(gpuclean.CleaningWarning, match="separate"):
        gpuclean.clean(sound + 300 * noise(sound.shape, 1, 8) * around(31), RATE, mark=True)


@pytest.mark.parametrize("channels", [(), ("C3",)])
def test_a_marked_stretch_becomes_no_step(sound, channels):
    x = sound + np.linspace(-2e4, 2e4, 19)[:, None]
    x[NAMES.index("C3"), TIMES > 41] += 9000
    x[NAMES.index("Pz")] = 7e4
    raw = as_raw(x, RATE, NAMES)
    raw.set_annotations(mne.Annotations([40], [2], ["BAD_jump"], ch_names=[channels]))
    ready = gpuclean.clean(raw, **STEPS).get_data() * 1e6
    for edge in (40, 42):
        assert abs(ready[:, around(edge, 0.02)]).max() < 600
    assert abs(ready[:, ~around(41, 2.1)]).max() < 300


def test_sleep_and_alpha_are_mostly_left_unmarked(data_folder):
    night = np.loadtxt(data_folder / "sleep/excerpt1.txt", skiprows=1)
    parts = gpuclean.separate(night, 100, ch_names=["C3"], method=None, highpass=0.3, mark=True)
    assert sum(span.duration for span in parts.bad_spans) < 0.05 * len(night) / 100
    raw = mne.io.read_raw_edf(data_folder / "training/eegmmidb/S079R02.edf", verbose=False)
    assert sum(span.duration for span in gpuclean.separate(raw, mark=True).bad_spans) < 3
