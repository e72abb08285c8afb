import numpy as np
import pytest
import scipy.signal

import gpuclean
from benchmarks import conditions
from gpuclean import methods, simulate
from gpuclean.io.opening import open_recording
from gpuclean.montage.labels import interpret
from tests.helpers import assert_close, blink, gain_db, read_edf, rms


@pytest.fixture(scope="module")
def long():
    return simulate.recording(100, 200.0, seed=3)


def gain(made, cleaned, rows=slice(None)):
    return gain_db(made.artifact[rows], (cleaned - made.clean)[rows])


def near(names, electrode, tightness=3):
    places = np.array([interpret(name).position for name in names])
    return np.exp(tightness * (places @ interpret(electrode).position - 1))


@pytest.mark.parametrize("sfreq", [32.0, 100.0, 160.0, 256.0, 500.0, 2048.0])
def test_removes_blinks_at_any_rate(sfreq):
    made = simulate.recording(40, sfreq, ch_names=["Fp1", "Fp2", "F7", "F8", "Cz", "O1"])
    assert gain(made, gpuclean.clean(made.data, sfreq), slice(2)) > 10
    assert gain(made, gpuclean.clean(made.data, sfreq, ch_names=made.ch_names)) > 10


@pytest.mark.parametrize("named", [False, True])
def test_clean_eeg_is_left_alone(long, named):
    cleaned = gpuclean.clean(long.clean, 200.0, ch_names=long.ch_names if named else None)
    assert rms(cleaned - long.clean) < 0.01 * rms(long.clean)


@pytest.mark.parametrize("named", [False, True])
def test_backends_agree(eeg, backend, named):
    names = eeg.ch_names if named else None
    ours, reference = (
        gpuclean.clean(eeg.data, eeg.sfreq, ch_names=names, backend=b) for b in (backend, "numpy")
    )
    assert_close(ours, reference, 1e-9)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("size", [100, 200])
def test_the_only_blink_goes(long, named, size):
    added = np.outer(near(long.ch_names, "Nz"), blink(20_000, 200.0, 41.3))
    added *= size / added.max()
    parts = gpuclean.separate(long.clean + added, 200.0, ch_names=long.ch_names if named else None)
    around = np.s_[:2, 8220:8300]
    assert gain_db(added[around], (parts.cleaned - long.clean)[around]) > 10
    (event,) = [event for event in parts.events if event.item == 0]
    assert event.onset < 41.3 < event.onset + event.duration < event.onset + 1
    assert event.size == pytest.approx(size, rel=0.3)


@pytest.mark.parametrize("blinks", [0, 1])
def test_slow_waves_at_the_vertex_stay(long, blinks):
    t = np.arange(20_000) / 200
    wave = sum(
        200 * (t - at) / 0.2 * np.exp(-0.5 * ((t - at) / 0.2) ** 2) for at in range(7, 100, 12)
    )
    waves, x = np.outer(near(long.ch_names, "Cz", 1), wave), long.clean + blinks * long.artifact
    with_waves, without = (gpuclean.clean(v, 200.0, ch_names=long.ch_names) for v in (x + waves, x))
    assert np.vdot(with_waves - without, waves) / np.vdot(waves, waves) == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.parametrize("epoched", [False, True])
def test_an_evoked_response_with_locked_blinks_keeps_its_size(epoched):
    made = simulate.recording(240, 200.0, blinks_per_minute=0, saccades_per_minute=0)
    rng, onsets, pz = np.random.default_rng(0), np.arange(0, 240, 2.0), made.ch_names.index("Pz")
    response = np.outer(
        near(made.ch_names, "Pz"), sum(blink(48_000, 200.0, at + 0.8, 5) for at in onsets)
    )
    eyes = sum(
        blink(48_000, 200.0, at + rng.normal(0.95, 0.1), rng.uniform(120, 240))
        for at in onsets[::2]
    )
    x = made.clean + np.outer(near(made.ch_names, "Nz"), eyes)

    def peak(data):
        shaped = data.reshape(19, -1, 400).swapaxes(0, 1) if epoched else data
        cleaned = gpuclean.clean(shaped, 200.0, ch_names=made.ch_names)
        return cleaned[..., pz, :].reshape(-1, 400)[:, 160].mean()

    assert peak(x + response) - peak(x) == pytest.approx(5, rel=0.05)


