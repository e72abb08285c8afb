"""Tensors and GPU arrays: the same results, in the same kind of array."""

import numpy as np
import pytest

import gpuclean
from gpuclean.backends.cache import TableCache
from gpuclean.backends.containers import to_host
from tests.helpers import assert_close, need_gpu
from tests.pipeline.test_arrays import METHODS, NAMES


@pytest.fixture(
    params=[
        "cpu tensor",
        "cpu tensor with gradient",
        "cuda tensor",
        "cuda tensor with gradient",
        "cupy array",
    ]
)
def place(request):
    if request.param == "cupy array":
        return request.getfixturevalue("cupy").asarray
    torch = pytest.importorskip("torch")
    device = request.param.split()[0]
    if device == "cuda":
        need_gpu(not torch.cuda.is_available() and "PyTorch finds none")
        request.getfixturevalue("cupy")  # It holds the kernels to float64, as the tests expect.
    return lambda x: torch.tensor(x, device=device, requires_grad="gradient" in request.param)


@pytest.mark.parametrize("case", METHODS)
def test_cleaning(place, eeg, case):
    method, named = METHODS[case]
    options, data = {"method": method, "ch_names": NAMES if named else None}, place(eeg.data)
    parts, expected = (
        gpuclean.separate(data, 128.0, **options),
        gpuclean.separate(eeg.data, 128.0, **options),
    )
    for result in (parts.cleaned, parts.artifact):
        assert (type(result), result.device, result.dtype) == (type(data), data.device, data.dtype)
    assert_close(to_host(parts.cleaned), expected.cleaned, 1e-8)
    np.testing.assert_allclose(parts.events.onset, expected.events.onset)
    np.testing.assert_array_equal(to_host(data), eeg.data)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_transform(place, dtype):
    x = np.random.default_rng(0).standard_normal((3, 200)).astype(dtype)
    s = gpuclean.stockwell(data := place(x), analytic=True)
    assert (type(s.values), s.values.device) == (type(data), data.device)
    assert_close(to_host(s.values), gpuclean.stockwell(x, analytic=True).values, 1e-5)
    assert_close(to_host(gpuclean.istockwell(s)), x, 1e-5)


def test_the_cache_keeps_to_its_limit():
    cache, built = TableCache(limit=2000), []
    for key in (0, 1, 0, 2, 0, 1):
        cache.get(key, lambda key=key: built.append(key) or np.zeros(100))
    assert (built, cache.nbytes) == ([0, 1, 2, 1], 1600)
