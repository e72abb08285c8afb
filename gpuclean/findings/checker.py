"""Gathers the measures of a result, and turns the signs in them into findings."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table, to_host
from gpuclean.findings import signs
from gpuclean.findings.amplitudes import Amplitudes
from gpuclean.findings.clusters import Setting
from gpuclean.findings.downsampling import Downsampler
from gpuclean.findings.finding import Finding
from gpuclean.findings.peaks import Floats, Peaks
from gpuclean.findings.piece import Piece
from gpuclean.findings.places import MANY_CHANNELS
from gpuclean.findings.review import review
from gpuclean.findings.statistics import Statistics, Window, measure_block
from gpuclean.io.groups import Group
from gpuclean.montage import eyes

#: Seconds. A shorter signal cannot hold a blink and the rest around it.
_SHORTEST = 0.5
_MOST_PEAKS = 400
_LONG = 300.0  # Seconds, in which the rate of blinks shows.
_SHOWN = 6.0  # Seconds.


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _largest(sizes: Floats) -> list[int]:
    return [n for n in np.argsort(-sizes, kind="stable") if sizes[n] >= sizes.max() / 2]


class Checker:
    """Takes the pieces of one group, in memory that does not grow with their length."""

    def __init__(self, group: Group, backend: Backend) -> None:
        self._group = group
        self._blocks = dict[int, Statistics]()
        self._counts = dict[int, int]()
        self._backend = selection.beside(backend)
        self._downsampler = Downsampler(group, self._backend)
        named = group.channels
        self._channels = tuple(named[row] for row in self._downsampler.picks) if named else ()
        self._geometry = table(eyes.geometry, self._channels, like=np.empty(0))
        self._amplitudes = Amplitudes(group)

    def add(self, piece: Piece) -> None:
        """Take a piece on the host, from any thread."""
        for block in self._downsampler.add(piece):
            self._take(*block)
        self._amplitudes.add(piece)

    def _take(self, first: int, before: Floats, removed: Floats) -> None:
        named = bool(self._channels)
        block = measure_block(self._backend, before, removed, first, self._downsampler.rate, named)
        self._counts[first] = len(block.peaks.sample)
        every = 1 + len(block.peaks.sample) * self._downsampler.blocks // _MOST_PEAKS
        self._blocks[first] = block._replace(
            peaks=block.peaks.some(np.arange(0, self._counts[first], every))
        )

    def _finding(self, sign: signs.Sign) -> Finding:
        stream = self._group.stream
        code, message, sizes, where = sign
        item, row = divmod(int(self._downsampler.rows[where.item, 0]), len(stream.indices))
        most = _largest(sizes)
        names = [self._channels[n].name for n in most] if self._channels else [f"row {row}"]
        total = stream.samples / stream.sfreq
        onset = round(max(0.0, min(where.sample / self._downsampler.rate, total - _SHOWN)), 2)
        text = message.replace("{}", _listed(names))
        return Finding(code, text, tuple(names), onset, min(_SHOWN, total), item)

    def _of_channels(self) -> Iterator[Finding]:
        group = self._group
        channels = [group.channels[row] for row in group.picks] if group.channels else []
        if names := [channel.name for channel in channels if channel.misplaced]:
            seen = (
                f"the positions of {_listed(names)} disagree with their labels, and were not used"
            )
            yield Finding("positions", f"{seen}. Check the montage and its axes", tuple(names))
        if names := list(itertools.compress(group.names, self._amplitudes.noisy())):
            seen = f"{_listed(names)} had too much noise to be used in finding the eyes"
            yield Finding("noisy-channel", f"{seen}. Mark such channels as bad", tuple(names))

    def peaks(self) -> tuple[Peaks, Setting]:
        """Return the peaks that were kept, and the recording's setting in which they were found."""
        blocks = [self._blocks[first] for first in sorted(self._blocks)]
        peaks = Peaks(*map(np.concatenate, zip(*(s.peaks for s in blocks), strict=True)))
        seconds = np.sum([s.valid for s in blocks], axis=0).max() / self._downsampler.rate
        seconds *= (len(peaks.sample) + 1) / (sum(self._counts.values()) + 1)
        whole = sum(s.whole for s in blocks) + 1e-30
        shares = sum(s.removed for s in blocks) / whole, sum(s.kept for s in blocks) / whole
        return peaks, Setting(self._geometry, float(seconds), *shares)

    def _signs(self) -> Iterator[Iterator[signs.Sign]]:
        """Yield the signs of each code, the most telling first."""
        blocks = [self._blocks[at] for at in sorted(self._blocks)]
        peaks, setting = self.peaks()
        verdicts = review(peaks, setting)
        stream = self._group.stream
        yield itertools.chain(
            signs.eyes_left(verdicts, self._geometry), signs.gaze_left(blocks, self._geometry)
        )
        ocular = np.concatenate(
            [np.zeros(0), *(c.peaks.height for c, v in verdicts if v.ocular > 0)]
        )
        awake = np.square(ocular).sum() > 0.3 * np.square(peaks.height).sum()
        shares = self._amplitudes.fast_shares()
        shown = shares[np.isin(self._group.picks, self._downsampler.picks)]
        changes = [
            signs.background_removed(blocks, self._geometry, bool(awake)),
            signs.fast_activity_removed(blocks, shares, shown if self._channels else np.ones(1)),
            signs.waves_removed(verdicts, self._geometry),
        ]
        # Someone who is awake blinks several times a minute.
        sleepy = stream.samples > _LONG * stream.sfreq and len(ocular) < 2 * setting.seconds / 60
        placed = len(self._channels) > 0 and self._geometry[eyes.PLACED].all()
        far = placed and self._geometry[eyes.NEAR].max() < 0.4 and not awake
        if (sleepy or far) and self._downsampler.rows.shape[1] < MANY_CHANNELS:
            changes.insert(1, signs.sleep_removed(blocks, self._geometry))
        before, after = np.sum([s.variances for s in blocks], axis=0)
        louder = signs.louder(before, after, max(s.most_taken for s in blocks))
        yield from (itertools.chain(*changes), louder, signs.rhythms(blocks))

    def findings(self) -> Iterator[Finding]:
        """Yield the findings, once every piece has been added."""
        yield from self._of_channels()
        stream = self._group.stream
        names = tuple(self._group.names)
        longest = max((stop - start for start, stop in stream.stretches), default=0) / stream.sfreq
        if longest < _SHORTEST:
            yield _too_short(longest, names)
        elif not any(block.valid.any() for block in self._blocks.values()):
            seen = "every channel is flat, not finite or marked as bad throughout"
            yield Finding("nothing-to-clean", f"{seen}. Check the picks and the annotations", names)
        else:
            for each in self._signs():
                yield from map(self._finding, itertools.islice(each, 1))