def _rereferenced(made, pairs):
    rows = dict(zip(made.ch_names, np.eye(len(made.ch_names)), strict=True))
    mixing = np.array([rows[a] - rows[b] for a, b in pairs])
    return mixing @ made.data, mixing @ made.clean


@pytest.mark.parametrize(
    ("pairs", "names"),
    [
        ("Fp1-F7 F7-T7 T7-P7 Fp2-F8 F8-T8 T8-P8 Fp1-F3 F3-C3 Fz-Cz", None),
        ("F7-Fp1 T7-F7 F8-Fp2 T8-F8 Cz-Fz", None),
        ("TP9-Fpz AF7-Fpz AF8-Fpz TP10-Fpz", ["TP9", "AF7", "AF8", "TP10"]),
    ],
)
def test_other_montages(pairs, names):
    made = simulate.recording(
        90, 128.0, ch_names=[*simulate.MONTAGE_64, "TP9", "TP10"], saccades_per_minute=0
    )
    data, clean = _rereferenced(made, [pair.split("-") for pair in pairs.split()])
    parts = gpuclean.separate(data, 128.0, ch_names=names or pairs.split())
    assert parts.maps
    assert gain_db(data - clean, parts.cleaned - clean) > 8


def test_eog_guides_channels_with_no_position_and_is_untouched(long):
    names = ["VEOG", *(f"EEG {n:03}" for n in range(18))]
    parts = gpuclean.separate(long.data, 200.0, ch_names=names)
    np.testing.assert_array_equal(parts.cleaned[0], long.data[0])
    assert parts.maps
    assert gain(long, parts.cleaned, 1) > 9


def test_numbered_channels_are_cleaned_together(long):
    order = np.random.default_rng(0).permutation(19)
    parts = gpuclean.separate(long.data[order], 200.0, ch_names=[f"Ch{n}" for n in range(19)])
    assert long.ch_names[order[parts.maps[0].weights.argmax()]] in ("Fp1", "Fp2")
    assert gain(long, parts.cleaned[np.argsort(order)]) > 12


def test_without_scalp_maps_channels_are_cleaned_alone(long):
    alone = methods.Adaptive(scalp_maps=False)
    parts = gpuclean.separate(long.data[:3], 200.0, ch_names=long.ch_names[:3], method=alone)
    assert parts.maps == ()
    assert_close(parts.cleaned, gpuclean.clean(long.data[:3], 200.0), 1e-12)


def test_the_average_reference(long):
    data, clean = (x - x.mean(axis=0) for x in (long.data, long.clean))
    assert gain_db(data - clean, gpuclean.clean(data, 200.0, ch_names=long.ch_names) - clean) > 12


def test_a_lone_trial(long):
    start = round(200 * long.blinks[3]) - 400
    data, clean = (x[:, start : start + 800] for x in (long.data, long.clean))
    error = gpuclean.clean(data, 200.0, ch_names=long.ch_names) - clean
    assert gain_db(data - clean, error - error.mean(axis=1, keepdims=True)) > 10


def test_movement_that_nobody_marked(long):
    noise = scipy.signal.resample(np.random.default_rng(0).standard_normal((19, 200)), 4000, axis=1)
    x = long.data + np.pad(
        1000 * noise * scipy.signal.windows.tukey(4000, 0.2), ((0, 0), (8000, 8000))
    )
    error, calm = (
        gpuclean.clean(x, 200.0, ch_names=long.ch_names) - long.clean,
        np.r_[:7500, 12_500:20_000],
    )
    assert gain_db(long.artifact[:, calm], error[:, calm]) > 10


@pytest.mark.parametrize("sfreq", [128.0, 1000.0])
def test_nothing_is_taken_above_the_eyes_band(sfreq):
    made = simulate.recording(30, sfreq)
    artifact = gpuclean.separate(made.data, sfreq, ch_names=made.ch_names).artifact
    (freqs, taken), (_, there) = (
        scipy.signal.welch(x[0], sfreq, nperseg=int(sfreq)) for x in (artifact, made.clean)
    )
    assert taken[freqs > 30].sum() < 0.01 * there[freqs > 30].sum()


