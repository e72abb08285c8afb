"""The steps decimate a fast signal, and filter a long one in flat memory."""

import re
import tracemalloc

import mne
import numpy as np
import pytest
import scipy.signal

import gpuclean
from gpuclean import simulate
from gpuclean.batch import clean_files
from gpuclean.io import pages
from tests.helpers import as_raw, assert_close, gain_db, hum, read_edf, rms, write_edf
from tests.steps.test_filters import reference

STEPS = {"mains": "auto", "highpass": 0.5, "lowpass": 45}
NAMES = ["Fp1", "Fp2", "F7", "F8", "Cz", "O1"]


def noise(rows, samples):
    return np.random.default_rng(0).normal(0, 10, (rows, samples))


@pytest.mark.parametrize("mains", [None, "auto"])
@pytest.mark.parametrize(("sfreq", "cutoff"), [(256, 45), (500, 45), (2048, 45), (5000, 100)])
def test_the_stated_response_holds_with_its_aliases_and_images(sfreq, cutoff, mains):
    hertz = np.append(cutoff * np.linspace(0, 2, 81), np.arange(2 * cutoff, sfreq / 2, 17.3))
    hertz = hertz[(abs(hertz / cutoff - 1) >= 0.125) | (hertz == cutoff)]
    if mains and cutoff > 60:  # Those lines are then tracked and subtracted.
        hertz = hertz[(abs(hertz % 50 - 25) < 23) & (abs(hertz % 60 - 30) < 28)]
    waves = np.cos(2 * np.pi * np.outer(hertz, np.arange(2 * sfreq) / sfreq) + 1)
    found = gpuclean.clean(waves, sfreq, method=None, lowpass=cutoff, mains=mains)
    gains = np.sign(cutoff - hertz)[:, None] / 2 + 0.5
    assert abs(found - gains * waves)[:, sfreq // 2 : -sfreq // 2].max() < 0.005


def test_the_lowpass_is_scipys_within_its_stated_response(backend):
    given = noise(3, 3000) + 1000
    found = gpuclean.clean(given, 2000, method=None, lowpass=30, backend=backend)
    expected, reach = reference(given, 2000, 30, 7.5)
    assert_close(found[:, reach:-reach] - 1000, expected[:, reach:-reach] - 1000, 0.003)
    assert rms(found - expected) < 0.2 * expected.std()  # The ends are mirrored at the lower rate.


@pytest.mark.parametrize("sfreq", [250, 2048])
@pytest.mark.parametrize("hertz", [50.0, 60.0])
def test_hum_above_the_lowpass_is_stopped_by_its_nulls(sfreq, hertz):
    eeg = noise(6, 20 * sfreq)
    line = hum(eeg.shape, sfreq, hertz, (2000, 50))
    clean, dirty = (gpuclean.clean(x, sfreq, method=None, **STEPS) for x in (eeg, eeg + line))
    assert gain_db(line, (dirty - clean)[:, 4 * sfreq : -4 * sfreq]) > 55


def test_the_eyes_go_as_they_do_at_a_low_rate():
    made = simulate.recording(60, 2000.0, ch_names=NAMES)
    parts = gpuclean.separate(made.data, 2000, ch_names=NAMES, lowpass=45)
    truth = gpuclean.clean(made.clean, 2000, method=None, lowpass=45)
    assert gain_db(made.artifact, parts.cleaned - truth) > 14
    ends = parts.events.onset + parts.events.duration
    assert all(((parts.events.onset < peak) & (peak < ends)).any() for peak in made.blinks)


@pytest.mark.parametrize("resample", [None, 200, 250])
def test_gaps_marks_and_breaks_keep_their_places_and_do_not_spread(resample):
    eeg = scipy.signal.resample_poly(noise(6, 3000), 10, 1, axis=1)[:, :29_993]
    marks = mne.Annotations(
        [7.003, 15.001, 22.006], [1.0, 0, 0.5], ["BAD_x", "edge", "BAD_ACQ_SKIP"]
    )
    spoilt = eeg.copy()
    spoilt[0, 3001] = np.nan
    spoilt[1, 11_003:11_400] = np.nan
    spoilt[:, 7003:8003] += 2e4
    options = {"method": None, "lowpass": 45, "resample": resample}
    expected, found = (
        gpuclean.clean(as_raw(x, 1000, NAMES).set_annotations(marks), **options).get_data() * 1e6
        for x in (eeg, spoilt)
    )
    step = 1000 // (resample or 1000)
    assert found.shape == spoilt[:, ::step].shape
    np.testing.assert_array_equal(np.isnan(found), np.isnan(spoilt[:, ::step]))
    times = np.arange(found.shape[1]) * step
    is_clear = (abs(times - 7503) > (700 if resample else 500)) & (abs(times - 11_200) > 400)
    assert np.nanmax(abs(found - expected)[:, is_clear]) < 0.1


@pytest.mark.parametrize("highpass", [0.02, 0.5])
@pytest.mark.parametrize(("sfreq", "lowpass"), [(1000, 45), (250, None)])
def test_no_block_leaves_a_seam(sfreq, lowpass, highpass, backend):
    eeg = noise(2, 150_001).cumsum(axis=1) / 30
    eeg[0, 70_003:71_000] = np.nan
    options = {"method": None, "highpass": highpass, "lowpass": lowpass, "backend": backend}
    whole = gpuclean.clean(eeg, sfreq, **options)
    assert_close(gpuclean.clean(eeg, sfreq, max_memory="1MB", workers=1, **options), whole, 1e-9)


def scratch_megabytes(eeg, sfreq, **options):
    tracemalloc.start()
    try:
        result = gpuclean.clean(eeg, sfreq, **options)
        return (tracemalloc.get_traced_memory()[1] - result.nbytes) / 1e6
    finally:
        tracemalloc.stop()


def test_a_slow_high_pass_keeps_to_the_budget():
    eeg = np.tile(noise(16, 10_000), 60)
    gpuclean.clean(eeg[:, :99_000], 1000, method=None, highpass=0.01, max_memory="2MB")
    assert scratch_megabytes(eeg, 1000, method=None, highpass=0.01, max_memory="20MB") < 20


def test_a_budget_that_is_too_small_is_refused_with_one_that_will_do():
    eeg = np.tile(noise(32, 10_000), 25)
    options = {"ch_names": simulate.MONTAGE_64[:32], "highpass": 0.1}
    with pytest.raises(ValueError, match="they need") as caught:
        gpuclean.clean(eeg, 1000, max_memory="70MB", **options)
    least = int(re.search(r"(\d+)MB$", str(caught.value))[1])
    gpuclean.clean(eeg, 1000, **options)  # This compiles.
    assert least / 3 < scratch_megabytes(eeg, 1000, max_memory=f"{least}MB", **options) < least


@pytest.mark.parametrize("option", [{"highpass": 1e-6}, {"lowpass": 1e-4}, {"resample": 0.01}])
def test_a_cutoff_that_makes_no_sense_is_refused(option):
    with pytest.raises(ValueError, match="in hertz"):
        gpuclean.clean(noise(2, 2560), 256, **option)


def test_a_file_is_decoded_from_one_reading_and_gives_the_arrays_samples(tmp_path, monkeypatch):
    made = simulate.recording(200, 1000.0, ch_names=NAMES)
    path = write_edf(tmp_path / "a.edf", made.data, 1000, NAMES)
    sizes = []
    read_bytes = pages.read_bytes
    monkeypatch.setattr(pages, "read_bytes", lambda *a: (sizes.append(a[2].size), read_bytes(*a)))
    (result,) = clean_files(path, tmp_path / "out", mark=True, workers=1, **STEPS)
    assert sum(sizes) < 1.5 * path.stat().st_size
    expected = gpuclean.clean(np.array(read_edf(path)), 1000, ch_names=NAMES, **STEPS)
    assert abs(read_edf(result.output) - expected).max() < 0.1
