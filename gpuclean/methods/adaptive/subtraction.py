"""Turns estimated eye activity into the B-spline coefficients of what is subtracted."""

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.backends.rowwise import rowwise
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.transforms.bands import Grid

#: Seconds. A shorter lone signal shows no baseline, so it keeps its mean.
_SHORTEST_WITH_BASELINE = 5.0
#: Eyes that are active for this share of the time show no level at rest. The signal then keeps
#: some of its mean, and all of it at 1.5 times this share.
_ACTIVE_SHARE = 0.35
_SHORTEST_WITHOUT_REST = 20.0  # Seconds. A shorter frame cannot show that.
_SPLINE_PREFILTER = (-1 / 6, 8 / 6, -1 / 6)  # Makes up for the droop of the B-spline.


def _coefficients(backend: Backend, activity: Array, grid: Grid) -> Array:
    if grid.seconds >= _SHORTEST_WITHOUT_REST:
        mean = backend.xp.mean(activity, axis=-1, keepdims=True)
        power = backend.xp.mean(activity**2, axis=-1, keepdims=True)
        size = backend.xp.mean(abs(activity), axis=-1, keepdims=True)
        active_share = size**2 / (power + TINY)  # For pulses of one height, this is their duty.
        activity = activity - mean * (2 * active_share / _ACTIVE_SHARE - 2).clip(0, 1)
    return activity if grid.factor == 1 else backend.correlate(activity, _SPLINE_PREFILTER)


@rowwise
def lone_coefficients(backend: Backend, gated: Array, grid: Grid) -> Array:
    """Return the coefficients for signals that are cleaned alone."""
    if grid.seconds < _SHORTEST_WITH_BASELINE:
        gated = gated - backend.xp.mean(gated, axis=-1, keepdims=True)
    return _coefficients(backend, gated, grid)


@rowwise
def source_coefficients(
    backend: Backend, ungated: Array, gated: Array, shares: Array, unit: Array, grid: Grid
) -> Array:
    """Return the coefficients for sources, times their `unit`. See `Sources.shares`."""
    activity = ungated * shares[..., :1] + gated * shares[..., 1:]
    return _coefficients(backend, activity, grid) * unit
