"""Decides how far each source is the eyes', by a small network over its map and its waveform."""

from collections.abc import Sequence
from typing import NamedTuple

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, namespace
from gpuclean.backends.fusing import fusable
from gpuclean.methods.adaptive.estimator import TINY, share
from gpuclean.methods.adaptive.evidence import SHAPE_TERMS, Matches
from gpuclean.methods.adaptive.filters import (
    Montage,
    diagonal,
    normal_matrix,
    raised,
    residual,
    total,
)
from gpuclean.methods.adaptive.network import Layer, unpack
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.montage import eyes

CLUES, HIDDEN = 27, 48
SHAPES = ((CLUES, HIDDEN), (2 * HIDDEN, HIDDEN), (HIDDEN, 3))
#: Noise in training makes the network hedge, and a source half removed serves nobody.
DECISIVE = 1.5
#: Added to the odds of eyes, which in real recordings look less tidy than in simulated ones.
LENIENT = 0.5
#: How firmly a source that stays is kept from taking a part of the others' maps.
EXCLUSION = 10.0


class Candidates(NamedTuple):
    """What may be the eyes, and what speaks for it.

    Attributes
    ----------
    cross : array, shape (batch, channels, sources)
        Times the inverse of `normal`, it gives the maps in the common unit.
    modelled : array, shape (batch, channels, sources)
        The same for the nearest maps that the model of the eyes allows.
    normal : array, shape (batch, sources, sources)
    clues : array, shape (batch, sources, CLUES)
    """

    cross: Array
    modelled: Array
    normal: Array
    clues: Array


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
    """Return the candidates. Frames are `seconds` long."""
    xp, trust = backend.xp, montage.trust
    normal = normal_matrix(montage, matches)
    inverse = backend.inverse(normal)
    # A channel that drops out gets its map from the times when it is there.
    coverage = ((matches.seen + 1e-6) / (diagonal(matches.own).mT + 1e-6)).clip(0.1)
    cross, relative = matches.cross / coverage * montage.sizes, matches.cross @ inverse
    maps, count = cross @ inverse, total(trust) + 1e-3
    placed, near, high, eog = (geometry[row, :, None] for row in range(eyes.PLACED, eyes.EOG + 1))
    weights = placed * trust
    known = total(weights)

    def ratio(above: Array, below: Array, floor: float = 1e-3) -> Array:
        return 0.3 * xp.log(((above + TINY) / (below + TINY)).clip(0, 1e6) + floor)

    sizes, nearest = (
        xp.sqrt(total(maps * maps * trust) + TINY),
        _fitted(backend, cross, geometry[: eyes.PLACED], weights),
    )
    unit, modelled = maps / sizes, nearest @ inverse / sizes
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
    left, wary, fourth, whole, rest, cube = (
        matches.shape[:, None, :, n] for n in range(SHAPE_TERMS)
    )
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
        abs(cube) / xp.sqrt((own + 1e-6) * (fourth + 1e-6)),  # Blinks all point one way.
    ]
    stacked = xp.stack([xp.broadcast_to(clue, own.shape)[:, 0] for clue in clues], axis=-1)
    return Candidates(cross, xp.where(placed > 0, nearest, cross), normal, stacked)


def decide(layers: Sequence[Layer], clues: Array) -> Array:
    """Return ``(batch, sources, 3)`` odds: of eyes, of the sure estimate, of the modelled map."""
    xp, hidden = namespace(clues), layers[0](clues).clip(0)
    others = xp.broadcast_to(xp.max(hidden, axis=1, keepdims=True), hidden.shape)
    return layers[2](layers[1](xp.concat([hidden, others], axis=-1)).clip(0))


def choices(backend: Backend, normal: Array, shares: Array) -> tuple[Array, Array]:
    """Turn the shares of `decide` into what is taken.

    Returns ``(batch, 2 * sources, sources)``, which makes maps of `Candidates.cross` beside
    `Candidates.modelled`, and `Sources.shares`.
    """
    xp, (ocular, sure, modelled) = backend.xp, (shares[..., n, None] for n in range(3))
    # Two filters often pass the same blink. If one stays, the other must take the whole of it.
    inverse = backend.inverse(raised(normal, EXCLUSION * diagonal(normal) * (1 - ocular) ** 2))
    blend = xp.concat([inverse * (1 - modelled.mT), inverse * modelled.mT], axis=1)
    return blend, xp.concat([ocular * sure, ocular * (1 - sure)], axis=-1)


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
    xp, found = backend.xp, examine(backend, montage, matches, geometry, seconds)
    odds = DECISIVE * decide(unpack(weights.like(found.clues), SHAPES), found.clues)
    odds = xp.concat(
        [odds[..., :1] + (bias + LENIENT), odds[..., 1:2] + bias, odds[..., 2:]], axis=-1
    )
    blend, shares = choices(backend, found.normal, share(odds))
    return Sources(filters / montage.sizes, xp.concat(found[:2], axis=-1) @ blend, shares)
