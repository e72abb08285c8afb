"""Chooses the few independent components that may be the eyes. Only those go to the estimator."""

from collections.abc import Sequence

from gpuclean.backends.containers import Array, namespace
from gpuclean.methods.adaptive.covariances import Covariances
from gpuclean.methods.adaptive.estimator import TINY
from gpuclean.methods.adaptive.matrices import largest, total
from gpuclean.methods.adaptive.sources import MOST_SOURCES
from gpuclean.methods.adaptive.unmixing import Components
from gpuclean.montage import eyes
from gpuclean.montage.channels import Channel

#: The eyes' fields help on a cap with at least so many placed channels. Fewer sources then do.
_FEWEST_PLACED = 4
_SOURCES_WITH_FIELDS = 3
#: A cap counts as half blind to a field whose power on it is this small.
_LEAST_FIELD_POWER = 0.05
#: With no positions, two poles of like size are only weak evidence of a glance.
_UNPLACED_LATERALITY = 0.6


def has_positions(channels: Sequence[Channel]) -> bool:
    """Return whether enough channels are placed for the eyes' fields to say anything."""
    placed = sum(channel.position is not None and channel.kind != "eog" for channel in channels)
    return placed >= max(_FEWEST_PLACED, len(channels) / 2)


def _field(known: Covariances, geometry: Array, row: int) -> Array:
    """Return a row of the geometry on the reliable channels, against any reference."""
    return known.less_common_mode(geometry[row, :, None] * known.reliability, geometry)


def starting_fields(known: Covariances, geometry: Array) -> list[Array]:
    """Return the fields of a blink and of a glance, sharpened to pass less of the brain."""
    sharpened = geometry * abs(geometry)
    return [_field(known, sharpened, row) for row in (eyes.UP, eyes.RIGHT)]


def field_share(known: Covariances, maps: Array, geometry: Array, row: int) -> Array:
    """Return ``(fits, 1, maps)``: the share of each map's power that one field explains.

    The maps are in a unit that all channels share. The reference does not count.
    """
    field = _field(known, geometry, row)
    placed = geometry[eyes.PLACED, :, None] * known.reliability
    centred = known.less_common_mode(maps * placed, geometry)
    powers = total(centred**2) * (total(field**2) + _LEAST_FIELD_POWER)
    return total(centred * field) ** 2 / (powers + TINY)


def pole_balance(known: Covariances, maps: Array) -> Array:
    """Return ``(fits, 1, maps)``: the weaker pole over the stronger, against the average.

    It is near 1 for a glance, and near 0 for a blink or a focal spike.
    """
    weights = known.reliability
    centred = (maps - total(maps * weights) / (total(weights) + TINY)) * weights
    highest = largest(centred)
    lowest = largest(-centred)
    return 1 - 2 * abs(highest - lowest) / (highest + lowest + abs(highest - lowest) + TINY)


def laterality(known: Covariances, patterns: Array, geometry: Array, placed: bool) -> Array:
    """Return ``(fits, sources, 1)``: from 0 to 1, how far each pattern is that of a glance."""
    maps = patterns * known.relative_levels
    weights = known.reliability
    power = total(maps**2 * weights)
    # On a headband most of a blink is common to all channels, and the rest may lie to one side.
    differing = 1 - total(maps * weights) ** 2 / (power * total(weights) + TINY)
    if placed:
        likeness = field_share(known, maps, geometry, eyes.RIGHT)
    else:
        likeness = _UNPLACED_LATERALITY * pole_balance(known, maps) ** 2
    return (likeness * (3 * differing).clip(0, 1)).mT


def _promise(known: Covariances, components: Components, geometry: Array) -> Array:
    """Return ``(fits, 1, components)``. The eyes are strong, slow, uneven and in their place."""
    filters = components.filters
    maps = components.patterns * known.relative_levels
    power = total((maps * known.reliability) ** 2)
    fast_power = total(filters * (known.fast @ filters)).clip(0)
    slowness = total(filters * components.patterns).clip(0) / (fast_power + 1e-6)
    promise = power * (slowness * (components.contrast + 0.02)) ** 0.5
    for row in (eyes.UP, eyes.RIGHT):
        promise = promise / (1.05 - field_share(known, maps, geometry, row)) ** 3
    return promise


def choose(known: Covariances, components: Components, geometry: Array, placed: bool) -> Components:
    """Return the most promising components, the best first."""
    channels, available = map(int, components.filters.shape[1:])
    wanted = _SOURCES_WITH_FIELDS
    if not placed:
        wanted = min(MOST_SOURCES, max(wanted, channels // 3))

    xp = namespace(geometry)
    numbers = xp.arange(available, device=geometry.device)
    promise = _promise(known, components, geometry)
    is_earlier = numbers < numbers[:, None]
    is_ahead = (promise > promise.mT) | ((promise == promise.mT) & is_earlier)
    ranks = is_ahead.sum(axis=2, keepdims=True)
    selection = xp.astype(ranks == numbers[:wanted], promise.dtype)
    return Components._make(part @ selection for part in components)
