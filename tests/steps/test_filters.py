import numpy as np
import pytest
import scipy.signal

import gpuclean
from tests.helpers import assert_close

NOISE = np.random.default_rng(0).standard_normal((3, 20_000))


def filtered(x, sfreq, **options):
    return gpuclean.clean(x, sfreq, method=None, **options)


def reference(x, sfreq, cutoff, width):
    reach = int(np.ceil(1.65 * sfreq / width))
    taps = scipy.signal.firwin(2 * reach + 1, cutoff, fs=sfreq)
    padded = np.pad(x, ((0, 0), (reach, reach)), "symmetric")
    return scipy.signal.fftconvolve(padded, taps[None], "valid"), reach


@pytest.mark.parametrize(("sfreq", "cutoff"), [(256, 45), (399, 6)])
def test_the_lowpass_is_scipys(backend, sfreq, cutoff):
    x = NOISE[:, :3000] + 1000
    found = filtered(x, sfreq, lowpass=cutoff, backend=backend)
    np.testing.assert_allclose(found, reference(x, sfreq, cutoff, cutoff / 4)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("sfreq", "cutoff"), [(256, 0.5), (100, 0.1), (500.5, 1), (256, 4), (128, 20)]
)
def test_the_highpass_is_scipys(sfreq, cutoff):
    x = NOISE + 60_000 + NOISE.cumsum(axis=1) / 10
    slow, reach = reference(x, sfreq, cutoff, cutoff)
    found = filtered(x, sfreq, highpass=cutoff)
    assert_close(found[:, reach:-reach], (x - slow)[:, reach:-reach], 3e-3)
    assert_close(found, x - slow, 0.1)  # Its ends are mirrored at the low rate.


@pytest.mark.parametrize(
    ("hertz", "least", "most"),
    [(0.1, 0, 0.005), (0.5, 0, 0.005), (1, 0.49, 0.51), (1.5, 0.995, 1.005), (10, 0.995, 1.005),
     (35, 0.995, 1.005), (40, 0.49, 0.51), (45, 0, 0.005), (100, 0, 0.005)],
)  # fmt: skip
def test_the_response_is_the_manuals_with_no_phase_shift(hertz, least, most):
    wave = np.sin(2 * np.pi * hertz * np.arange(250 * 60) / 250)
    found, wave = filtered(wave, 250, highpass=1, lowpass=40)[2500:-2500], wave[2500:-2500]
    gain = found @ wave / (wave @ wave)
    assert least <= abs(gain) <= most
    assert abs(found - gain * wave).max() < 1e-3


@pytest.mark.parametrize("gap", [1, 30, 3000])
def test_a_gap_stays_and_does_not_spread(backend, gap):
    x = NOISE[:, :8000] + 500
    whole, x[0, 2000 : 2000 + gap], x[1, 70] = x.copy(), np.nan, np.inf
    x[0, 2000 + gap :] += 1e5 * (gap > 1000)  # An electrode that comes back at another offset.
    found, expected = (
        filtered(each, 256, highpass=1, lowpass=40, backend=backend) for each in (x, whole)
    )
    np.testing.assert_array_equal(found[~np.isfinite(x)], x[~np.isfinite(x)])
    assert abs(found - expected)[np.isfinite(x)].max() < 1.5
    assert_close(found[2], expected[2], 1e-9)


@pytest.mark.parametrize("shape", [(0, 5), (2, 0), (1,), (2, 2), (3, 2, 7), (300,)])
def test_any_length_will_do(shape):
    x = np.full(shape, 7, np.int16)
    found = filtered(x, 256, highpass=1, lowpass=40, mains="auto")
    np.testing.assert_allclose(found, np.zeros(shape), atol=1e-9)
