"""Each general operation on every backend, against SciPy, PyTorch or its literal formula."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuclean.backends import windows
from gpuclean.backends.channels import Projection
from gpuclean.backends.network import INPUT, Layer, Network
from gpuclean.backends.rowwise import rowwise
from tests.helpers import assert_close, through

SPLINE = scipy.interpolate.BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
lengths = st.integers(1, 300)
long_too = lengths | st.integers(300, 3000)
few = settings(max_examples=15)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def check(backend, stage, expected, *arrays):
    """Run a rowwise stage, which Numba and CUDA trace and the others call."""
    assert_close(through(backend, rowwise(stage), *arrays), expected, 1e-11)


def spline_weights(samples, factor):
    places = np.arange(windows.decimated_length(samples, factor))
    return np.nan_to_num(SPLINE((np.arange(samples)[:, None] + 0.5) / factor - places))


@few
@given(samples=lengths)
def test_arithmetic_broadcasts(backend, samples):
    def stage(backend, x, per_row, per_frame):
        xp = backend.xp
        scaled = (x * per_row + 2) / (1 + abs(per_frame)) ** 0.5 - xp.max(
            abs(x), axis=-1, keepdims=True
        )
        chosen = xp.where((x > 0.2) | ~(per_frame < 0.5), xp.exp(x.clip(-1, 1)), xp.log(x**2))
        running = xp.cumulative_sum(-x, axis=-1) * xp.mean(x[..., ::3], axis=-1, keepdims=True)
        return xp.stack([scaled, chosen * ((x < 1) & xp.isfinite(x)), 1 / (3 + running**2)])

    arrays = noise(2, 19, samples), noise(1, 19, 1), noise(2, 1, samples)
    check(backend, stage, through("numpy", stage, *arrays), *arrays)


@few
@given(samples=long_too, reach=st.integers(1, 45), every=st.integers(1, 5))
def test_filters_match_scipy(backend, samples, reach, every):
    x, taps = noise(2, 3, samples), tuple(noise(2 * reach + 1).tolist())
    padded = np.pad(x, ((0, 0), (0, 0), (reach, reach)), "symmetric")
    mirrored = scipy.ndimage.correlate1d(padded, taps)[..., reach:-reach:every]
    check(backend, lambda b, x: b.correlate(x, taps, every), mirrored, x)
    assert_close(through(backend, lambda b, x: b.correlate(x, taps, every), x), mirrored, 1e-11)
    zeros = scipy.ndimage.correlate1d(x, taps, mode="constant")
    check(backend, lambda b, x: b.smooth(x, taps), zeros, x)
    padded = np.pad(x, ((0, 0), (0, 0), (every, 9 * reach)))
    check(backend, lambda b, x: b.padded(x, every, 9 * reach), padded, x)
    check(backend, lambda b, x: b.xp.diff(b.padded(x, 1, 0), axis=-1), np.diff(x, prepend=0), x)
    dilated = scipy.ndimage.maximum_filter1d(x > 2, 2 * reach + 1, mode="constant")
    check(backend, lambda b, x: x * b.dilate(x > 2, reach), x * dilated, x)


@few
@given(samples=lengths, size=st.integers(1, 40), lead=st.integers(0, 39))
def test_block_sums(backend, samples, size, lead):
    x, lead = noise(1, 2, samples), lead % size
    expected = np.add.reduceat(x, np.arange(-lead, samples, size).clip(0), axis=-1)
    check(backend, lambda b, x: b.block_sums(x, size, lead), expected, x)


@few
@given(samples=st.integers(1, 900), factor=st.integers(2, 41))
def test_decimation_gives_spline_weighted_means(backend, samples, factor):
    x, weights = noise(1, 2, samples), spline_weights(samples, factor)
    check(backend, lambda b, x: b.decimate(x, factor), x @ weights / weights.sum(axis=0), x)
    x[0, 0, samples // 3 : samples // 2] = np.nan
    present = np.isfinite(x) @ weights
    expected = np.nan_to_num(x) @ weights / present.clip(1e-9)
    expected[present < 0.3 * weights.sum(axis=0)] = np.nan
    assert_close(
        through(backend, lambda b, x: b.decimate_finite(x, factor, 0.3), x), expected, 1e-11
    )


@few
@given(samples=lengths, factor=st.integers(1, 50))
def test_upsampling(backend, samples, factor):
    x = noise(1, 1, -(-samples // factor))
    lines = np.interp((np.arange(samples) + 0.5) / factor - 0.5, np.arange(x.size), x[0, 0])
    check(backend, lambda b, x: b.upsample(x, windows.linear_taps, factor, samples), [[lines]], x)
    repeated = x.repeat(factor, axis=-1)[..., :samples]
    check(backend, lambda b, x: b.upsample(x, windows.repeat_taps, factor, samples), repeated, x)


@few
@given(samples=lengths, share=st.floats(0, 1))
def test_gaps_and_medians(backend, samples, share):
    x, places = noise(1, 1, samples).round(1), np.arange(samples)
    known = np.random.default_rng(0).random(samples) < share
    filled = np.interp(places, places[known], x[0, 0, known]) if known.any() else 0.0 * places
    check(backend, lambda b, x: b.fill_gaps(x)[0] + 1, [[filled + 1]], np.where(known, x, np.nan))
    median = np.quantile(abs(x[..., known]), 0.5, method="lower") if known.any() else 0
    arrays = x, known[None, None].astype(float)
    check(backend, lambda b, x, m: b.masked_median(abs(x), m > 0) + 1, [[[median + 1]]], *arrays)


def polynomials(samples, dtype):
    return np.linalg.qr(np.vander(np.linspace(-1, 1, samples), 3))[0].T.astype(dtype)


@few
@given(samples=st.integers(4, 300))
def test_detrending_is_a_polynomial_fit(backend, samples):
    x, times = noise(1, 1, samples), np.linspace(-1, 1, samples)
    expected = x - np.polyval(np.polyfit(times, x[0, 0], 2), times)
    check(backend, lambda b, x: b.detrend(x, polynomials, samples), expected, x)


@few
@given(
    channels=st.integers(1, 40), rows=st.integers(1, 20), samples=lengths, size=st.integers(1, 12)
)
def test_products_across_channels(backend, channels, rows, samples, size):
    x, other, weights = noise(2, channels, samples), noise(2, rows, samples), noise(2, 1, samples)
    found = through(backend, lambda b, *arrays: b.weighted_products(*arrays), x, other, weights)
    assert_close(found, np.einsum("fct,frt,fit->fcr", x, other, weights), 1e-11)
    for matrices in (noise(1, rows, channels), noise(2, rows, channels)):
        assert_close(through(backend, lambda b, *a: b.mix(*a), matrices, x), matrices @ x, 1e-11)
    blocks = np.split(x.clip(-2, 2), range(size, samples, size), axis=-1)
    grams = np.stack([block @ block.mT for block in blocks], axis=1)[:, None]
    diagonals = np.linalg.diagonal(grams)
    expected = [diagonals.sum(-1), (grams**2).sum((-2, -1)), (diagonals**2).sum(-1)]
    assert_close(through(backend, lambda b, x: b.block_gram_norms(x, size, 2), x), expected, 1e-11)


@few
@given(samples=st.integers(30, 400), factor=st.integers(2, 21), sources=st.integers(1, 9))
def test_back_projection(backend, samples, factor, sources):
    length, x = windows.decimated_length(samples, factor), noise(2, 3, samples)
    maps, coefficients, envelope = (
        noise(2, 3, sources),
        noise(2, sources, length),
        np.ones((2, 3, length)),
    )
    x[0, 1, 9], envelope[1, 2, length // 2 :] = np.nan, 0
    weights = spline_weights(samples + 2 * factor, factor)[factor : factor + samples].T

    def curve(values):
        return np.pad(values, ((0, 0), (0, 0), (1, 1)), "reflect") @ weights

    def project(backend, x, maps, coefficients, envelope):
        projection = Projection(maps, coefficients, factor, envelope)
        return backend.back_project(projection, x, 7, samples - 3, None)

    expected = (maps @ curve(coefficients) * curve(envelope) * np.isfinite(x))[..., 7:-3]
    assert_close(through(backend, project, x, maps, coefficients, envelope), expected, 1e-11)


@few
@given(samples=st.integers(1, 1100), signals=st.integers(1, 8), width=st.integers(1, 40))
def test_a_network_matches_pytorchs_layers(backend, samples, signals, width):
    torch = pytest.importorskip("torch")
    first, down, up = noise(5, 3, width), noise(4, width, 7), noise(2, 7, 2 * width)
    layers = (
        Layer("first", INPUT, weights=first, bias=noise(width), padding=2, relu=True),
        Layer("down", "first", weights=down, bias=noise(7), stride=2, padding=1),
        Layer("smooth", "down", "smooth", deviation=1.5),
        Layer("up", "smooth", "conv", up, np.zeros(2 * width), 1, 1, 2, 1, "first", relu=True),
    )
    network, x = Network(("a", "b", "c"), layers, ("out",) * width), noise(3, 1, signals, samples)

    def convolved(values, layer, after):
        padded = torch.nn.functional.pad(values, (layer.padding, after))
        weights, bias = torch.tensor(layer.weights).permute(2, 1, 0), torch.tensor(layer.bias)
        return torch.nn.functional.conv1d(padded, weights, bias, layer.stride)

    skip = convolved(torch.tensor(x[:, 0]).transpose(0, 1), layers[0], 2).relu()
    coarse = convolved(skip, layers[1], 2).numpy()
    smooth = scipy.ndimage.correlate1d(coarse, windows.gaussian_taps(1.5), mode="constant")
    kernel = torch.tensor(
        up[::-1].reshape(2, 7, 2, width).transpose(1, 3, 0, 2).reshape(7, width, 4)
    )
    finer = torch.nn.functional.conv_transpose1d(torch.tensor(smooth), kernel, stride=2, padding=1)
    expected = (finer[..., :samples] + skip).relu().transpose(0, 1)[:, None].numpy()
    assert_close(
        through(backend, lambda b, x: b.run_network(network, x), x) + 1, expected + 1, 1e-11
    )


@pytest.mark.parametrize(
    ("stage", "cause"),
    [
        (lambda b, x: x if x > 0 else -x, "branch"),
        (lambda b, x: x + x[..., 1:], "lengths"),
        (lambda b, x: b.xp.sum(x, axis=1, keepdims=True), "last axis"),
        (lambda b, x: x**3, "powers"),
    ],
)
def test_what_a_stage_may_not_do_is_refused(stage, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        through("numba", rowwise(stage), noise(1, 2, 9))
