"""The signal of a step that estimates an artifact from all channels, a long tile at a time."""

import functools
from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from gpuclean.backends.containers import Array, empty, precision, to_like
from gpuclean.findings.finding import Finding
from gpuclean.io.changes import Changes
from gpuclean.io.groups import Group
from gpuclean.io.recording import Block, Rows, Span
from gpuclean.io.removal import Removal
from gpuclean.steps.signal import Derived, Signal, copy_overlap
from gpuclean.steps.tile_cache import TileCache

_TILE_SAMPLES = 2**23  # Over all channels, unless the shortest tile has more.
_BYTES_PER_SAMPLE = 96  # Of scratch space, for a tile and its neighbours.
_FADE = 1.0  # Seconds to each side of the edge between two tiles.


class Estimate(NamedTuple):
    """A tile's ``(channels, samples)`` artifact and its curves, or else why there is none."""

    artifact: Array | None = None
    removal: Removal | None = None
    reason: str = ""


class _Key(NamedTuple):
    item: int
    span: Span
    number: int


class _Tile(NamedTuple):
    """The source's samples of a block, and the artifact, which fades out towards other tiles."""

    block: Block
    signals: Array
    artifact: Array | None


def named_picks_without_ecg(group: Group) -> list[int]:
    """Return the picked channels that are no ECG, or none if the rows are not from one head."""
    channels = group.channels
    return [row for row in group.picks if not channels[row].is_ecg] if channels else []


class Tiled(Derived):
    """Subtracts an artifact from the `channels`. Tiles depend on the signal alone, and cross-fade.

    With an `obstacle`, which says why nothing can be estimated, no sample changes.
    """

    #: The step's option, which also begins the code of its finding.
    option: ClassVar[str]
    #: The least that a stretch must last, and the shortest and the longest tile, in seconds.
    least_seconds: ClassVar[float]
    tile_seconds: ClassVar[tuple[float, float]]

    def __init__(self, source: Signal, channels: list[int], obstacle: str) -> None:
        super().__init__(source)
        self.mains_to_stop = source.mains_to_stop
        sfreq = self.group.stream.sfreq
        self._channels = channels
        self._obstacle = obstacle
        self._fade = round(_FADE * sfreq)
        seconds = _TILE_SAMPLES / (max(1, len(channels)) * sfreq)
        self._length = float(np.clip(seconds, *self.tile_seconds)) * sfreq
        self._cache = TileCache[_Key, _Tile](self.backend.workers)
        self._outcomes: dict[_Key, tuple[float, Estimate]] = {}
        if not obstacle:
            longest = max((np.diff(self._edges(span)).max() for span in self.spans), default=0)
            self.least_bytes += _BYTES_PER_SAMPLE * int(longest) * len(channels)

    @abstractmethod
    def estimate(self, signals: Array, item: int, start: int) -> Estimate:
        """Return the artifact of the backend's ``(channels, samples)``, from sample `start` on."""

    def _edges(self, span: Span) -> list[int]:
        count = max(1, round((span[1] - span[0]) / self._length))
        return [round(edge) for edge in np.linspace(*span, count + 1)]

    def _tile(self, key: _Key) -> _Tile:
        stream = self.group.stream
        edges = self._edges(key.span)[key.number : key.number + 2]
        start = max(key.span[0], edges[0] - self._fade)
        stop = min(key.span[1], edges[1] + self._fade)
        block = Block(stream.rows_of(np.array([key.item]), self._channels)[0], start, stop)
        signals = self.source.read_in_blocks(*block)

        def faded(placed: Array) -> tuple[Array | None]:
            found = Estimate(reason=f"it needs {self.least_seconds:g} s without a break")
            if stop - start >= self.least_seconds * stream.sfreq:
                found = self.estimate(placed, key.item, start)
            seconds = (edges[1] - edges[0]) / stream.sfreq
            self._outcomes[key] = seconds, found._replace(artifact=None)
            artifact = found.artifact
            if artifact is not None:
                ramp = (np.arange(2 * self._fade) + 0.5) / (2 * self._fade)
                if start > key.span[0]:
                    artifact[:, : len(ramp)] *= to_like(ramp.astype(precision(artifact)), placed)
                if stop < key.span[1]:
                    falling = (1 - ramp).astype(precision(artifact))
                    artifact[:, -len(ramp) :] *= to_like(falling, placed)
            return (artifact,)

        (artifact,) = self.backend.submit(faded, signals)()
        return _Tile(block, signals, artifact)

    def _cleaned(
        self, item: int, start: int, stop: int, out: Array | None = None
    ) -> tuple[Block, Array]:
        """Return one item's channels, in `out` if it is given."""
        span = self.span_at(start)
        edges = self._edges(span)
        keys = [
            _Key(item, span, number)
            for number in range(len(edges) - 1)
            if edges[number] - self._fade < stop and start < edges[number + 1] + self._fade
        ]
        tiles = self._cache.get(keys, self._tile)
        block = Block(tiles[0].block.rows, start, stop)
        cleaned = empty((len(block.rows), stop - start), tiles[0].signals) if out is None else out
        for tile in tiles:
            copy_overlap(tile.block, tile.signals, block, cleaned)
        for (_, origin, end), _, artifact in tiles:
            if artifact is not None:
                first = max(start, origin)
                last = min(stop, end)
                part = artifact[:, first - origin : last - origin]
                cleaned[:, first - start : last - start] -= part
        return block, cleaned

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        items, channels = np.divmod(rows, len(self.group.stream.indices))
        is_cleaned = np.isin(channels, self._channels)
        if self._obstacle or not is_cleaned.any():
            return self.source.read(rows, start, stop)
        parts = [self._cleaned(int(item), start, stop) for item in np.unique(items[is_cleaned])]
        if np.array_equal(parts[0][0].rows, rows):
            return parts[0][1]
        if not is_cleaned.all():
            others = Block(rows[~is_cleaned], start, stop)
            parts.append((others, self.source.read(*others)))
        out = empty((len(rows), stop - start), parts[0][1])
        for block, values in parts:
            copy_overlap(block, values, Block(rows, start, stop), out)
        return out

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        items, channels = np.divmod(rows, len(self.group.stream.indices))
        if not self._obstacle and np.array_equal(channels, self._channels) and np.ptp(items) == 0:
            self._cleaned(int(items[0]), start, stop, out)
        else:
            super().fill(rows, start, stop, out)

    def _outcomes_in_order(self) -> list[tuple[float, Estimate]]:
        return [self._outcomes[key] for key in sorted(self._outcomes)]

    def changes(self) -> Changes:
        removals = [found.removal for _, found in self._outcomes_in_order() if found.removal]
        if not removals:
            return super().changes()
        whole = functools.reduce(Removal.joined, removals)
        return super().changes().joined(Changes(removals={self.option: whole}))

    def findings(self) -> list[Finding]:
        outcomes = self._outcomes_in_order()
        failures = [(seconds, found.reason) for seconds, found in outcomes if found.reason]
        if self._obstacle:
            message = f"{self.option} changed nothing: {self._obstacle}"
        elif failures:
            whole = sum(seconds for seconds, _ in outcomes)
            share = sum(seconds for seconds, _ in failures) / whole
            where = "" if len(failures) == len(outcomes) else f" in {share:.0%} of the recording"
            message = f"{self.option} changed nothing{where}: {max(failures)[1]}"
        elif outcomes and not any(found.removal for _, found in outcomes):
            message = f"{self.option} changed nothing: there was none to remove"
        else:
            return super().findings()
        return [*super().findings(), Finding(f"{self.option}-not-removed", message)]
