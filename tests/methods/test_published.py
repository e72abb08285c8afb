"""The S-transform and wavelet methods against literal versions of their papers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuclean
from gpuclean import methods, metrics, simulate
from tests import literal
from tests.helpers import assert_close, gain_db

pytestmark = pytest.mark.filterwarnings("ignore:Level value of")
WAVELET_METHODS = ["dwt", "swt-zones", "swt-tuned", "cycle-spin"]


def frame(samples, sfreq=256.0):
    made = simulate.recording(samples / sfreq, sfreq, ch_names=["Fp1", "F7"], blinks_per_minute=30)
    return made.data + 40


@pytest.mark.parametrize("length", [509, 640, 777, 1000, 1024])
def test_stockwell(backend, length):
    x = frame(length)
    expected = [literal.s_cleaning(row, 256.0) for row in x]
    assert_close(gpuclean.clean(x, 256.0, method="stockwell", backend=backend), expected, 1e-9)
    single = gpuclean.clean(x.astype("f4"), 256.0, method="stockwell", backend=backend)
    assert_close(single, expected, 1e-3)


@given(
    length=st.integers(16, 700),
    factor=st.floats(0, 1),
    low=st.sampled_from([0, 0.5, 3.0]),
    high=st.sampled_from([16.0, 40.0, 64.0]),
)
def test_stockwell_with_any_settings(backend, length, factor, low, high):
    x = np.random.default_rng(length).standard_normal(length).cumsum()
    method = methods.Stockwell(factor, (low, high), 1.3, frame=10)
    expected = literal.s_cleaning(x, 128.0, factor, (low, high), 1.3)
    assert_close(gpuclean.clean(x, 128.0, method=method, backend=backend), expected, 1e-9)


def test_long_signals_are_cross_faded_frames(backend):
    x = frame(2048)[0]
    parts = [
        x[at : at + 1024] - literal.s_cleaning(x[at : at + 1024], 256.0) for at in (0, 512, 1024)
    ]
    fade = np.sin(np.pi / 2 * (np.arange(512) + 0.5) / 512) ** 2
    blends = [parts[n][512:] * (1 - fade) + parts[n + 1][:512] * fade for n in (0, 1)]
    artifact = gpuclean.separate(x, 256.0, method="stockwell", backend=backend).artifact
    assert_close(artifact, np.concatenate([parts[0][:512], *blends, parts[2][512:]]), 1e-9)


KS = (0.3, 0.5, 0.7, 0.9, 1.0, 0.6)
CASES = {
    "dwt": (methods.DWT(), 256.0, 1001, literal.dwt),
    "dwt std": (methods.DWT(rule="std"), 512.0, 2048, lambda x: literal.dwt(x, 9, "std")),
    "zones": (methods.SWTZones(), 128.0, 1280, literal.swt_zones),
    "zones at 256 Hz": (methods.SWTZones(), 256.0, 2560, lambda x: literal.swt_zones(x, 9)),
    "tuned hard": (methods.SWTTuned(k=KS), 256.0, 512, lambda x: literal.swt_tuned(x, KS, "hard")),
    "tuned soft": (
        methods.SWTTuned(k=KS, mode="soft"),
        256.0,
        512,
        lambda x: literal.swt_tuned(x, KS, "soft"),
    ),
    "spin soft": (methods.CycleSpin(), 256.0, 1024, literal.cycle_spin),
    "spin hard": (
        methods.CycleSpin(mode="hard"),
        256.0,
        1024,
        lambda x: literal.cycle_spin(x, "hard"),
    ),
    "spin reversed": (
        methods.CycleSpin(reverse=True),
        256.0,
        1024,
        lambda x: x - literal.cycle_spin(x) + x.mean(),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_wavelet_method(backend, case):
    method, sfreq, samples, reference = CASES[case]
    x = frame(samples, sfreq)
    expected = np.array([reference(row) for row in x])
    assert not np.allclose(expected, x, atol=0.1)
    assert_close(gpuclean.clean(x, sfreq, method=method, backend=backend), expected, 1e-8)


@pytest.mark.parametrize("method", WAVELET_METHODS)
def test_ptwt_and_pywavelets_agree_at_every_length(method):
    pytest.importorskip("ptwt")
    # Alone, ptwt is wrong for sym3 at level 8 and 320 samples. Soft rules hide no rounding flips.
    for length in [*range(1, 70), 255, 257, 320, 509, 640, 777, 1000]:
        x = np.random.default_rng(length).standard_normal((2, length)).cumsum(axis=1)
        ours, theirs = (
            gpuclean.clean(x, 128.0, method=method, backend=b) for b in ("numpy", "torch")
        )
        np.testing.assert_allclose(theirs, ours, atol=1e-8, err_msg=f"{length} samples")


@pytest.mark.parametrize("method", ["stockwell", "dwt", "swt-zones", methods.SWTTuned(k=0.4)])
def test_blinks_shrink(eeg, method):
    error = gpuclean.clean(eeg.data[0], eeg.sfreq, method=method) - eeg.clean[0]
    assert gain_db(eeg.artifact[0], error) > 1.5


def test_fit_beats_the_universal_threshold_on_other_data():
    fitting, other = (
        simulate.recording(60, ch_names=["Fp1"], blinks_per_minute=30, seed=n) for n in (0, 1)
    )
    tuned = methods.SWTTuned.fit(fitting.data, fitting.clean, 256.0)
    before, after = (gpuclean.clean(other.data, 256.0, method=m) for m in ("swt-tuned", tuned))
    assert metrics.sar(other.clean, after) > metrics.sar(other.clean, before) + 1
    assert 0.75 < metrics.band_power_kept(other.clean, after, 256.0, "beta") < 1.25
    assert methods.SWTTuned(mode="soft").fit(fitting.data, fitting.clean, 256.0).mode == "soft"
