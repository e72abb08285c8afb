"""The default method's stages on the tuned CPU path. See `gpuclean.backends.fusing`."""

from gpuclean.methods.adaptive.on_numba.estimator import eye_activity
from gpuclean.methods.adaptive.on_numba.evidence import leading, sum_levels, weigh_moments
from gpuclean.methods.adaptive.on_numba.samples import screen, spread

__all__ = ["eye_activity", "leading", "screen", "spread", "sum_levels", "weigh_moments"]
