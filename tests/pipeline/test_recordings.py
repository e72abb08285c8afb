"""What a recording says of itself: labels, layouts, heads, annotations and breaks."""

import mne
import numpy as np
import pytest

import gpuclean
from gpuclean import simulate
from tests.helpers import assert_close, gain_db

RATE = 128.0


@pytest.fixture(scope="module")
def made():
    return simulate.recording(60, RATE, seed=6)


def as_raw(data, names, **options):
    info = mne.create_info(list(names), RATE, "eeg")
    return mne.io.RawArray(data * 1e-6, info, verbose=False, **options)


@pytest.mark.parametrize(
    "spelling", ["{}A1", "{}Ref", "POL {}", "Ch{n} ({})", "EEG {}-LE", "{}_avg", "EEG.{}", "{}:M2"]
)
def test_labels_as_recorders_spell_them(made, spelling):
    labels = [spelling.format(name, n=n) for n, name in enumerate(made.ch_names, 1)]
    ours, plain = (gpuclean.clean(made.data, RATE, ch_names=n) for n in (labels, made.ch_names))
    assert_close(ours, plain, 1e-12)


def test_biosemis_own_labels_give_its_layout():
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    x = simulate.recording(30, RATE, ch_names=names).data
    banks = [f"{bank}{number}" for bank in "AB" for number in range(1, 33)]
    assert_close(
        gpuclean.clean(x, RATE, ch_names=banks), gpuclean.clean(x, RATE, ch_names=names), 1e-9
    )


@pytest.mark.parametrize("spelling", ["{name}-{head}", "S{head}_{name}"])
def test_two_heads_are_cleaned_apart(made, spelling):
    heads = made.data, simulate.recording(60, RATE, seed=7).data
    labels = [spelling.format(name=name, head=head) for head in (1, 2) for name in made.ch_names]
    alone = [gpuclean.clean(x, RATE, ch_names=made.ch_names) for x in heads]
    assert_close(gpuclean.clean(np.vstack(heads), RATE, ch_names=labels), np.vstack(alone), 1e-9)


def test_what_is_marked_bad_stays_and_counts_for_nothing(made):
    results = []
    for size in (0, 1e4):
        x = made.data.copy()
        x[:, 2560:3840] += size * np.random.default_rng(0).standard_normal((19, 1280))
        raw = as_raw(x, made.ch_names).set_annotations(mne.Annotations(20, 10, "BAD_movement"))
        results.append(raw.get_data() - gpuclean.clean(raw).get_data())
    assert not results[1][:, 2560:3840].any()
    assert_close(*results, 1e-9)
    assert gain_db(made.artifact[:, :2560], (made.artifact - 1e6 * results[1])[:, :2560]) > 10


def test_boundaries_every_few_seconds(made):
    offsets = np.random.default_rng(0).normal(0, 200, (19, 20)).repeat(384, axis=1)
    raw = as_raw(made.data + offsets, made.ch_names)
    raw.set_annotations(mne.Annotations(np.arange(3, 60, 3), 0, "boundary"))
    error = (gpuclean.clean(raw).get_data() * 1e6 - offsets - made.clean).reshape(19, 20, -1)
    assert gain_db(made.artifact, error - error.mean(axis=-1, keepdims=True)) > 10


def test_a_baseline_stays_true(made):
    raw = as_raw(made.data, made.ch_names)
    events = mne.make_fixed_length_events(raw, start=1, duration=2)
    epochs = mne.Epochs(raw, events, tmin=-0.25, tmax=1, baseline=(None, 0), verbose=False)
    parts = gpuclean.separate(epochs)
    cleaned, artifact = parts.cleaned.get_data(), parts.artifact.get_data()
    assert abs(cleaned[..., epochs.times <= 0].mean(axis=-1)).max() < 1e-15 < abs(artifact).max()
    assert_close(cleaned + artifact, epochs.get_data(), 1e-12)


@pytest.mark.parametrize("dated", [False, True])
def test_events_add_to_a_cropped_recordings_annotations(made, dated):
    raw = as_raw(made.data, made.ch_names).set_meas_date(1e9 if dated else None)
    raw.set_annotations(mne.Annotations(30, 1, "task")).crop(20)
    events = gpuclean.separate(raw).events
    notes = raw.set_annotations(raw.annotations + events.to_annotations("blink")).annotations
    onsets = notes.onset[notes.description == "blink"] - raw.first_time
    np.testing.assert_allclose(onsets, events.onset, atol=1e-5)
    assert "task" in notes.description
