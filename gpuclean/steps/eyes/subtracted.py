"""The signal less a method's artifact, computed a tile at a time."""

import bisect
import itertools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gpuclean.backends.base import Results
from gpuclean.backends.containers import Array, concatenate, empty, is_tensor, namespace
from gpuclean.findings.piece import Piece
from gpuclean.findings.scalp_map import scalp_maps
from gpuclean.io.recording import Block, Rows
from gpuclean.steps.eyes import seams
from gpuclean.steps.eyes.jobs import Job, Planner, Tile
from gpuclean.steps.signal import Derived, RowReader, Signal, copy_overlap
from gpuclean.steps.step import Run
from gpuclean.steps.tile_cache import TileCache


@dataclass
class _Estimate:
    """A tile's result. Its start is finished only once it is faded with the tile before it.

    Attributes
    ----------
    cleaned : array, shape (rows, samples)
    given : array, shape (rows, samples), or None once it is finished
    head, tail : array or None
        The artifact where it overlaps the tile before, and the tile after.
    """

    cleaned: Array
    given: Array | None
    head: Array | None
    tail: Array | None
    lock: threading.Lock = field(default_factory=threading.Lock)


class WithoutEyes(Derived):
    """Its own blocks are its tiles, which it can clean straight into the result."""

    def __init__(self, source: Signal, planner: Planner, run: Run) -> None:
        super().__init__(source)
        self._planner = planner
        self._run = run
        self._jobs = planner.jobs()
        jobs = itertools.chain(*self._jobs.values())
        self.least_bytes += max((planner.least_bytes(job) for job in jobs), default=0)
        budget = self.backend.max_memory
        is_tight = (
            budget is not None
            and budget < self.backend.workers * self.least_bytes + self.block_bytes()
        )
        self._cache = TileCache[Tile, _Estimate](self.backend.workers, is_tight)
        #: The tails that the next tile has yet to take. They outlive their tiles.
        self._tails: dict[Tile, Array] = {}
        self._started: dict[Tile, Callable[[Array | None], _Estimate]] = {}
        self._observed: set[Tile] = set()
        self._lock = threading.Lock()

    def blocks(self) -> Iterator[Block]:
        for job in itertools.chain(*self._jobs.values()):
            for tile in job.tiles():
                yield Block(tile.cleaned_rows, *tile.span)

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self._compute(Block(rows, start, stop), None)

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        self._compute(Block(rows, start, stop), out)

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        block = Block(rows, start, stop)
        tiles = [
            tile for job in self._jobs[self.span_at(start)] for tile in self._tiles_of(job, block)
        ]
        if not self.backend.is_host or not all(np.array_equal(t.cleaned_rows, rows) for t in tiles):
            return super().by_rows(rows, start, stop)
        parts = []
        for tile, estimate in zip(tiles, self._cache.get(tiles, self._estimate), strict=True):
            self._finish(tile, estimate)
            first = tile.span[0]
            parts.append(estimate.cleaned[:, max(0, start - first) : stop - first])
        return lambda group: concatenate([part[group] for part in parts], axis=-1)

    def _tiles_of(self, job: Job, block: Block) -> Iterator[Tile]:
        """Yield the tiles of a job that hold any of the block."""
        first_rows = job.rows[:, 0]
        if job.context.channels is None:
            items = np.searchsorted(first_rows, block.rows).clip(max=len(first_rows) - 1)
            items = items[first_rows[items] == block.rows]
        else:
            width = len(self.group.stream.indices)
            items = np.flatnonzero(np.isin(first_rows // width, block.rows // width))
        first_items = np.unique(items - items % job.frames_per_tile).tolist()
        first = bisect.bisect_right(job.runs, block.start - job.start, key=lambda run: run.stop)
        last = bisect.bisect_left(job.runs, block.stop - job.start, key=lambda run: run.start)
        for number, first_item in itertools.product(range(first, last), first_items):
            yield Tile(job, first_item, number)

    def _compute(self, block: Block, out: Array | None) -> Array:
        jobs = self._jobs[self.span_at(block.start)]
        tiles = [tile for job in jobs for tile in self._tiles_of(job, block)]
        for tile in tiles:
            if tile.span == (block.start, block.stop) and np.array_equal(
                tile.cleaned_rows, block.rows
            ):
                return self._whole_tile(tile, out)
        for tile, estimate in zip(tiles, self._cache.get(tiles, self._estimate), strict=True):
            self._finish(tile, estimate)
            if out is None:
                out = empty((len(block.rows), block.stop - block.start), estimate.cleaned)
            copy_overlap(Block(tile.cleaned_rows, *tile.span), estimate.cleaned, block, out)
        return out

    def _whole_tile(self, tile: Tile, out: Array | None) -> Array:
        (estimate,) = self._cache.get([tile], partial(self._estimate, out=out))
        self._finish(tile, estimate)
        self._cache.discard(tile)
        if out is not None and estimate.cleaned is not out:  # Another thread came first.
            out[...] = estimate.cleaned
        return estimate.cleaned

    def _estimate(self, tile: Tile, out: Array | None = None) -> _Estimate:
        wait = self._started.pop(tile, None) or self._start(tile, out)
        following = tile.following() if self.backend.overlaps_copies else None
        if following and following not in self._observed and following not in self._started:
            self._started[following] = self._start(following, None)
        estimate = wait(out)
        if estimate.tail is not None:
            self._tails[tile] = estimate.tail
        return estimate

    def _start(self, tile: Tile, out: Array | None) -> Callable[[Array | None], _Estimate]:
        """Have the backend begin a tile, and return a function that waits for it."""
        job = tile.job
        context = replace(job.context, fit=job.fit())
        known = self._planner.prepared.pop(tile, None)
        signals = known.signals if known else self._planner.read(tile)
        run = tile.run
        first = run.start - run.read_from
        samples = run.stop - run.start
        given = signals[:, : job.cleaned_channels, first : first + samples].reshape(-1, samples)

        def work(placed: Array) -> Results:
            """Return the cleaned samples or else their artifact, the head, the tail and maps."""
            method = self._planner.method
            prepared = known.prepared if known else method.prepare(placed, context)
            artifact, maps = method.estimate(prepared, context)
            if callable(artifact) and self._can_subtract_directly(tile):
                cleaned = empty(given.shape, placed) if out is None else out
                head, tail = seams.clean_into(cleaned, placed, artifact, run, context.framing)
                return cleaned, None, head, tail, maps
            if callable(artifact):
                artifact = artifact(0, context.framing.length, None)
            wanted = artifact[:, : job.cleaned_channels]
            joined, tail = seams.join(wanted, len(tile.rows), run, context.framing)
            return None, joined, None, tail, maps

        if known:
            wait = self.backend.resubmit(work, signals, known.placed)
        else:
            wait = self.backend.submit(work, signals)

        def finish(out: Array | None) -> _Estimate:
            cleaned, artifact, head, tail, maps = wait()
            if cleaned is None:
                cleaned = _difference(given, artifact.reshape(given.shape), out)
                if run.start and context.framing.overlap:
                    head = artifact[..., : context.framing.overlap] + 0
            if maps is not None:
                self._note_maps(tile, maps)
            return _Estimate(cleaned, given, head, tail)

        return finish

    def _can_subtract_directly(self, tile: Tile) -> bool:
        """Return whether a deferred artifact can be subtracted without ever being stored."""
        items, channels = tile.rows.shape
        is_viewable = tile.run.frames == 1 or (items == 1 and self.backend.xp is np)
        return self.backend.in_place and tile.job.cleaned_channels == channels and is_viewable

    def _finish(self, tile: Tile, estimate: _Estimate) -> None:
        """Fade a tile's start with the tail of the one before, and show it to the observers."""
        with estimate.lock:
            given = estimate.given
            if given is None:
                return
            if estimate.head is not None:
                overlap = estimate.head.shape[-1]
                artifact = seams.faded(self._tail_before(tile), estimate.head).reshape(-1, overlap)
                estimate.cleaned[:, :overlap] = given[:, :overlap] - artifact
            estimate.given = None
        with self._lock:
            is_new = tile not in self._observed
            self._observed.add(tile)
        if is_new:
            piece = Piece(tile.cleaned_rows, *tile.span, given, estimate.cleaned)
            for observe in self._run.observers:
                observe(piece)

    def _tail_before(self, tile: Tile) -> Array:
        previous = tile._replace(number=tile.number - 1)
        tail = self._tails.pop(previous, None)
        if tail is None:  # Another thread is still at that tile, or has not yet begun it.
            (estimate,) = self._cache.get([previous], self._estimate)
            tail = self._tails.pop(previous, estimate.tail)
        return tail

    def _note_maps(self, tile: Tile, find_sets: Callable[[], Any]) -> None:
        job = tile.job
        start, stop = tile.span
        edges = [*range(start, stop, job.context.framing.hop)][: tile.run.frames]
        items = tile.rows[:, 0] // len(self.group.stream.indices)
        uses = [
            (item, first, last)
            for item in items.tolist()
            for first, last in itertools.pairwise([*edges, stop])
        ]
        channels = job.context.channels or ()
        key = start, int(tile.rows[0, 0])
        self._run.maps[key] = partial(scalp_maps, find_sets, channels, job.context.sfreq, uses)


def _difference(given: Array, artifact: Array, out: Array | None) -> Array:
    if out is None:
        return given - artifact
    if is_tensor(out):  # PyTorch's `out=` carries no gradient.
        out[...] = given - artifact
    else:
        namespace(out).subtract(given, artifact, out=out)
    return out
