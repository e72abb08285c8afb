"""Awkward arrays, for every method on every backend."""

import functools

import numpy as np
import pytest

import gpuclean
from gpuclean import methods, simulate
from tests import gpusim
from tests.helpers import assert_close, blink, gain_db, python, rms

METHODS = {
    "adaptive": (methods.Adaptive(), False),
    "adaptive named": (methods.Adaptive(), True),
    "stockwell": (methods.Stockwell(), False),
    "dwt": (methods.DWT(), False),
    "swt-zones": (methods.SWTZones(), False),
    "swt-tuned": (methods.SWTTuned(k=0.5), False),
    "cycle-spin": (methods.CycleSpin(reverse=True), False),
    "ica": (methods.ICA("fastica"), True),
}
NAMES = ["Fp1", "Fp2", "F7", "F8", "Fz", "Cz", "Pz", "O1"]
_USUAL = {}


def test_the_table_covers_every_method():
    assert {method.name for method, _ in METHODS.values()} == set(methods.METHODS)


@pytest.fixture(params=METHODS)
def split(request, backend):
    method, named = METHODS[request.param]
    if method.name == "stockwell" and backend == "cupy" and gpusim.is_possible():
        method = methods.Stockwell(band=(0.5, 3), deviations=1)  # The mock's time goes by the rows.
    options = {"method": method, "ch_names": NAMES if named else None, "backend": backend}
    return functools.partial(gpuclean.separate, sfreq=128.0, **options)


@pytest.fixture
def usual(split, eeg):
    """The artifact of the plain recording."""
    key = repr(split.keywords)
    if key not in _USUAL:
        _USUAL[key] = split(eeg.data).artifact
    return _USUAL[key]


def assert_removed_as_well(artifact, usual, true, where=np.s_[:2]):
    """Require the share of the true artifact that is taken to be near the usual share."""
    shares = [
        np.vdot(found[where], true[where]) / np.vdot(true[where], true[where])
        for found in (artifact, usual)
    ]
    assert shares[0] > 0.7 * shares[1] > 0.05


def allowed(split, dtype, tolerance):
    # ICA cannot pin down the simulation's Gaussian sources, so float32 rounding moves them.
    return 0.1 if dtype == "f4" and split.keywords["method"].name == "ica" else tolerance


def test_parts_add_up(split, eeg):
    parts = split(eeg.data)
    assert_close(parts.cleaned + parts.artifact, eeg.data, 1e-14)
    assert gain_db(eeg.artifact[:2], (parts.cleaned - eeg.clean)[:2]) > 1


@pytest.mark.parametrize(
    ("dtype", "scale", "tolerance"),
    [("f8", 1e-6, 1e-6), ("f4", 1e-6, 0.02), ("f4", 1e-25, 0.02), ("f4", 1e25, 0.02)],
)
def test_any_unit(split, eeg, usual, dtype, scale, tolerance):
    scaled = split((eeg.data * scale).astype(dtype)).artifact
    assert scaled.dtype == dtype
    assert rms(scaled.astype(float) / scale - usual) < allowed(split, dtype, tolerance) * rms(usual)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-3), ("f4", 0.03)])
def test_a_large_offset_stays(split, eeg, usual, dtype, tolerance):
    assert rms(split((eeg.data + 60_000).astype(dtype)).artifact - usual) < allowed(
        split, dtype, tolerance
    ) * rms(usual)


@pytest.mark.filterwarnings("ignore:ica has")
def test_flat_channels_come_back_unchanged(split, eeg, usual):
    x = eeg.data.copy()
    x[5], x[6] = 0, 123.456
    parts = split(x)
    np.testing.assert_array_equal(parts.cleaned[5:7], x[5:7])
    assert_removed_as_well(parts.artifact, usual, eeg.artifact)
    np.testing.assert_array_equal(split(np.full((8, 600), 7.0)).cleaned, 7.0)


