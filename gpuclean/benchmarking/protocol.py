"""What a protocol gives the runner."""

import typing
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from gpuclean.benchmarking.denoisers import Cleaning, Signals
from gpuclean.montage.channels import Channel

Row = dict[str, Any]


class Case(typing.Protocol):
    """Signals that each method gets. A cleaning's first call is on `given`, and is timed."""

    given: Signals
    sfreq: float
    names: Sequence[str] | None
    channels: Sequence[Channel] | None

    def labels(self) -> list[Row]:
        """Return each row's ``case``, and its ``group``, whose rows are not independent."""

    def score(self, cleaning: Cleaning) -> list[Row]:
        """Return each row's figures."""


class Options(NamedTuple):
    """The arguments of `gpuclean.benchmark` that a protocol may use."""

    data: Sequence[Path]
    seed: int
    cases: Sequence[int] | None
    seconds: float | None
    sfreq: float | None


@dataclass
class Protocol:
    """Cases that are made one at a time. The notes and the digests may grow meanwhile.

    Attributes
    ----------
    count : int
        The most cases that there will be.
    advantage : str
        What the default method's training had to do with these data.
    """

    count: int
    advantage: str
    cases: Iterable[Case] = ()
    notes: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)


def digests_of(files: Mapping[str, Path]) -> dict[str, str]:
    """Return the XXH3-128 digest of each file."""
    digests = {}
    for name, path in files.items():
        digest = xxhash.xxh3_128()
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
        digests[name] = digest.hexdigest()
    return digests


def chosen(numbers: Sequence[int] | None, count: int, noun: str) -> list[int]:
    """Return the indices of the cases with these numbers, which count from 1, or of them all."""
    if numbers and max(numbers) > count:
        raise ValueError(f"cases has {max(numbers)}, but there are only {count} {noun}")
    return [number - 1 for number in numbers] if numbers else list(range(count))
