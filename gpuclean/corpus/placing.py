"""Decides where a corpus's windows lie, and counts those that are lost."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.corpus.recordings import Integers, Recordings, Spans
from gpuclean.support.wording import listed


class Runs(NamedTuple):
    """Runs of windows a stride apart: each run's recording, first sample, count and kind."""

    owners: Integers
    starts: Integers
    counts: Integers
    kinds: Integers

    def per_kind(self, kinds: int) -> Integers:
        """Return how many windows each kind has."""
        return np.bincount(self.kinds, self.counts, kinds).astype(np.int64)


class Sizes(NamedTuple):
    """For each recording, the samples in a window and from one window to the next."""

    lengths: Integers
    strides: Integers

    def fitting(self, owners: Integers, samples: Integers) -> Integers:
        """Return how many windows fit in so many samples of each of these recordings."""
        return np.asarray(((samples - self.lengths[owners]) // self.strides[owners] + 1).clip(0))


def lies_within(
    recordings: Recordings, spans: Spans, owners: Integers, starts: Integers, lengths: Integers
) -> NDArray[np.bool_]:
    """Return which windows lie wholly in one of the spans. `lengths` are for each recording."""
    origins = np.append(0, recordings.samples.cumsum())
    before = np.searchsorted(
        origins[spans.owners] + spans.starts, origins[owners] + starts, "right"
    )
    owner = np.append(-1, spans.owners)[before]
    stop = np.append(0, spans.stops)[before]
    return np.asarray((owner == owners) & (starts >= 0) & (starts + lengths[owners] <= stop))


def all_along(spans: Spans, sizes: Sizes, kinds: Integers) -> Runs:
    """Return the windows that fill some spans. A recording whose kind is negative has none."""
    owners, starts, stops = (column[kinds[spans.owners] >= 0] for column in spans)
    return Runs(owners, starts, sizes.fitting(owners, stops - starts), kinds[owners])


def at_events(
    recordings: Recordings, names: Sequence[str], sizes: Sizes, shifts: Integers, fills: bool
) -> Runs:
    """Return a run of one for every window that the events ask for, whether it is usable or not.

    With `fills`, an event has as many windows as fit in it, and at least one.
    """
    kinds = {name: kind for kind, name in enumerate(names)}
    seen = Counter[str]()
    found = []
    for owner in range(len(recordings.files)):
        length = sizes.lengths[owner]
        epoch = recordings.samples[owner] // max(1, recordings.epochs[owner])
        # A window as long as the epoch is that epoch, wherever its event lies in it.
        is_epoch = recordings.epochs[owner] and 0 <= epoch - length <= 1 and not shifts[owner]
        for sample, samples, label in recordings.events(owner):
            seen[label] += 1
            if label in kinds:
                start = sample - sample % epoch if is_epoch else sample + shifts[owner]
                found.append((owner, start, samples, kinds[label]))
    if absent := [name for name in names if name not in seen]:
        known = listed(sorted(seen), 20) or "none"
        raise ValueError(f"no recording has the event {absent[0]!r}; those there are: {known}")
    owners, starts, samples, found_kinds = np.array(found, np.int64).T
    counts = sizes.fitting(owners, samples).clip(1) if fills else np.ones_like(owners)
    return one_by_one(Runs(owners, starts, counts, found_kinds), sizes)


def one_by_one(runs: Runs, sizes: Sizes) -> Runs:
    """Return the same windows as runs of one."""
    numbers = np.repeat(np.arange(len(runs.owners)), runs.counts)
    places = np.arange(len(numbers)) - (runs.counts.cumsum() - runs.counts)[numbers]
    owners = runs.owners[numbers]
    starts = runs.starts[numbers] + places * sizes.strides[owners]
    return Runs(owners, starts, np.ones_like(owners), runs.kinds[numbers])