def test_flat_stretches_do_not_make_the_rest_an_artifact(split, eeg, usual):
    x = np.concatenate([eeg.data, np.zeros((8, 9000))], axis=1)
    artifact = split(x).artifact
    assert not artifact[:, -7000:].any()
    assert rms(artifact[:, :3840] - eeg.artifact) < 1.3 * rms(usual - eeg.artifact)


def test_one_channel_flat_most_of_the_time(split, eeg, usual):
    x = eeg.data.copy()
    x[4, 600:] = 0
    parts = split(x)
    assert rms(parts.cleaned[4, 2000:]) < 0.01
    assert_removed_as_well(parts.artifact, usual, eeg.artifact)


def test_missing_samples_stay_and_do_not_spread(split, eeg, usual):
    x = eeg.data.copy()
    x[0, 0], x[0, 1000], x[1, 2000:2100], x[2, -1], x[7] = np.nan, np.inf, np.nan, -np.inf, np.nan
    parts, finite = split(x), np.isfinite(x)
    np.testing.assert_array_equal(parts.cleaned[~finite], x[~finite])
    assert np.isfinite(parts.cleaned[finite]).all()
    assert not parts.artifact[~finite].any()
    assert_removed_as_well(parts.artifact, usual, eeg.artifact)


@pytest.mark.filterwarnings("ignore:ica has")
@pytest.mark.parametrize(
    "shape", [(8, 0), (8, 1), (8, 2), (8, 3), (8, 31), (8, 1021), (0, 8, 256), (2, 1, 8, 333)]
)
def test_any_shape(split, shape):
    x = np.random.default_rng(0).standard_normal(shape)
    parts = split(x)
    assert parts.cleaned.shape == parts.artifact.shape == shape
    assert np.isfinite(parts.cleaned).all()
    assert all(event.duration > 0 for event in parts.events)


def test_any_layout(split, eeg):
    counts = np.round(eeg.data[:, :1500])
    expected = split(counts).cleaned
    layouts = [
        np.asfortranarray(counts),
        np.repeat(counts, 2, axis=1)[:, ::2],
        counts[::-1, ::-1].copy()[::-1, ::-1],
        counts.astype(">f8"),
        counts.astype(">i2"),
        counts.astype("i4"),
    ]
    for x in layouts:
        x.flags.writeable = False
        cleaned = split(x).cleaned
        assert cleaned.dtype == np.float64
        assert_close(cleaned, expected, 1e-7)
    half = split(counts.astype("f2")).cleaned
    assert half.dtype == np.float16
    assert rms(half - expected) < 0.02 * rms(expected)


@pytest.mark.parametrize("kind", ["average reference", "duplicate"])
def test_low_rank(split, eeg, kind):
    mixing = (
        np.eye(8) - 1 / 8 if kind == "average reference" else np.eye(8)[[0, 0, 2, 3, 4, 5, 6, 6]]
    )
    cleaned = split(mixing @ eeg.data).cleaned
    assert gain_db((mixing @ eeg.artifact)[:2], (cleaned - mixing @ eeg.clean)[:2]) > 1


@functools.cache
def recording(seconds):
    return simulate.recording(seconds, 128.0, ch_names=NAMES, seed=2)


@pytest.fixture
def long(split):
    """Several of the method's frames."""
    return recording({"adaptive": 300, "ica": 90}.get(split.keywords["method"].name, 60))


def some_rows(split, x):
    """Rows with no names are cleaned alone, so two of them show as much as all."""
    return x if split.keywords["ch_names"] else x[..., :2, :]