@pytest.mark.usefixtures("data_folder")
def test_real_sleep_on_a_central_channel_is_spared():
    changes = [
        rms(gpuclean.separate(x, rate, ch_names=[label]).artifact) / x.std()
        for x, rate, label in conditions.sleepers()
    ]
    assert np.mean(changes) < 0.1


def test_a_very_noisy_channel_does_not_hide_the_blinks(long):
    x = long.data.copy()
    x[9] += 2000 * np.random.default_rng(0).standard_normal(20_000)
    assert gain(long, gpuclean.clean(x, 200.0, ch_names=long.ch_names), slice(2)) > 12


def test_blinking_that_never_stops(long):
    added = np.outer(
        near(long.ch_names, "Nz"),
        sum(blink(20_000, 200.0, at, 250) for at in np.arange(0, 100, 0.7)),
    )
    added -= added.mean(axis=1, keepdims=True)
    cleaned = gpuclean.clean(long.clean + added, 200.0, ch_names=long.ch_names)
    assert gain_db(added, cleaned - long.clean) > 10


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("samples", [1, 40, 20_000])
def test_a_jump_stays_and_hides_no_blink(long, named, samples):
    jump = np.zeros(20_000)
    jump[9_000 : 9_000 + samples] = 60_000
    cleaned = gpuclean.clean(long.data + jump, 200.0, ch_names=long.ch_names if named else None)
    assert gain(long, cleaned - jump, slice(2)) > 10


def test_drift_stays(long):
    drift = 400 * np.sin(2 * np.pi * 0.04 * np.arange(20_000) / 200)
    artifact = gpuclean.separate(long.data[0] + drift, 200.0).artifact
    assert abs(np.vdot(artifact, drift) / np.vdot(drift, drift)) < 0.05
    assert np.vdot(artifact, long.artifact[0]) / np.vdot(long.artifact[0], long.artifact[0]) > 0.6


def test_strength_orders_what_is_removed(long):
    removed = [
        rms(gpuclean.separate(long.data, 200.0, method=methods.Adaptive(s)).artifact)
        for s in (0.3, 1, 3)
    ]
    assert removed[0] < removed[1] < removed[2]


def test_named_epochs_share_maps_unless_told_not_to(long):
    epochs, truth = (x.reshape(19, 50, 400).swapaxes(0, 1) for x in (long.data, long.clean))
    pooled = gpuclean.separate(epochs, 200.0, ch_names=long.ch_names)
    assert pooled.maps[0].item is None
    assert long.ch_names[pooled.maps[0].weights.argmax()] in ("Fp1", "Fp2")
    error = pooled.cleaned - truth
    added = epochs - truth
    assert gain_db(added, error - error.mean(axis=-1, keepdims=True)) > 10
    apart = methods.Adaptive(pool_epochs=False)
    whole, part = (
        gpuclean.clean(x, 200.0, ch_names=long.ch_names, method=apart) for x in (epochs, epochs[:3])
    )
    assert_close(part, whole[:3], 1e-12)


def test_events_become_annotations(long):
    notes = gpuclean.separate(long.data, 200.0, ch_names=long.ch_names).events.to_annotations()
    covered = (notes.onset < long.blinks[:, None]) & (
        long.blinks[:, None] < notes.onset + notes.duration
    )
    assert covered.any(axis=1).all()
    assert len(notes) <= len(long.blinks) + len(long.saccades)


