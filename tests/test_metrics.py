"""Metrics on signals whose values can be worked out by hand, and the steps before cleaning."""

import numpy as np
import pytest
import scipy.signal

from gpuclean import metrics, preprocess, simulate

T = np.arange(2560) / 256
ALPHA, DELTA = np.sin(2 * np.pi * 10 * T), np.sin(2 * np.pi * 2 * T)
CLEAN, CLEANED, GIVEN = 2 * ALPHA, 2 * ALPHA + 0.2 * DELTA, 2 * ALPHA + 20 * DELTA


@pytest.mark.parametrize(
    ("metric", "arguments", "value"),
    [
        (metrics.mse, (CLEAN, CLEANED), 0.02),
        (metrics.nmse, (CLEAN, CLEANED), 0.01),
        (metrics.rrmse, (CLEAN, CLEANED), 0.1),
        (metrics.prd, (CLEAN, CLEANED), 10),
        (metrics.snr, (CLEAN, CLEANED), 20),
        (metrics.sar, (CLEAN, CLEANED + 5), 20),
        (metrics.snr_improvement, (CLEAN, CLEANED, GIVEN), 40),
        (metrics.rms_ratio_db, (CLEAN, GIVEN), -10),
        (metrics.input_to_removed_db, (GIVEN, 0.9 * GIVEN), 20),
        (metrics.input_to_removed_db, (GIVEN, GIVEN), np.inf),
        (metrics.correlation, (CLEAN, CLEANED + 5), 1.01**-0.5),
        (metrics.rrmse_spectral, (CLEAN, 2 * CLEAN, 256), 3),
        (metrics.band_power, (GIVEN, 256, "alpha"), 2),
        (metrics.band_power_kept, (GIVEN, CLEANED, 256, (1, 4)), 1e-4),
    ],
)
def test_value_and_batching(metric, arguments, value):
    batched = metric(np.tile(arguments[0], (2, 3, 1)), *arguments[1:])
    np.testing.assert_allclose(batched, np.full((2, 3), value), rtol=1e-6, strict=False)
    assert batched.shape == (2, 3)


def test_correlations():
    a, b = np.random.default_rng(0).standard_normal((2, 300))
    lags, values = metrics.cross_correlation(a, b, 100)
    np.testing.assert_allclose(
        values,
        np.correlate(a - a.mean(), b - b.mean(), "full") / (300 * a.std() * b.std()),
        atol=1e-12,
    )
    assert lags[299:301].tolist() == [0, 0.01]
    freqs, alike = metrics.correlation_by_frequency(ALPHA + DELTA, 3 * ALPHA - DELTA, 256)
    np.testing.assert_allclose(alike[np.isin(freqs, (2, 10))], [-1, 1])


def test_lowpass_is_scipys_windowed_sinc():
    x = np.random.default_rng(0).standard_normal((2, 900)) + 1000
    reach = 57  # Hamming's rule, for a transition of 7.5 Hz.
    taps = scipy.signal.firwin(2 * reach + 1, 30, fs=256)
    expected = [np.convolve(np.pad(row, reach, "symmetric"), taps, "valid") for row in x]
    np.testing.assert_allclose(preprocess.lowpass(x, 256), expected, atol=1e-9)
    with pytest.raises(ValueError, match="Nyquist"):
        preprocess.lowpass(x, 50)


def test_normalize():
    rows = preprocess.normalize(np.array([[1, 3, np.nan], [7, 7, 7]]))
    np.testing.assert_allclose(rows, [[-1, 1, np.nan], [0, 0, 0]])


def test_the_simulation_is_plausible():
    made = simulate.recording(120, saccades_per_minute=0)
    np.testing.assert_array_equal(made.clean, simulate.recording(120, blinks_per_minute=3).clean)
    assert made.ch_names[made.artifact.max(axis=1).argmax()] in ("Fp1", "Fp2")
    assert made.ch_names[metrics.band_power(made.clean, 256, "alpha").argmax()] in ("O1", "O2")
    assert made.artifact[0, np.round(made.blinks * 256).astype(int)].min() > 80
