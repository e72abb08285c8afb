"""Framing, and the frequency bands."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import next_fast_len

from gpuclean.backends.windows import quick_length
from gpuclean.transforms import bands
from gpuclean.transforms.framing import Framing
from tests.helpers import through


@given(total=st.integers(1, 5000), length=st.integers(2, 600), most=st.integers(1, 9))
def test_runs_finish_every_sample_once(total, length, most):
    for framing in (Framing.fixed(total, length, 0.5), Framing.even(total, length + 40, 10, 5)):
        runs = list(framing.runs(most))
        assert [run.start for run in runs] == [0, *(run.stop for run in runs[:-1])]
        assert runs[-1].stop == total
        for run in runs:
            assert 0 <= run.read_from <= run.start < run.stop <= run.read_to <= total
            assert (run.read_to - run.read_from - framing.length) % framing.hop == 0


@pytest.mark.parametrize("seconds", [3, 20])
@pytest.mark.parametrize("sfreq", [64.0, 160.0, 256.0, 2048.0])
def test_bands_add_up_to_the_slow_signal(backend, sfreq, seconds):
    t = np.arange(round(seconds * sfreq)) / sfreq
    x = (1 + np.cos(2 * np.pi * 0.7 * t) + np.sin(2 * np.pi * 4.3 * t))[None]
    grid = bands.Grid(len(t), sfreq)

    def round_trip(backend, values):
        decimated = backend.decimate(values, grid.factor)
        slow = backend.filter_bank(decimated, bands.cumulative_filters, sfreq)[-1]
        if grid.factor > 1:
            slow = backend.correlate(slow, (-1 / 6, 8 / 6, -1 / 6))
        return backend.spline_curve(slow, grid.factor, len(t))

    inner = slice(round(0.3 * sfreq), -round(0.3 * sfreq))
    np.testing.assert_allclose(through(backend, round_trip, x)[:, inner], x[:, inner], atol=0.01)


def test_quick_lengths_are_scipys():
    lengths = [*range(1, 700), 4097, 15_361, 1_000_003]
    assert list(map(quick_length, lengths)) == [next_fast_len(n, real=True) for n in lengths]
