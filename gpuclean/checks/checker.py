"""Turns the measures of a result into findings."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuclean.backends import selection
from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, table, to_host
from gpuclean.checks.amplitudes import Amplitudes
from gpuclean.checks.downsampling import Downsampler
from gpuclean.checks.findings import Finding
from gpuclean.checks.piece import Piece
from gpuclean.checks.statistics import Floats, Peaks, Statistics, Stretch, measure_block
from gpuclean.io.groups import Group
from gpuclean.montage import eyes

_MOST_PEAKS = 600
_MOST_LEFT, _MOST_CHANGED = 0.38, 0.25  # Shares of the mean blink, and of the EEG away from blinks.
_MOST_FAST_REMOVED, _MOST_SLEEP_REMOVED = (
    0.2,
    0.05,
)  # Of the fast activity, and of a sleeper's slow waves.
_LONG = 300.0  # Seconds, in which the rate of blinks shows.
_SHOWN = 6.0  # Seconds.
_MANY = 8  # Channels from which a scalp map says something.


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


class Checker:
    """Takes the pieces of one group, in memory that does not grow with their length."""

    def __init__(self, group: Group, backend: Backend) -> None:
        self._group, self._blocks, self._peaks = group, dict[int, Statistics](), dict[int, int]()
        self._backend = backend if backend.xp is np else selection.create("numpy")
        self._downsampler = Downsampler(group, self._backend, self._take)
        named = group.channels
        self._channels = tuple(named[row] for row in self._downsampler.picks) if named else ()
        self._geometry = table(eyes.geometry, self._channels, like=np.empty(0))
        self._amplitudes = Amplitudes(group)

    def add(self, piece: Piece) -> None:
        """Take a piece on the host, from any thread."""
        self._downsampler.add(piece)
        self._amplitudes.add(piece)

    def _take(self, first: int, before: Floats, removed: Floats) -> None:
        named = bool(self._channels)
        block = measure_block(self._backend, before, removed, first, self._downsampler.rate, named)
        self._peaks[first] = len(block.peaks.sample)
        every = 1 + len(block.peaks.sample) * self._downsampler.blocks // _MOST_PEAKS
        self._blocks[first] = block._replace(peaks=Peaks._make(p[::every] for p in block.peaks))

    def _finding(self, code: str, message: str, sizes: Floats, where: Stretch) -> Finding:
        """Return a finding in the channels with the largest `sizes`. `{}` stands for them."""
        item, row = divmod(
            int(self._downsampler.rows[where.item, 0]), len(self._group.stream.indices)
        )
        most = [n for n in np.argsort(-sizes, kind="stable") if sizes[n] >= sizes.max() / 2]
        names = [self._channels[n].name for n in most] if self._channels else [f"row {row}"]
        text = message.replace("{}", _listed(names))
        total = self._group.stream.samples / self._group.stream.sfreq
        onset = round(max(0.0, min(where.sample / self._downsampler.rate, total - _SHOWN)), 2)
        return Finding(code, text, tuple(names), onset, min(_SHOWN, total), item)

    def _ocular(self, maps: Floats) -> Floats | None:
        """Return the share of each of ``(maps, channels)`` that the eyes explain, if known."""
        placed = self._geometry[eyes.PLACED] > 0
        if placed.sum() < max(_MANY, len(placed) / 2):
            return None
        basis, values = self._geometry[: eyes.PLACED, placed].T, maps[:, placed].T
        whole, flat = (
            np.square(values - part @ np.linalg.lstsq(part, values)[0]).sum(axis=0)
            for part in (basis, basis[:, eyes.REFERENCE :])
        )
        return np.asarray(1 - whole / (flat + 0.05 * np.square(values).sum(axis=0) + 1e-30))

    @property
    def _far_from_eyes(self) -> bool:
        known = len(self._channels) > 0 and self._geometry[eyes.PLACED].all()
        return bool(known and self._geometry[eyes.NEAR].max() < 0.4)

    def _repeated(self, peaks: Peaks, usable: Floats, fewest: int) -> Floats:
        """Return which peaks share the commonest scalp pattern, if it is common enough."""
        unit = peaks.before / np.linalg.norm(peaks.before, axis=1, keepdims=True)
        alike = (unit[usable] @ unit.T > 0.8) & usable
        if not alike.any():
            return usable
        chosen = alike[(alike @ np.minimum(peaks.height, 12) ** 2).argmax()]
        return np.asarray(chosen & (np.sum(np.minimum(peaks.height[chosen], 9) - 4) >= 2 * fewest))

    def _eyes(self, peaks: Peaks, seconds: float) -> dict[str, Floats]:
        """Return which peaks are blinks, and which are glances."""
        fit, count = self._ocular(peaks.before), len(self._channels)
        fewest = 1 if seconds < 20 else 3 + seconds // 120
        if fit is None:
            usable = peaks.blink_like & (not self._far_from_eyes)
            if count >= _MANY:
                usable &= _steep(peaks.before)
            return {"blink": self._repeated(peaks, usable, int(fewest) + 1)}
        right = self._geometry[eyes.RIGHT]
        sideways = abs(peaks.before @ right) > 0.6 * np.linalg.norm(right) * np.linalg.norm(
            peaks.before, axis=1
        )
        return {
            "blink": self._repeated(
                peaks, (fit > np.where(peaks.blink_like, 0.65, 0.75)) & ~sideways, int(fewest)
            ),
            "glance": self._repeated(peaks, (fit > 0.65) & sideways, int(fewest) + 1),
        }

    def _eyes_left(self, peaks: Peaks, found: dict[str, Floats]) -> Iterator[Finding]:
        for kind, chosen in found.items():
            before, after = peaks.before[chosen], peaks.after[chosen]
            if not len(before):
                continue
            pattern = before.mean(axis=0)
            main = pattern * (abs(pattern) >= abs(pattern).max() / 2)
            sizes, rests = before @ main, after @ main
            weights = np.minimum(sizes, 2 * np.median(sizes))
            if abs(left := weights @ rests / (weights @ sizes)) > _MOST_LEFT:
                worst = np.flatnonzero(chosen)[np.argsort(rests)[len(rests) * 3 // 4]]
                sample = peaks.sample[worst] - round(_SHOWN / 2 * self._downsampler.rate)
                advice = "Name the channels" if not self._channels else "Mark noisy channels as bad"
                yield self._finding(
                    "eyes-left",
                    f"{abs(left):.0%} of the mean {kind} is left, most at {{}}. {advice}, or try "
                    "the default method with strength=2, or another method",
                    abs(pattern),
                    Stretch(0.0, int(peaks.item[worst]), int(sample)),
                )
                return

    def _brain_removed(self, blocks: Sequence[Statistics], awake: bool) -> Iterator[Finding]:
        """Weigh what went away from the blinks, less the few sources that could be the eyes."""
        taken, given = sum(s.taken for s in blocks), np.sum([s.given for s in blocks])
        if np.trace(taken) <= _MOST_CHANGED**2 * given / 4:
            return
        powers, maps = (part[..., ::-1] for part in np.linalg.eigh(taken))
        fit, leading = self._ocular(maps.T), np.arange(len(powers))
        if fit is not None:
            ocular = (fit > 0.6) & (leading < 3)
        elif len(powers) >= _MANY:
            ocular = (leading < 3) & (_steep(maps.T) | awake)
        else:
            ocular = (leading < 2) & awake
        rest = max(0.0, powers[~ocular].sum())
        # The eyes' share of the input is no measure of the brain's, and no map fits them exactly.
        eyes_share = powers[ocular].sum()
        share = np.sqrt(max(0.0, rest - 0.02 * eyes_share) / max(given - eyes_share, rest, 1e-30))
        if share > _MOST_CHANGED:
            yield self._finding(
                "large-change",
                f"{share:.0%} of the slow waves away from blinks were removed, most at {{}}, and "
                "they do not look like the eyes'. They may be sleep, a seizure or movement. Look "
                "at them, and mark such stretches BAD_, or try the default method with "
                "strength=0.5",
                (maps[:, ~ocular] ** 2) @ powers[~ocular],
                max(s.most_taken for s in blocks),
            )

    def _sleep_removed(self, blocks: Sequence[Statistics], sleepy: bool) -> Iterator[Finding]:
        """With too few channels for a map, distrust what went where the eyes were not at work."""
        removed, whole = sum(s.removed for s in blocks), sum(s.whole for s in blocks)
        few = self._downsampler.rows.shape[1] < _MANY
        if few and (sleepy or self._far_from_eyes) and removed > _MOST_SLEEP_REMOVED**2 * whole:
            yield self._finding(
                "large-change",
                f"{np.sqrt(removed / whole):.0%} of the slow waves were removed, most at {{}}, "
                "where few blinks show. They may be sleep. Name the channels, or leave such data "
                "uncleaned",
                np.sum([s.taken.diagonal() for s in blocks], axis=0),
                max(s.most_taken for s in blocks),
            )

    def _fast_activity_removed(self, blocks: Sequence[Statistics]) -> Iterator[Finding]:
        """Whatever its map, what has fast activity at every moment is not only the eyes'."""
        shares = self._amplitudes.fast_shares()
        if (share := np.sqrt(np.mean(shares**2))) > _MOST_FAST_REMOVED:
            checked = np.isin(self._group.picks, self._downsampler.picks)
            yield self._finding(
                "large-change",
                f"{share:.0%} of the activity from 9 to 27 Hz was removed, most at {{}}, even "
                "while the eyes rest. That includes brain signal. The default method spares it",
                shares[checked] if self._channels else np.ones(1),
                max(s.most_taken for s in blocks),
            )

    def _rhythms(self, blocks: Sequence[Statistics]) -> Iterator[Finding]:
        given = np.sum([s.given for s in blocks], axis=0)
        taken = np.sum([s.taken.diagonal() for s in blocks], axis=0)
        removed, kept = zip(*(s.rhythms for s in blocks), strict=True)
        whole = sum(rhythm.total for rhythm in kept)
        for rhythms, least, sizes, what in (
            (removed, 0.15 * sum(r.total for r in removed) + 0.1 * whole, taken, "was removed"),
            (kept, 0.6 * whole, given, "dominates, and can hide the eyes"),
        ):
            clearest = max(rhythms, key=lambda rhythm: rhythm.where)
            if sum(r.periodic for r in rhythms) > least and clearest.hertz < 6.5:
                yield self._finding(
                    "rhythm",
                    f"rhythmic activity at about {clearest.hertz:.1f} Hz {what}, most at {{}}. It "
                    "may be stimulation or epileptic discharges. Mark such stretches BAD_, or "
                    "filter a stimulator out first",
                    sizes,
                    clearest.where,
                )
                return

    def findings(self) -> Iterator[Finding]:
        """Yield the findings, once every piece has been added."""
        channels = (
            [self._group.channels[row] for row in self._group.picks] if self._group.channels else []
        )
        if names := [channel.name for channel in channels if channel.misplaced]:
            seen = (
                f"the positions of {_listed(names)} disagree with their labels, and were not used"
            )
            yield Finding("positions", f"{seen}. Check the montage and its axes", tuple(names))
        if names := list(itertools.compress(self._group.names, self._amplitudes.noisy())):
            seen = f"{_listed(names)} had too much noise to be used in finding the eyes"
            yield Finding("noisy-channel", f"{seen}. Mark such channels as bad", tuple(names))
        blocks = [self._blocks[first] for first in sorted(self._blocks)]
        valid = sum((s.valid for s in blocks), np.zeros(self._downsampler.rows.shape[1]))
        if not valid.any():
            yield Finding(
                "nothing-to-clean",
                "every channel is flat, not finite or marked as bad throughout, or is too short. "
                "Check the picks and the annotations",
                tuple(self._group.names),
            )
            return
        peaks = Peaks(*map(np.concatenate, zip(*(s.peaks for s in blocks), strict=True)))
        seconds = (
            valid.max()
            / self._downsampler.rate
            / (1 if self._channels else len(self._downsampler.rows))
        )
        found = self._eyes(peaks, seconds)
        yield from self._eyes_left(peaks, found)
        awake = np.square(peaks.height[found["blink"]]).sum() > 0.3 * np.square(peaks.height).sum()
        thinning = sum(self._peaks.values()) / max(1, len(peaks.sample))
        # Someone who is awake blinks several times a minute.
        sleepy = seconds > _LONG and found["blink"].sum() * thinning < 2 * seconds / 60
        changes = (
            self._brain_removed(blocks, bool(awake)),
            self._sleep_removed(blocks, sleepy),
            self._fast_activity_removed(blocks),
        )
        yield from itertools.islice(itertools.chain(*changes), 1)
        yield from self._rhythms(blocks)


