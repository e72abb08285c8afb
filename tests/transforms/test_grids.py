"""Framing, resampling and the sparse grid."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import next_fast_len

from gpuclean.backends import selection
from gpuclean.backends.windows import quick_length
from gpuclean.transforms import resampling, sparse
from gpuclean.transforms.framing import Framing


def through(name, function, values):
    backend = selection.create(name)
    backend.adopt(values, None)
    with backend.session():
        ((_, _, (result,)),) = backend.map(lambda _, x: (function(backend, x),), [(None, values)])
    return result


@given(total=st.integers(1, 5000), length=st.integers(2, 600), most=st.integers(1, 9))
def test_runs_finish_every_sample_once(total, length, most):
    for framing in (Framing.fixed(total, length, 0.5), Framing.even(total, length + 40, 10, 5)):
        runs = list(framing.runs(most))
        assert [run.start for run in runs] == [0, *(run.stop for run in runs[:-1])]
        assert runs[-1].stop == total
        for run in runs:
            assert 0 <= run.read_from <= run.start < run.stop <= run.read_to <= total
            assert (run.read_to - run.read_from - framing.length) % framing.hop == 0


@given(samples=st.integers(1, 400), step=st.integers(2, 41))
def test_ticks_are_spline_weighted_means(backend, samples, step):
    x = np.random.default_rng(0).standard_normal((2, samples))
    spline = scipy.interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    ticks = np.arange(resampling.tick_count(samples, step))
    weights = np.nan_to_num(spline((np.arange(samples)[:, None] + 0.5) / step - ticks))
    found = through(backend, lambda b, v: resampling.decimate(b, v, step), x)
    np.testing.assert_allclose(found, x @ weights / weights.sum(axis=0), atol=1e-12)


@given(samples=st.integers(1, 90), reach=st.integers(1, 6), every=st.integers(1, 5))
def test_stencil_matches_scipy(backend, samples, reach, every):
    rng = np.random.default_rng(0)
    x, taps = rng.standard_normal((3, samples)), rng.standard_normal(2 * reach + 1)
    padded = np.pad(x, ((0, 0), (reach, reach)), "symmetric")
    expected = scipy.ndimage.correlate1d(padded, taps)[:, reach:-reach:every]
    found = through(backend, lambda b, v: b.stencil(v, tuple(taps.tolist()), every), x)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seconds", [3, 20])
@pytest.mark.parametrize("sfreq", [64.0, 160.0, 256.0, 2048.0])
def test_rows_add_up_to_the_slow_signal(backend, sfreq, seconds):
    t = np.arange(round(seconds * sfreq)) / sfreq
    x = (1 + np.cos(2 * np.pi * 0.7 * t) + np.sin(2 * np.pi * 4.3 * t))[None]
    grid = sparse.Grid(len(t), sfreq)

    def round_trip(backend, values):
        ticks = resampling.decimate(backend, values, grid.step)
        sums = backend.filter_bank(ticks, sparse.running_sums, sfreq)
        return resampling.interpolate(backend, sums[-1], grid.step, len(t), sharp=True)

    inner = slice(round(0.3 * sfreq), -round(0.3 * sfreq))
    np.testing.assert_allclose(through(backend, round_trip, x)[:, inner], x[:, inner], atol=0.01)


def test_quick_lengths_are_scipys():
    lengths = [*range(1, 700), 4097, 15_361, 1_000_003]
    assert list(map(quick_length, lengths)) == [next_fast_len(n, real=True) for n in lengths]
