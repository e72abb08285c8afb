"""Each kernel against the array code, and the mock's checks for overruns and lost barriers."""

import contextlib
import dataclasses

import numpy as np
import pytest

import gpuclean
from gpuclean import methods, simulate
from gpuclean.backends import selection
from gpuclean.backends.cache import TABLES
from gpuclean.backends.containers import to_host
from gpuclean.backends.cupy.sources import STOCKWELL
from tests import gpusim
from tests.helpers import assert_close, damaged

TOLERANCES = {"float32": 1e-5, "float64": 1e-12}


@pytest.fixture(params=["forwards", "backwards"])
def strict(request, cupy):
    if not gpusim.is_possible():
        yield
        return
    from tests.gpusim import compiler

    TABLES.clear()  # So that tables get guard pages too.
    with compiler.strict(backwards=request.param == "backwards"):
        yield


def assert_published_matches(length, signals, dtype, rows=5):
    given = np.random.default_rng(length).standard_normal((signals, length)).cumsum(1).astype(dtype)
    given[-1, length // 2] = np.nan
    method = methods.Stockwell(band=(1, min(rows, length / 2)), deviations=0.5, frame=1)
    results = [
        (
            gpuclean.stockwell(x, length, fmin=max(0, length // 2 - 2), backend=name).values,
            gpuclean.stockwell(x, length, fmax=2, gamma=0.5, backend=name).values,
            gpuclean.separate(x, length, method=method, backend=name).artifact,
        )
        for name, x in (("cupy", given), ("numpy", given.astype(float)))
    ]
    for ours, reference in zip(*results, strict=True):
        assert ours.real.dtype == dtype
        assert_close(ours, reference, TOLERANCES[dtype])


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(
    ("length", "signals", "rows"), [(5, 1, 2), (34, 9, 17), (81, 1, 37), (257, 2, 5), (4099, 1, 5)]
)
def test_the_transform_and_the_published_method(dtype, length, signals, rows):
    assert_published_matches(length, signals, dtype, rows)


CAP = list(simulate.recording(1, 64.0).ch_names)
#: Seconds, rate, labels, and how many trials the recording is cut into.
CASES = {
    "named": (20, 128.0, CAP, 1),
    "numbered": (14, 250.0, [f"E{n}" for n in range(19)], 1),
    "unnamed": (9, 500.0, None, 1),
    "short rows": (12, 173.0, None, 6),
    "trials": (12, 256.0, CAP, 4),
    "one channel": (30, 64.0, ["Fp1"], 1),
    "headband at a low rate": (20, 32.0, ["Fp1", "Fp2", "VEOG"], 1),
    "several frames": (310, 100.0, ["Fp1", "Fp2"], 1),
    "a few samples": (0.03, 128.0, CAP[:6], 1),
}


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("spoil", [np.array, damaged])
def test_the_default_method(cupy, case, spoil):
    seconds, rate, names, trials = CASES[case]
    x = simulate.recording(max(seconds, 1), rate, blinks_per_minute=30, seed=2).data
    x = spoil(x[: len(names or "12"), : int(seconds * rate)])
    x = np.ascontiguousarray(x.reshape(len(x), trials, -1).swapaxes(0, 1))
    expected = gpuclean.separate(x, rate, ch_names=names, backend="numpy").artifact
    assert expected.any() or seconds < 1
    cleaned = gpuclean.clean(cupy.asarray(x), rate, ch_names=names).get()
    assert_close(cleaned, x - expected, 1e-8)


@pytest.mark.parametrize("named", [True, False])
def test_of_float64_only_the_decimated_work_is_in_float32(cupy, eeg, monkeypatch, named):
    monkeypatch.setattr("gpuclean.backends.cupy.backend.CupyBackend.prefers_single", True)
    x, names = 1e-6 * eeg.data + 0.06, eeg.ch_names if named else None
    expected = gpuclean.separate(x, eeg.sfreq, ch_names=names, backend="numpy").artifact
    removed = x - gpuclean.clean(cupy.asarray(x), eeg.sfreq, ch_names=names).get()
    assert_close(removed, expected, 2e-5)
    assert abs(removed - expected).max() > 1e-9 * abs(expected).max()


@pytest.mark.usefixtures("strict")
def test_a_fitted_cleaner(cupy, eeg):
    cleaner = gpuclean.Cleaner(eeg.sfreq, ch_names=eeg.ch_names).fit(cupy.asarray(eeg.data))
    reference = gpuclean.Cleaner(eeg.sfreq, ch_names=eeg.ch_names, backend="numpy").fit(eeg.data)
    trials = eeg.data.reshape(8, 10, -1).swapaxes(0, 1)
    assert_close(cleaner.transform(cupy.asarray(trials)).get(), reference.transform(trials), 1e-8)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("length", [1, 2, 255, 257, 1500])
def test_bridging(cupy, length):
    rng = np.random.default_rng(length)
    x = rng.standard_normal((6, length))
    x[rng.random(x.shape) < np.array([0, 0.1, 0.9, 0.998, 1, 0])[:, None]] = np.nan
    x[5, : length // 3] = x[5, length // 2 :] = np.inf
    ours, reference = (
        selection.create("cupy").fill_gaps(cupy.asarray(x)),
        selection.create("numpy").fill_gaps(x),
    )
    assert_close(to_host(ours[0]), reference[0], 1e-14)
    np.testing.assert_array_equal(to_host(ours[1]), np.isfinite(x))


@contextlib.contextmanager
def planted(monkeypatch, old, new, backwards):
    from tests.gpusim import compiler

    faulty = dataclasses.replace(STOCKWELL)
    assert old in faulty.code
    vars(faulty)["code"] = faulty.code.replace(old, new)
    monkeypatch.setattr("gpuclean.backends.cupy.backend.STOCKWELL", faulty)
    with compiler.strict(backwards):
        yield


@pytest.mark.usefixtures("mock")
@pytest.mark.parametrize(("new", "backwards"), [("target[m + 1]", False), ("target[m - 1]", True)])
def test_a_planted_overrun_fails(monkeypatch, new, backwards):
    with (
        planted(monkeypatch, "target[m]", new, backwards),
        pytest.raises(RuntimeError, match="outside"),
    ):
        assert_published_matches(33, 3, "float32")


@pytest.mark.usefixtures("mock")
def test_a_removed_barrier_fails(monkeypatch):
    lost = "__syncthreads();\n    value = join.neutral();", "value = join.neutral();"
    with planted(monkeypatch, *lost, False), pytest.raises(AssertionError, match="Not equal"):
        assert_published_matches(257, 1, "float32")


def test_a_wrong_argument_is_refused(cupy):
    from gpuclean.backends.cupy.launching import launch

    signals, out = cupy.ones(8, "f4"), cupy.empty(16, "c8")
    with pytest.raises(TypeError, match="out must be a CuPy array of complex64"):
        launch(STOCKWELL, "to_complex", 1, signals, out.astype("c16"), 8, 8)
    with pytest.raises(ValueError, match="out is written to"):
        launch(STOCKWELL, "to_complex", 1, signals, out[::2], 8, 8)
    with pytest.raises(ValueError, match="longer"):
        launch(STOCKWELL, "to_complex", 1, signals, out, 8)
