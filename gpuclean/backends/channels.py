"""Operations on ``(frames, channels, samples)`` that no `rowwise` stage can express."""

import math
from typing import NamedTuple

from gpuclean.backends import network
from gpuclean.backends.containers import Array
from gpuclean.backends.rows import RowOperations


class Projection(NamedTuple):
    """Decimated sources and how they reach the channels, for `ChannelOperations.back_project`.

    Attributes
    ----------
    maps : array, shape (frames or 1, channels, sources)
    coefficients : array, shape (frames, sources, decimated samples)
        Of each source's B-spline.
    factor : int
        The decimation factor.
    envelope : array, shape (frames, channels, decimated samples), or None for ones
        The B-spline coefficients of a gain on each channel.
    finite : bool
        Whether every sample of the signals is known to be finite.
    """

    maps: Array
    coefficients: Array
    factor: int
    envelope: Array | None = None
    finite: bool = False


class ChannelOperations(RowOperations):
    """The fallback, and the reference for kernels."""

    def decimate_finite(self, signals: Array, factor: int, least_weight: float) -> Array:
        """Decimate the finite samples. Under this share of the weight, the result is not finite."""
        xp = self.xp
        finite = self.xp.isfinite(signals)
        if not self.possibly(~finite):
            return self.decimate(signals, factor)
        sums = self.decimate(xp.where(finite, signals, 0), factor)
        weight = self.decimate(xp.astype(finite, signals.dtype), factor)
        return xp.where(weight < least_weight, math.nan, sums / weight.clip(least_weight))

    def mix(self, matrices: Array, signals: Array) -> Array:
        """Return ``matrices @ signals``, with a ``(rows, channels)`` for each frame or for all."""
        return matrices @ signals

    def weighted_products(self, left: Array, right: Array, weights: Array) -> Array:
        """Return ``(frames, left rows, right rows)``, by ``(frames, 1, samples)`` weights."""
        if left.shape[1] < right.shape[1]:
            return (left * weights) @ right.mT
        return left @ (right * weights).mT

    def block_gram_norms(self, signals: Array, size: int, limit: float) -> Array:
        """Return ``(3, frames, 1, blocks)``: norms of the channels' Gram matrix in each block.

        They are its trace, its squared Frobenius norm, and the sum of its squared diagonal.
        Blocks have `size` samples, which are first clipped to `limit`.
        """
        xp = self.xp
        frames, channels, samples = signals.shape
        whole = xp.concat([signals, self._zeros(signals, -samples % size)], axis=-1)
        blocks = whole.clip(-limit, limit).reshape(frames, channels, -1, size)
        blocks = xp.permute_dims(blocks, (0, 2, 1, 3))
        # The Gram matrix of the samples is smaller than that of the channels, with the same norm.
        grams = blocks.mT @ blocks
        diagonal = xp.sum(blocks * blocks, axis=-1)
        terms = diagonal, (grams * grams).reshape(frames, -1, size * size), diagonal * diagonal
        return xp.stack([xp.sum(term, axis=-1) for term in terms])[:, :, None]

    def run_network(self, layers: network.Network, inputs: Array) -> Array:
        """Return ``(outputs, frames, rows, positions)`` of ``(inputs, frames, rows, samples)``."""
        xp = self.xp
        lead = inputs.shape[1:3]
        values = xp.permute_dims(inputs, (1, 2, 3, 0)).reshape(-1, inputs.shape[3], len(inputs))
        outputs = xp.permute_dims(network.run(layers, values), (2, 0, 1))
        return outputs.reshape(len(outputs), *lead, -1)

    def back_project(
        self, projection: Projection, signals: Array, first: int, last: int, out: Array | None
    ) -> Array:
        """Return samples ``first:last`` of the sources on every channel, at the rate of `signals`.

        They are zero where `signals` are not finite. Given `out`, which is
        ``(frames * channels, last - first)``, this stores the signals less those samples there.
        """
        maps, coefficients, factor, envelope, finite = projection
        part = (..., slice(first, last))
        samples = signals.shape[-1]
        curves = self.spline_curve(coefficients, factor, samples)[part]
        mixed = maps * curves if curves.shape[1] == 1 else maps @ curves
        if envelope is not None:
            mixed = mixed * self.spline_curve(envelope, factor, samples)[part]
        if not finite:
            mixed = mixed * self.xp.isfinite(signals[part])
        if out is None:
            return mixed
        out[...] = (signals[part] - mixed).reshape(out.shape)
        return out
