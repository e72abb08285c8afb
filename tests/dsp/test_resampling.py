import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuclean.backends import selection
from gpuclean.dsp.resampling import PASSBAND, Resampler

NUMPY = selection.create("numpy")
RATES = st.sampled_from([64, 100, 128, 199.99, 200, 250, 256, 500 / 3, 511.37, 2048])


def resampled(resampler, x):
    return resampler.apply(NUMPY, x[None], 0, 0, resampler.first_after(len(x)))[0]


def wave(hertz, sfreq, samples):
    return np.sin(2 * np.pi * hertz * np.arange(samples) / sfreq + 1)


@given(RATES, RATES, st.floats(0, PASSBAND))
def test_the_passband_comes_out_at_the_same_times(source, target, share):
    hertz = share * min(source, target) / 2
    found = resampled(Resampler(source, target), 1000 + wave(hertz, source, round(8 * source)))
    assert abs(len(found) - 8 * target) <= 1 + target / source
    inner = slice(round(target), -round(target))
    np.testing.assert_allclose(
        found[inner], 1000 + wave(hertz, target, len(found))[inner], atol=1e-3
    )


@given(RATES, RATES, st.floats(0, 1))
def test_nothing_aliases(source, target, share):
    source, target = max(source, target) * 1.1, min(source, target)
    x = wave((target + share * (source - target)) / 2, source, round(8 * source))
    assert abs(resampled(Resampler(source, target), x)[round(target) : -round(target)]).max() < 3e-4


@pytest.mark.parametrize("rates", [(256, 200), (160, 200), (250.3, 100), (100, 100)])
def test_a_part_comes_out_as_from_the_whole(rates):
    resampler, x = Resampler(*rates), np.random.default_rng(0).standard_normal((2, 3000))
    start, stop, first = (
        resampler.first_after(1001),
        resampler.first_after(1777),
        1001 - resampler.reach,
    )
    part = resampler.apply(NUMPY, x[:, first : 1777 + resampler.reach], first, start, stop)
    np.testing.assert_allclose(
        part, resampler.apply(NUMPY, x, 0, 0, stop + 9)[:, start:stop], atol=1e-5
    )
