"""One signal's eye activity: the network sets gains on the rows of a sparse S-transform.

Signals are ``(signals, ticks)``, in any unit that keeps their squares finite. `live` is 1 at the
ticks that hold EEG, and 0 at the rest.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace, table
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive import network
from gpuclean.methods.adaptive.network import DEPTH, STEP, gaussian_band, padded
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.transforms.sparse import ROWS, Grid, running_sums

#: Ticks over which the background's power is averaged, before its logarithm is.
LEVEL_SPAN = 16
#: The baseline's Gaussian in blocks, and the quiet weight that its prior of zero is worth.
BASELINE, BASELINE_PRIOR = 3.0, 0.03
TINY = 1e-30


class Rows(NamedTuple):
    """``(signals, ticks, rows)`` `values`, which add up to a signal over its `unit`."""

    values: Array
    unit: Array


class Activity(NamedTuple):
    """What the network found. Each part is ``(signals, ticks)``.

    Attributes
    ----------
    sure
        The eye activity, given that the signal comes from the eyes.
    odds
        The log odds, by waveform alone, that `sure` is not brain activity.
    """

    sure: Array
    odds: Array


def trend_basis(grid: Grid, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return orthonormal ``(polynomials, ticks)``: one for each 15 s, and a constant."""
    degree = min(int((grid.seconds + 10) / 15), 16)
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, grid.ticks), degree)
    return np.asarray(np.linalg.qr(basis)[0].T, dtype, order="C")


def squash(values: Array) -> Array:
    """Return nearly the logistic function, by arithmetic that vectorises."""
    odd = values.clip(-30, 30) / 2
    odd = odd + odd * odd * odd / 6
    return 0.5 + 0.5 * odd / namespace(values).sqrt(1 + odd * odd)


def share(odds: Array) -> Array:
    """Return `squash`, widened to reach exactly 0 and 1."""
    return (1.1 * squash(odds) - 0.05).clip(0, 1)


def block_means(values: Array, size: int) -> Array:
    """Return means over `size` positions of ``(signals, positions, width)``, padded with zeros."""
    whole = padded(values, 0, -values.shape[1] % size)
    return namespace(values).mean(whole.reshape(len(values), -1, size, values.shape[2]), axis=2)


def _stretch(values: Array, factor: int, count: int) -> Array:
    """Interpolate ``(signals, positions, width)`` linearly, to `count` finer positions."""
    xp = namespace(values)
    held = xp.concat([values[:, :1], values, values[:, -1:]], axis=1)[:, :, None]
    along = (xp.arange(factor, dtype=values.dtype, device=values.device)[:, None] + 0.5) / factor
    lines = held[:, :-1] + along * (held[:, 1:] - held[:, :-1])
    return lines.reshape(len(values), -1, values.shape[2])[:, factor // 2 : factor // 2 + count]


def transform(backend: Backend, signals: Array, live: Array, grid: Grid) -> Rows:
    """Return the detrended rows in units of the background, with the larger peaks upward."""
    xp, basis = backend.xp, table(trend_basis, grid, like=signals)
    sums = backend.filter_bank(signals - signals @ basis.T @ basis, running_sums, grid.sfreq)
    rows = xp.stack([sums[0], *(sums[k] - sums[k - 1] for k in range(1, len(ROWS)))], axis=-1)
    power = 0.25 * rows[..., 2] ** 2 + rows[..., 3] ** 2 + rows[..., 4] ** 2
    spans = block_means(xp.stack([power * live, live], axis=-1), LEVEL_SPAN)
    power, weights = spans[..., 0] / (spans[..., 1] + 1e-3), spans[..., 1]
    # A geometric mean hardly notices the blinks, and needs no sorting.
    logs = xp.log(power + 1e-4 * xp.mean(power, axis=1, keepdims=True) + TINY)
    total = xp.sum(weights, axis=1, keepdims=True) + 1e-9
    level = xp.exp(0.5 * xp.sum(weights * logs, axis=1, keepdims=True) / total)
    peaks = (sums[3] - sums[0]) / level * live
    unit = xp.where(xp.sum(peaks * peaks * peaks, axis=1, keepdims=True) < 0, -level, level)
    return Rows(rows / unit[..., None], unit)


def features(rows: Rows, live: Array) -> Array:
    """Return the network's input: the rows and two sums of them, compressed, and `live`."""
    xp, values = namespace(live), rows.values
    middle = values[..., 1:2] + values[..., 2:3] + values[..., 3:4]
    halves = xp.concat([values, middle, middle + values[..., :1] + values[..., 4:]], axis=-1) / 2
    mask = live[..., None]
    return xp.concat([halves / xp.sqrt(1 + abs(halves)) * mask, mask], axis=-1)


def compose(rows: Rows, live: Array, outputs: Array) -> Activity:
    """Weigh the rows by the network's outputs: five gains, an offset, quietness and the odds."""
    xp, count = namespace(live), len(ROWS)
    gains, quiet = squash(outputs[..., :count]), squash(outputs[..., count + 1 : count + 2])
    # The first row holds the baseline too. That is judged from the quiet times, and stays.
    seen = block_means(xp.stack([xp.sum(rows.values, axis=-1) * live, live], axis=-1), STEP)
    sums = block_means(seen * quiet, 2**DEPTH)
    sums = table(gaussian_band, int(sums.shape[1]), BASELINE, like=sums) @ sums
    baseline = _stretch(sums[..., :1] / (sums[..., 1:] + BASELINE_PRIOR), 2**DEPTH, seen.shape[1])
    offset = gains[..., :1] * (2 * outputs[..., count : count + 1] - baseline)
    fine = _stretch(xp.concat([gains, offset, outputs[..., -1:]], axis=-1), STEP, live.shape[1])
    taken = xp.sum(fine[..., :count] * rows.values, axis=-1) + fine[..., count]
    return Activity(taken * rows.unit, fine[..., -1])


@fusable
def eye_activity(
    backend: Backend, signals: Array, live: Array | None, grid: Grid, weights: Weights, bias: float
) -> Array:
    """Return ``(2, signals, ticks)``: the sure estimate, and the part that is ocular by its shape.

    `live` is bool, or None for all ticks. `bias` is added to the odds.
    """
    xp = backend.xp
    live = xp.ones_like(signals) if live is None else xp.astype(live, signals.dtype)
    rows = transform(backend, signals, live, grid)
    layers = network.unpack(weights.like(signals), network.SHAPES)
    sure, odds = compose(rows, live, network.run(layers, features(rows, live)))
    return xp.stack([sure, sure * share(odds + bias)])
