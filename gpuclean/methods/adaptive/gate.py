"""Decides how far each source is the eyes', by a small network over its map and its waveform."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive.estimator import TINY, share
from gpuclean.methods.adaptive.evidence import Matches
from gpuclean.methods.adaptive.filters import Montage, diagonal, raised, regress, residual, total
from gpuclean.methods.adaptive.network import Layer, unpack
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.montage import eyes

CLUES, HIDDEN = 26, 48
SHAPES = ((CLUES, HIDDEN), (2 * HIDDEN, HIDDEN), (HIDDEN, 3))


class Candidates(NamedTuple):
    """``(batch, channels, sources)`` maps, as found and as modelled, and what speaks for them."""

    maps: Array
    modelled: Array
    clues: Array  # (batch, sources, CLUES)


class Sources(NamedTuple):
    """Eye sources, for channels in one common unit.

    Attributes
    ----------
    filters, maps : array, shape (batch, channels, sources)
    shares : array, shape (batch, sources, 2)
        What is taken of the sure and of the wary estimate. Both are 0 for a brain source.
    """

    filters: Array
    maps: Array
    shares: Array


def _fitted(backend: Backend, maps: Array, basis: Array, weights: Array) -> Array:
    """Return the nearest maps in the span of ``(fields, channels)``."""
    weighted = basis * weights.mT
    normal = weighted @ basis.mT
    inverse = backend.inverse(raised(normal, 1e-3 * diagonal(normal) + 1e-4))
    return basis.mT @ (inverse @ (weighted @ maps))


def examine(
    backend: Backend, montage: Montage, matches: Matches, geometry: Array, seconds: float
) -> Candidates:
    """Return the maps in the common unit, and the clues. Frames are `seconds` long."""
    xp, trust = backend.xp, montage.trust
    relative = regress(backend, montage, matches)
    # A channel that drops out gets its map from the times when it is there.
    coverage = ((matches.seen + 1e-6) / (diagonal(matches.own).mT + 1e-6)).clip(0.1)
    maps, count = relative / coverage * montage.sizes, total(trust) + 1e-3
    placed, near, high, eog = (geometry[row, :, None] for row in range(eyes.PLACED, eyes.EOG + 1))
    weights = placed * trust
    known = total(weights)

    def ratio(above: Array, below: Array, floor: float = 1e-3) -> Array:
        return 0.3 * xp.log(((above + TINY) / (below + TINY)).clip(0, 1e6) + floor)

    unit = maps / xp.sqrt(total(maps * maps * trust) + TINY)
    modelled = _fitted(backend, unit, geometry[: eyes.PLACED], weights)
    flat = _fitted(backend, unit, geometry[eyes.REFERENCE : eyes.PLACED], weights)
    misfit = total((unit - modelled) ** 2 * weights) + 1e-6
    power, varied = unit * unit * trust, (unit - total(unit * trust) / count) ** 2 * trust
    spread = total(varied) + 1e-6
    far = weights * (1 - near) ** 4
    rear = total(unit * far) / (total(far) + 1e-3)
    forward = (unit - rear) ** 2 * weights

    noise = raised(residual(montage, matches, relative)[1], 1e-3 * diagonal(montage.slow) + 1e-4)
    own, moments = diagonal(matches.own).mT, montage.moments
    strength = relative**2 * trust * own / moments / diagonal(noise).clip(1e-4)
    heard = unit * trust * montage.sizes
    usual = total(diagonal(noise) * trust * montage.sizes**2) / count
    steep = total(heard * (montage.fast @ heard))
    wary, fourth, left, whole, rest = (matches.shape[:, None, :, n] for n in range(5))
    clues = [
        ratio(own, left),
        ratio(whole, rest),
        ratio(wary.clip(0), own, 0.01),
        (wary / (own + 1e-6)).clip(0, 1),
        ratio(fourth / (own + 1e-6), (own + 1e-6) / moments, 1.0),
        ratio(whole, own + 1e-6),
        ratio(xp.max(strength, axis=1, keepdims=True), 1),
        ratio(total(strength), count),
        ratio(total(heard * (noise @ heard)), usual),
        ratio(steep, total(diagonal(montage.fast) * trust * montage.sizes**2) / count),
        xp.max(power, axis=1, keepdims=True),
        ratio(spread, 1),
        ratio(total(varied**2) * count, spread**2, 1.0),
        ratio(total(xp.sqrt(varied * trust + 1e-8)) ** 2, spread * count, 0.01) * 3,
        ratio(misfit, total((unit - flat) ** 2 * weights) + 1e-6),
        ratio(misfit, total(power * placed) + 1e-6),
        total(power * near),
        total(forward * near) / (total(forward) + 1e-3),
        total(power * high),
        total(power * eog),
        xp.max(near * trust, axis=1, keepdims=True),
        ratio(count, 8),
        ratio(known + 0.5, 8),
        known / count,
        ratio(moments, 200),
        ratio(moments * 0 + min(seconds, 30.0), 10),
    ]
    stacked = xp.stack([xp.broadcast_to(clue, own.shape)[:, 0] for clue in clues], axis=-1)
    modelled = modelled * xp.sqrt(total(maps * maps * trust) + TINY)
    return Candidates(maps, xp.where(placed > 0, modelled, maps), stacked)


def decide(layers: Sequence[Layer], clues: Array) -> Array:
    """Return ``(batch, sources, 3)`` odds: of eyes, of the sure estimate, of the modelled map."""
    xp, hidden = namespace(clues), layers[0](clues).clip(0)
    others = xp.broadcast_to(xp.max(hidden, axis=1, keepdims=True), hidden.shape)
    return layers[2](layers[1](xp.concat([hidden, others], axis=-1)).clip(0))


@fusable
def choose_sources(
    backend: Backend,
    montage: Montage,
    matches: Matches,
    filters: Array,
    geometry: Array,
    seconds: float,
    weights: Weights,
    bias: float,
) -> Sources:
    """Return the sources. `bias` is added to the odds of removal."""
    maps, modelled, clues = examine(backend, montage, matches, geometry, seconds)
    odds = decide(unpack(weights.like(clues), SHAPES), clues)
    ocular, sure = share(odds[..., 0] + bias), share(odds[..., 1] + bias)
    maps = maps + share(odds[:, None, :, 2]) * (modelled - maps)
    shares = backend.xp.stack([ocular * sure, ocular * (1 - sure)], axis=-1)
    return Sources(filters / montage.sizes, maps, shares)