def _mean_blink_left(before, after, sfreq, height):
    band = scipy.signal.butter(4, (1, 10), "bandpass", fs=sfreq, output="sos")
    given, left = scipy.signal.sosfiltfilt(band, [before, after])
    second = round(sfreq)
    peaks, _ = scipy.signal.find_peaks(given[2 * second : -second], height, distance=second // 4)
    around = 2 * second + peaks[:, None] + np.arange(-second // 8, second // 8)
    assert len(peaks) >= 5
    return rms(np.median(left[around], axis=0)) / rms(np.median(given[around], axis=0))


def test_real_blinks(data_folder):
    path = data_folder / "eegmmidb/S002R01.edf"
    x, names = (
        np.array(read_edf(path)),
        [channel.name for channel in open_recording(path).channels],
    )
    row = names.index("Fp1.")
    assert (
        _mean_blink_left(x[row], gpuclean.clean(x, 160.0, ch_names=names)[row], 160.0, 100) < 0.15
    )


def test_openbci_blinks(data_folder):
    x = np.loadtxt(
        data_folder / "headsets/openbci_blinks.txt", delimiter=",", skiprows=5, usecols=1
    )
    parts = gpuclean.separate(x, 250.0)
    assert _mean_blink_left(-x, -parts.cleaned, 250.0, 80) < 0.15
    assert len(parts.events) >= 3


def test_emotiv_blinks_despite_glitches(data_folder):
    lines = (data_folder / "headsets/eye_state.arff").read_text().splitlines()
    x = np.loadtxt([line for line in lines if line[:1].isdigit()], delimiter=",").T[:14]
    names = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()
    cleaned = gpuclean.clean(x, 128.0, ch_names=names)
    assert _mean_blink_left(x[0, 1100:10_000], cleaned[0, 1100:10_000], 128.0, 50) < 0.2


@pytest.mark.parametrize("rows", [slice(None), 0], ids=["named", "lone"])
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_many_frames_cleaned_in_place_are_as_if_one_by_one(backend, workers, rows):
    made = simulate.recording(850, 100.0, ch_names=["Fp1", "Fp2", "Cz", "O1"], seed=1)
    x, names = made.data.copy(), None if rows == 0 else made.ch_names
    x[0, 11_000:13_000], x[2, 40_000:40_300], x[0, 60_000:60_100] = 7.0, 0.0, np.nan
    options = {"sfreq": 100.0, "ch_names": names}
    expected = gpuclean.separate(x[rows], backend="numpy", max_memory="1MB", **options).cleaned
    cleaned = gpuclean.clean(x[rows], backend=backend, workers=workers, **options)
    np.testing.assert_allclose(cleaned, expected, atol=1e-6)
    assert (np.atleast_2d(cleaned)[0, 11_050:12_950] == 7).all()


@pytest.mark.parametrize("seed", range(12))
def test_threads_budgets_and_backends_agree_on_damaged_input(backend, seed):
    rng = np.random.default_rng(seed)
    rate, count = rng.choice([64.0, 100.0, 160.0]), rng.integers(1, 10)
    items, seconds = [(7, 3), (3, 5.3), (2, 21)][seed % 3]
    made = simulate.recording(items * seconds, rate, blinks_per_minute=30, seed=seed)
    x = made.data[:count, : int(seconds * rate) * items].round().reshape(count, items, -1)
    x = np.ascontiguousarray(x.swapaxes(0, 1))

    def somewhere(longest):
        start = rng.integers(x.shape[2] - 8)
        return rng.integers(items), slice(start, start + rng.integers(8, longest * rate))

    for _ in range(2):
        item, span = somewhere(1.5)
        jolt = scipy.signal.resample(rng.normal(0, 900, (count, 8)), x[item, 0, span].size, axis=1)
        x[item, :, span] += jolt * np.hanning(jolt.shape[1])
        item, span = somewhere(2)
        x[item, rng.integers(count), span] = rng.choice([np.nan, np.inf, 0])
    x[rng.integers(items), 0, : rng.integers(1, rate / 2)] = 5
    x[rng.integers(items), -1, -rng.integers(1, rate / 2) :] = 5
    if count > 2:
        x[:, rng.integers(count)] = rng.choice([np.nan, 3])
    names = [made.ch_names[:count], conditions.NUMBERED[:count], None][seed // 4]
    options = {"sfreq": rate, "ch_names": names}
    expected = gpuclean.separate(x, backend="numpy", workers=1, **options).artifact
    for resources in ({"workers": 1}, {"workers": 3, "max_memory": 30_000}):
        found = gpuclean.separate(x, backend=backend, **options, **resources).artifact
        np.testing.assert_allclose(found, expected, atol=1e-6)
