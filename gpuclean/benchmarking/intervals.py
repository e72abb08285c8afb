"""Means with bootstrap intervals, alone and paired with a baseline."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_RESAMPLES = 2000
_COVERAGE = 0.95


class Interval(NamedTuple):
    """A mean over so many independent `groups`. One group alone gives NaN as its ends."""

    mean: float
    low: float
    high: float
    groups: int


def group_means(values: Iterable[tuple[str, float]]) -> list[float]:
    """Return the mean of each group's values, given pairs of a group and a value."""
    groups: dict[str, list[float]] = {}
    for group, value in values:
        groups.setdefault(group, []).append(value)
    return [sum(own) / len(own) for own in groups.values()]


def bootstrap(means: Sequence[float], seed: int) -> Interval | None:
    """Return the mean, and the percentiles of that mean over resampled groups."""
    count = len(means)
    if count < 2:
        return Interval(means[0], np.nan, np.nan, 1) if count else None
    values = np.array(means)
    resampled = values[np.random.default_rng(seed).integers(count, size=(_RESAMPLES, count))]
    low, high = np.quantile(resampled.mean(axis=1), [(1 - _COVERAGE) / 2, (1 + _COVERAGE) / 2])
    return Interval(float(values.mean()), float(low), float(high), count)


def values_of(
    rows: Sequence[Mapping[str, Any]], figure: str, baseline: Sequence[Mapping[str, Any]] | None
) -> list[float]:
    """Return each group's mean figure, or its mean difference from a baseline on shared cases."""
    scored = [row for row in rows if figure in row]
    if baseline is None:
        return group_means((row["group"], row[figure]) for row in scored)
    other = {row["case"]: row[figure] for row in baseline if figure in row}
    shared = (row for row in scored if row["case"] in other)
    return group_means((row["group"], row[figure] - other[row["case"]]) for row in shared)
