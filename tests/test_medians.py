import numpy as np
import pytest

from gpuclean.support.medians import median, nonzero_median


@pytest.mark.parametrize("count", [1, 2, 7, 8])
def test_medians_are_numpys(count):
    x = np.random.default_rng(count).random((3, count, 5))
    np.testing.assert_allclose(median(x, axis=1), np.median(x, axis=1, keepdims=True))
    padded = np.concatenate([x, np.zeros((3, count, 9))], axis=-1)
    np.testing.assert_array_equal(nonzero_median(padded), np.median(x, axis=-1, keepdims=True))
    assert not nonzero_median(padded * 0).any()
