"""Interpolates channels from the others by kriging, fitted to the recording at hand."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, precision, to_like
from gpuclean.backends.rowwise import rowwise
from gpuclean.dsp.filters import has_gaps
from gpuclean.montage.channels import Channel

# The kernel is exp(-(distance / reach) ** power). The nugget is each electrode's own noise.
_POWERS = 1.0, 1.5, 2.0
_REACHES = 0.7, 1.5, 3.0
_NUGGETS = 0.003, 0.02, 0.1
_MIRROR_TRUST = 0.55
_MIRROR_RIDGE = 0.3
_SAME_PLACE = 0.12


def _electrodes(channels: Sequence[Channel]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the distances between the electrodes, and ``(channels, electrodes)`` of signs."""
    ends = [
        (n, sign, end)
        for n, c in enumerate(channels)
        for sign, end in ((1, c.position), (-1, c.minus))
        if end
    ]
    places = {end: n for n, end in enumerate(dict.fromkeys(end for *_, end in ends))}
    signs = np.zeros((len(channels), len(places)))
    points = np.array(list(places))
    for row, sign, end in ends:
        signs[row, places[end]] += sign
    return np.linalg.norm(points[:, None] - points, axis=-1), signs


def _mirrors(channels: Sequence[Channel], donors: Sequence[Channel]) -> NDArray[np.intp]:
    """Return the donor at each channel's place on the other side of the head, or -1."""
    own = np.array([[c.position, c.minus or (0, 0, 0)] for c in channels])
    others = np.array([[c.position, c.minus or (0, 0, 0)] for c in donors])
    apart = np.linalg.norm((own[:, None] * [-1, 1, 1] - others).reshape(len(own), -1, 6), axis=-1)
    return np.where(apart.min(axis=1) < _SAME_PLACE, apart.argmin(axis=1), -1)


def _mirrored_correction(
    twin: int, mirrors: NDArray[np.intp], misses: NDArray[Any], covariance: NDArray[Any]
) -> NDArray[Any]:
    """Return, mirrored, the weights that mend what kriging misses of the donor `twin`."""
    paired = np.flatnonzero((mirrors >= 0) & (np.arange(len(mirrors)) != twin))
    ridge = _MIRROR_RIDGE * misses @ covariance @ misses + 1e-9 * np.trace(covariance) + 1e-300
    system = covariance[np.ix_(paired, paired)] + ridge * np.eye(len(paired))
    weights = np.linalg.solve(system, covariance[paired] @ misses)
    return np.bincount(mirrors[paired], _MIRROR_TRUST * weights, len(mirrors))


def exact_weights(donors: Sequence[Channel], target: Channel) -> NDArray[np.float64] | None:
    """Return ``(donors,)`` if the target is a sum of them, as a pair is of its two electrodes."""
    if target.minus is None:
        return None
    _, signs = _electrodes([*donors, target])
    weights = np.linalg.lstsq(signs[:-1].T, signs[-1])[0].round(12)
    return weights if np.allclose(weights @ signs[:-1], signs[-1]) else None


def kriging_weights(
    donors: Sequence[Channel], targets: Sequence[Channel], covariance: NDArray[Any]
) -> NDArray[np.float64]:
    """Return ``(targets, donors)``. All have positions, and any may be a bipolar pair.

    The kernel is the one by which the donors, whose `covariance` is given, best predict each other.
    A head is nearly symmetric, so what that kernel gets wrong on the other side is corrected too.
    """
    distances, signs = _electrodes([*donors, *targets])
    count = len(donors)
    variances = np.diag(covariance)
    best = (np.inf, np.zeros((len(targets), count)), np.eye(count))
    variances = variances + 1e-9 * variances.mean() + 1e-300
    own = signs @ signs.T + 0.05 * np.eye(len(signs))
    for power, reach in itertools.product(_POWERS, _REACHES):
        shared = signs @ np.exp(-((distances / reach) ** power)) @ signs.T
        for nugget in _NUGGETS:
            kernel = shared + nugget * own
            precision = np.linalg.inv(kernel[:count, :count])
            misses = precision / np.diag(precision)[:, None]
            error = np.sqrt(np.vecdot(misses @ covariance, misses).clip(0) / variances).mean()
            if error < best[0]:
                best = error, kernel[count:, :count] @ precision, misses
    _, weights, misses = best
    mirrors = _mirrors(donors, donors)
    for row, twin in zip(weights, _mirrors(targets, donors), strict=True):
        if twin >= 0:
            row += _mirrored_correction(twin, mirrors, misses[twin], covariance)
    for row, target in zip(weights, targets, strict=True):
        if (exact := exact_weights(donors, target)) is not None:
            row[:] = exact
    return weights


@rowwise
def _about(backend: Backend, signals: Array, levels: Array) -> tuple[Array, Array]:
    finite = backend.xp.isfinite(signals)
    return backend.xp.where(finite, signals - levels, 0.0), backend.xp.astype(finite, signals.dtype)


@rowwise
def _where_known(backend: Backend, made: Array, known: Array, offset: Array) -> Array:
    return backend.xp.where(known > 0.5, made + offset, math.nan)


def interpolate(
    backend: Backend, signals: Array, weights: NDArray[Any], levels: NDArray[Any]
) -> Array:
    """Return ``(items, targets, samples)`` from ``(items, channels, samples)``.

    A channel's `levels` are its usual value, which also stands in where it is not finite. The
    result lies about their median, and is NaN where half of its weight is missing.
    """

    def placed(values: NDArray[Any]) -> Array:
        return to_like(values[None].astype(precision(signals)), signals)

    offset = np.median(levels[weights.any(axis=0)], keepdims=True)[None]
    sizes = abs(weights)
    if backend.is_host:
        with np.errstate(invalid="ignore", over="ignore"):
            made = backend.mix(placed(weights), signals) + placed(
                offset - weights @ levels[:, None]
            )
        if not has_gaps(backend, made):
            return made
    centred, finite = _about(backend, signals, placed(levels[:, None]))
    known = backend.mix(placed(sizes / sizes.sum(axis=1, keepdims=True)), finite)
    return _where_known(backend, backend.mix(placed(weights), centred), known, placed(offset))
