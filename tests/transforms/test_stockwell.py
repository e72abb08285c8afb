import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuclean
from tests import literal
from tests.helpers import assert_close

LENGTHS = [509, 640, 777, 1000, 1024]


@pytest.mark.parametrize("length", [1, 2, 7, *LENGTHS])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 3e-6)])
def test_matches_the_formula_and_inverts(backend, length, dtype, tolerance):
    x = (np.random.default_rng(length).standard_normal(length) + 3).astype(dtype)
    s = gpuclean.stockwell(x, 256.0, backend=backend)
    assert s.values.dtype == np.result_type(dtype, np.complex64)
    assert_close(s.values, literal.s_transform(x.astype(float), range(length // 2 + 1)), tolerance)
    assert_close(gpuclean.istockwell(s), x, 10 * tolerance)


@given(length=st.integers(8, 400), gamma=st.floats(0.2, 4), data=st.data())
def test_any_band_and_gamma(backend, length, gamma, data):
    low = data.draw(st.integers(0, length // 2))
    high = data.draw(st.integers(low, length // 2))
    x = np.random.default_rng(0).standard_normal((2, 1, length))
    s = gpuclean.stockwell(x, length, fmin=low, fmax=high, gamma=gamma, backend=backend)
    np.testing.assert_allclose(s.freqs, np.arange(low, high + 1))
    expected = literal.s_transform(x[1, 0], range(low, high + 1), gamma)
    np.testing.assert_allclose(s.values[1, 0], expected, atol=1e-10)


@pytest.mark.parametrize("length", LENGTHS)
def test_analytic_matches_the_stockwell_package(backend, length):
    peer = pytest.importorskip("stockwell.st")
    x = np.random.default_rng(0).standard_normal(length)
    s = gpuclean.stockwell(x, analytic=True, backend=backend)
    assert_close(s.values, peer.st(x), 1e-9)
    assert_close(gpuclean.istockwell(s), x, 1e-9)


@pytest.mark.parametrize(("analytic", "magnitude"), [(False, 1.5), (True, 3.0)])
def test_magnitude_of_a_cosine(analytic, magnitude):
    x = 3 * np.cos(2 * np.pi * 10 * np.arange(512) / 256)
    s = gpuclean.stockwell(x, 256.0, fmin=10, fmax=10, analytic=analytic)
    np.testing.assert_allclose(abs(s.values), magnitude)


def test_budget_and_threads_change_nothing(backend):
    x = np.random.default_rng(0).standard_normal((5, 320))
    small = gpuclean.stockwell(x, backend=backend, max_memory=100_000, workers=3)
    assert_close(small.values, gpuclean.stockwell(x, backend=backend, workers=1).values, 1e-12)


def test_a_missing_sample_spoils_only_its_column(backend):
    x = np.random.default_rng(0).standard_normal(64)
    x[9] = np.nan
    spoilt = np.isnan(gpuclean.stockwell(x, backend=backend).values).any(axis=0)
    assert np.flatnonzero(spoilt).tolist() == [9]


def test_empty_batch(backend):
    s = gpuclean.stockwell(np.zeros((0, 16)), backend=backend)
    assert (s.values.shape, gpuclean.istockwell(s).shape) == ((0, 9, 16), (0, 16))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fmax": 200}, "Nyquist"),
        ({"fmin": 9, "fmax": 8}, "no frequency"),
        ({"gamma": 0}, "gamma"),
        ({"max_memory": 10}, "max_memory"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        gpuclean.stockwell(np.zeros(256), 256.0, **options)


def test_a_huge_result_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"TB.*fmin and fmax"):
        gpuclean.stockwell(np.zeros(4_000_000), 256.0)
