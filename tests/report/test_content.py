import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from gpuclean.findings.scalp_map import ScalpMap
from gpuclean.plot import content


@pytest.mark.parametrize("channels", [12, 64, 256])
def test_scalp_field_is_scipys_thin_plate_spline(channels):
    rng = np.random.default_rng(channels)
    positions = rng.standard_normal((channels, 3))
    positions[:, 2] = abs(positions[:, 2])
    positions[1] = positions[0]  # As T3 and T7 do.
    positions /= np.linalg.norm(positions, axis=1, keepdims=True)
    weights, names = rng.uniform(-1, 1, channels), tuple(map(str, range(channels)))

    head = content.head(ScalpMap(weights, names, positions, 0.0, 10.0, None))

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 48)] * 2), axis=-1).reshape(-1, 2)
    spline = RBFInterpolator(head.points, weights, smoothing=1e-3)
    np.testing.assert_allclose(head.field.ravel(), spline(grid), atol=1e-7)
