"""Finds the channels that a corpus wants among those that a recording has."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuclean.io.groups import Group
from gpuclean.montage.channels import Channel, bare
from gpuclean.montage.labels import interpret_all
from gpuclean.pipeline.repairs import MOST_BAD, Donors, Interpolation

_BESIDE = 0.35  # On the unit sphere, which is 20 degrees. A channel so near stands in well.


class Cap(NamedTuple):
    """The output's channels: each one's row in the stream, or None if it is interpolated."""

    names: list[str]
    rows: list[int | None]
    interpolation: Interpolation | None


def referential(channels: Sequence[Channel]) -> list[Channel]:
    """Return the channels as single electrodes, if all pairs among them share their second."""
    seconds = {channel.minus for channel in channels if channel.position and channel.kind == "eeg"}
    shared = len(seconds) == 1 and sum(bool(channel.minus) for channel in channels) > 1
    return [replace(channel, minus=None) for channel in channels] if shared else list(channels)


def matches(wanted: Sequence[str], group: Group, rows: Sequence[int]) -> list[int | None]:
    """Return the row whose label means the same as each wanted one, if any does."""
    # A digitised position differs from head to head, and the label's own does not.
    labels = referential(interpret_all(channel.name for channel in group.channels or ()))
    places = {
        (labels[r].position, labels[r].minus): r for r in reversed(rows) if labels[r].position
    }
    names = {bare(labels[row].name): row for row in reversed(rows)}
    return [
        places.get((c.position, c.minus)) if c.position else names.get(bare(c.name))
        for c in interpret_all(wanted)
    ]


def choose_cap(wanted: Sequence[str], group: Group, rows: Sequence[int], donors: Donors) -> Cap:
    """Return how to make the wanted channels from some rows, or raise ValueError with the cause."""
    found = matches(wanted, group, rows)
    absent = [c for c, row in zip(interpret_all(wanted), found, strict=True) if row is None]
    if not absent:
        return Cap(list(wanted), found, None)
    names = ", ".join(c.name for c in absent[:8]) + ", ..." * (len(absent) > 8)
    if cause := next(filter(None, map(donors.obstacle, absent)), ""):
        raise ValueError(f"it has no good {names}, which cannot be interpolated: {cause}")
    if np.sum([donors.distance(c) > _BESIDE for c in absent]) > MOST_BAD * len(wanted):
        raise ValueError(
            f"it lacks {len(absent)} of the {len(wanted)} channels ({names}), and interpolating "
            f"over {MOST_BAD:.0%} would be invention"
        )
    return Cap(list(wanted), found, donors.interpolation(absent))