def test_a_glitch_does_not_hide_the_blinks(split, long):
    x, samples = long.data.copy(), long.data.shape[1]
    x[[0, 5], samples // 2 + 800] += 10_000
    away = abs(np.arange(samples) - samples // 2 - 800) > 1300
    artifacts = (split(some_rows(split, each)).artifact for each in (x, long.data))
    errors = [rms((found[:2] - long.artifact[:2])[:, away]) for found in artifacts]
    assert errors[0] < 1.1 * errors[1]


def test_blinks_on_a_boundary_and_at_the_start(split, long):
    samples, eyes = long.data.shape[1], long.artifact
    framing = split.keywords["method"].framing(samples, 128.0)
    edges = [n * framing.hop + shift for n, shift in ((1, 0), (framing.count - 1, framing.overlap))]
    peak = np.abs(eyes[0]).argmax()
    for at in (13, *edges):
        added = np.outer(eyes[:, peak] / eyes[0, peak], blink(samples, 128.0, at / 128))
        quiet = abs(np.arange(samples) - at) > 1300
        artifact = split(some_rows(split, long.clean + eyes * quiet + added)).artifact[0]
        usual = np.vdot(artifact * quiet, eyes[0]) / np.vdot(eyes[0] * quiet, eyes[0])
        assert np.vdot(artifact, added[0]) / np.vdot(added[0], added[0]) > 0.5 * usual
        assert abs(artifact[at] - artifact[at - 1]) < 25


def test_order_threads_and_budget_change_nothing(split, eeg):
    batch = np.stack([eeg.data, eeg.data[:, ::-1], 3 * eeg.clean + eeg.artifact])
    batch = some_rows(split, batch)
    expected = split(batch, workers=1).cleaned
    assert_close(split(batch[::-1], workers=3).cleaned[::-1], expected, 1e-7)
    assert_close(split(batch, max_memory=40_000).cleaned, expected, 1e-7)
    with pytest.raises(ValueError, match="below one frame"):
        split(batch, max_memory=100)


@pytest.mark.parametrize("method", methods.METHODS)
@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (np.zeros((2, 256), complex), {"sfreq": 128}, "complex"),
        (np.zeros((2, 256)), {}, "sfreq"),
        (np.zeros((2, 256)), {"sfreq": -1}, "above 0"),
        (np.zeros((2, 256)), {"sfreq": 128, "ch_names": ["Fp1"]}, "1 names"),
        (np.zeros((30_000, 2)), {"sfreq": 128, "ch_names": ["Fp1", "Fp2"]}, "transpose"),
        (np.zeros((2, 256)), {"sfreq": 128, "backend": "gpu"}, "'cupy'"),
        (np.zeros((2, 256)), {"sfreq": 128, "workers": 0}, "workers"),
        (np.zeros((2, 256)), {"sfreq": 128, "picks": [2]}, "2 channels"),
        ("recording.edf", {"sfreq": 128}, "clean_files"),
    ],
)
def test_errors_name_the_cause(method, data, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gpuclean.clean(data, method=method, **options)


@pytest.mark.parametrize("method", ["adaptive", "stockwell"])
def test_a_band_above_nyquist(method):
    with pytest.raises(ValueError, match="Nyquist"):
        gpuclean.clean(np.zeros(256), 20.0, method=method)


def test_a_transposed_array_warns():
    with pytest.warns(UserWarning, match=r"\(samples, channels\)"):
        gpuclean.clean(np.zeros((30_000, 19)), 256.0)


def test_only_picked_eeg_changes(eeg):
    names = [*NAMES[:6], "ECG", "Status"]
    x = np.tile(eeg.data[0], (8, 1))
    for picks, changed in (
        (None, [0, 1, 2, 3, 4, 5]),
        (["fp2", "ECG"], [1, 6]),
        (slice(2), [0, 1]),
    ):
        artifact = gpuclean.separate(x, 128.0, ch_names=names, picks=picks, method="dwt").artifact
        assert np.flatnonzero(artifact.any(axis=1)).tolist() == changed


def test_import_is_light_and_numba_is_optional():
    python("""
import sys
sys.modules["numba"] = None
import gpuclean, numpy
assert not {"torch", "cupy", "mne", "matplotlib"} & set(sys.modules)
assert gpuclean.clean(numpy.ones(500), 128.0).shape == (500,)
try:
    gpuclean.clean(numpy.ones(500), 128.0, backend="numba")
except ValueError as error:
    assert "pip install numba" in str(error)
else:
    raise SystemExit("a missing backend was accepted")
""")
    python("import sys, gpuclean; assert 'numba' not in sys.modules")
