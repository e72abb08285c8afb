"""Electrode positions that do not come from 10-20 names: standard caps, and measured ones."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from gpuclean.montage.channels import Channel
from gpuclean.montage.scalp import Position, direction, locate
from gpuclean.support.silence import silenced

# The point between the ears lies about a tenth of a radius behind the head's centre.
_CENTRE = 0.1
_FURTHEST_FROM_LABEL = math.cos(math.radians(35))
_MOST_ASTRAY = 0.25  # As a share of the channels that have both kinds of position.

_BIOSEMI_64 = """
Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 Iz Oz
POz Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8 CP6 CP4 CP2 P2
P4 P6 P8 P10 PO8 PO4 O2
""".split()


def _banks(letters: str) -> list[str]:
    return [f"{letter}{number}" for letter in letters for number in range(1, 33)]


def _net(count: int) -> list[str]:
    return [f"E{number}" for number in range(1, count + 1)]


#: Each cap's labels, and MNE's name for it. Shorter runs of numbers could be any amplifier's.
_CAPS = {
    frozenset(_banks("ABCD")): "biosemi128",
    frozenset(_banks("ABCDE")): "biosemi160",
    frozenset(_banks("ABCDEFGH")): "biosemi256",
    frozenset(_net(128)): "GSN-HydroCel-129",
    frozenset(_net(129)): "GSN-HydroCel-129",
    frozenset(_net(256)): "GSN-HydroCel-257",
    frozenset(_net(257)): "GSN-HydroCel-257",
}


def from_head_frame(point: Sequence[float]) -> Position | None:
    """Return the position of a point measured from between the ears, in any unit, or None."""
    x, y, z = map(float, point)
    radius = math.hypot(x, y, z)
    return direction((x, y - _CENTRE * radius, z)) if 0 < radius < math.inf else None


@functools.cache
def _mne_layout(name: str) -> dict[str, Position | None]:
    import mne

    montage = mne.channels.make_standard_montage(name)
    with silenced("mne"):
        to_head = mne.channels.compute_native_head_t(montage)
    places = montage.get_positions()["ch_pos"]
    labels = [f"E{len(places)}" if label == "Cz" else label for label in places]
    points = mne.transforms.apply_trans(to_head, list(places.values()))
    return dict(zip(labels, map(from_head_frame, points), strict=True))


def standard_layout(labels: Sequence[str]) -> Mapping[str, Position | None]:
    """Return the positions of a whole BioSemi or EGI cap, or none if the labels leave doubt."""
    present = frozenset(labels)
    if present == frozenset(_banks("AB")):
        return dict(zip(_banks("AB"), map(locate, _BIOSEMI_64), strict=True))
    return _mne_layout(_CAPS[present]) if present in _CAPS else {}


def _is_numbered(channel: Channel) -> bool:
    return (
        bool(re.fullmatch(r"[A-H]\d+", channel.name)) and locate(channel.name) != channel.position
    )


def with_positions(
    channels: Sequence[Channel], measured: Sequence[Position | None]
) -> list[Channel]:
    """Return the channels at their measured positions, unless those contradict the labels."""
    pairs = [
        (channel, place if channel.kind == "eeg" and channel.minus is None else None)
        for channel, place in zip(channels, measured, strict=True)
    ]
    # A maker's own numbering says less than a measurement, so only 10-20 names can contradict one.
    cosines = {
        index: math.fsum(map(float.__mul__, channel.position, place))
        for index, (channel, place) in enumerate(pairs)
        if place and channel.position and not _is_numbered(channel)
    }
    astray = {index for index, cosine in cosines.items() if cosine < _FURTHEST_FROM_LABEL}
    if len(astray) > _MOST_ASTRAY * len(cosines):
        return [replace(c, misplaced=index in astray) for index, c in enumerate(channels)]
    return [
        replace(channel, misplaced=True)
        if index in astray
        else replace(channel, position=place or channel.position)
        for index, (channel, place) in enumerate(pairs)
    ]