def _too_short(seconds: float, channels: tuple[str, ...]) -> Finding:
    """Return the finding for a signal whose longest unbroken stretch is so short."""
    return Finding(
        "nothing-to-clean",
        f"it has {seconds:.2g} s without a break, and at least {_SHORTEST:g} s are needed. Clean "
        "before cutting it, in pieces of 4 s or more",
        channels,
    )


def all_findings(checkers: Sequence[Checker]) -> tuple[Finding, ...]:
    """Return the findings of a recording's groups."""
    return tuple(finding for checker in checkers for finding in checker.findings())


def with_louder(
    findings: tuple[Finding, ...], names: Sequence[str], before: Floats, after: Floats
) -> tuple[Finding, ...]:
    """Add what every channel's variance shows, since a `Checker` samples channels and times."""
    if any(finding.code == "louder" for finding in findings):
        return findings
    for code, message, sizes, _ in signs.louder(before, after, Window(0.0, 0, 0)):
        most = tuple(names[n] for n in _largest(sizes))
        findings += (Finding(code, message.replace("{}", _listed(most)), most),)
    return findings


def check_arrays(
    groups: Sequence[Group], cleaned: Array, artifact: Array, on: str = "auto"
) -> tuple[Finding, ...]:
    """Return the findings of a finished result, worked out `on` this backend of the host."""
    if 0 in cleaned.shape:
        return (Finding("nothing-to-clean", "the data is empty. Check its shape"),)
    kept = to_host(cleaned).reshape(-1, cleaned.shape[-1])
    removed = to_host(artifact).reshape(-1, cleaned.shape[-1])
    backend = selection.create(selection.host_backend(on, 0))
    checkers = [Checker(group, backend) for group in groups]
    for group, checker in zip(groups, checkers, strict=True):
        stream = group.stream
        length = max(1, 2**22 // len(kept))
        for first, last in stream.stretches:
            for start in range(first, last, length):
                stop = min(last, start + length)
                part: Any = np.s_[:, start:stop]
                given = np.add(kept[part], removed[part], dtype=np.promote_types(kept.dtype, "f"))
                for marked in stream.ignored_parts(np.arange(len(given)), start, stop):
                    given[marked] = np.nan
                rows = np.arange(stream.items)[:, None] * len(stream.indices) + group.picks
                checker.add(
                    Piece(rows.ravel(), start, stop, given[rows.ravel()], kept[part][rows.ravel()])
                )
    return all_findings(checkers)