def _steep(maps: Floats) -> Floats:
    """Return which of ``(maps, channels)`` lie in few channels, as the eyes' do."""
    power = np.square(maps - np.median(maps, axis=1, keepdims=True)) + 1e-30
    spread = power.sum(axis=1) ** 2 / np.square(power).sum(axis=1)
    return np.asarray(spread < 1 + 0.2 * maps.shape[1])


def all_findings(checkers: Sequence[Checker]) -> tuple[Finding, ...]:
    """Return the findings of a recording's groups."""
    return tuple(finding for checker in checkers for finding in checker.findings())


def check_arrays(groups: Sequence[Group], cleaned: Array, artifact: Array) -> tuple[Finding, ...]:
    """Return the findings of a finished result."""
    if 0 in cleaned.shape:
        return (Finding("nothing-to-clean", "the data is empty. Check its shape"),)
    kept, removed = (to_host(part).reshape(-1, cleaned.shape[-1]) for part in (cleaned, artifact))
    backend = selection.create(selection.host_backend("auto", 0))
    checkers = [Checker(group, backend) for group in groups]
    for group, checker in zip(groups, checkers, strict=True):
        stream, length = group.stream, max(1, 2**22 // len(kept))
        for first, last in stream.stretches:
            for start in range(first, last, length):
                part: Any = np.s_[:, start : (stop := min(last, start + length))]
                given = np.add(kept[part], removed[part], dtype=np.promote_types(kept.dtype, "f"))
                for a, b in stream.ignored:
                    given[:, max(0, a - start) : max(0, b - start)] = np.nan
                rows = np.arange(stream.items)[:, None] * len(stream.indices) + group.picks
                checker.add(
                    Piece(
                        rows.ravel(), start, stop, given[rows.ravel()], removed[part][rows.ravel()]
                    )
                )
    return all_findings(checkers)
