"""Divides a method's work into tiles of frames, and makes the fits that tiles share."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuclean.backends.base import Results
from gpuclean.backends.containers import Array, is_consecutive
from gpuclean.backends.threads import ordered_map
from gpuclean.findings.scalp_map import scalp_maps
from gpuclean.io.recording import Rows, Span
from gpuclean.methods.base import LONGEST_EPOCH, Context, Method
from gpuclean.methods.grouping import group_channels
from gpuclean.montage.channels import Channel
from gpuclean.steps.eyes import scheduling
from gpuclean.steps.signal import Signal
from gpuclean.steps.step import Run
from gpuclean.transforms.framing import FrameRun


@dataclass(eq=False)
class Job:
    """Rows that a method works on in one way, over one stretch.

    Attributes
    ----------
    rows : ndarray, shape (items, channels)
        A row that is cleaned alone is an item of one channel.
    cleaned_channels : int
        So many of the first channels are cleaned. The rest are only consulted.
    start : int
        The first sample of the stretch.
    context : Context
    frames_per_tile : int
    fit : callable
        Gives the value of `Context.fit`.
    """

    rows: Rows
    cleaned_channels: int
    start: int
    context: Context
    frames_per_tile: int
    fit: Callable[[], Any] = lambda: None

    def __post_init__(self) -> None:
        frames_per_run = max(1, self.frames_per_tile // len(self.rows))
        self.runs = list(self.context.framing.runs(frames_per_run))

    def tiles(self) -> Iterator["Tile"]:
        """Yield the tiles with time outermost, which is how files hold their samples."""
        for number in range(len(self.runs)):
            for first_item in range(0, len(self.rows), self.frames_per_tile):
                yield Tile(self, first_item, number)


class Tile(NamedTuple):
    """Some items of a job, over the run of frames with this `number`."""

    job: Job
    first_item: int
    number: int

    @property
    def run(self) -> FrameRun:
        """Its frames. Their samples count from the start of the stretch."""
        return self.job.runs[self.number]

    @property
    def rows(self) -> Rows:
        """The ``(items, channels)`` rows that it reads."""
        return self.job.rows[self.first_item : self.first_item + self.job.frames_per_tile]

    @property
    def cleaned_rows(self) -> Rows:
        """The rows that it cleans, item by item."""
        return self.rows[:, : self.job.cleaned_channels].ravel()

    @property
    def span(self) -> Span:
        """The samples that it cleans."""
        return self.job.start + self.run.start, self.job.start + self.run.stop

    def following(self) -> "Tile | None":
        """Return the next of `Job.tiles`, if there is one."""
        next_item = self.first_item + self.job.frames_per_tile
        if next_item < len(self.job.rows):
            return Tile(self.job, next_item, self.number)
        return Tile(self.job, 0, self.number + 1) if self.number + 1 < len(self.job.runs) else None


class Prepared(NamedTuple):
    """A tile's ``(items, channels, samples)``, the same where they were `placed`, and prepared."""

    signals: Array
    placed: Array
    prepared: Any


class Planner:
    """Makes the jobs of one method on one signal.

    Attributes
    ----------
    method : Method
    prepared : dict
        The tiles that a fit has already read and prepared, as far as memory allows.
    """

    def __init__(self, method: Method, source: Signal, run: Run) -> None:
        self.method = method
        self.prepared: dict[Tile, Prepared] = {}
        self._source = source
        self._run = run
        self._stream = source.group.stream
        self._grouping = group_channels(method, source.group.channels, source.group.picks)
        self._stretches = [
            span for span in source.spans if span[1] > span[0] and self._stream.items
        ]

    def read(self, tile: Tile) -> Array:
        """Return the ``(items, channels, samples)`` of a tile's frames."""
        start = tile.job.start + tile.run.read_from
        stop = tile.job.start + tile.run.read_to
        return self._source.read_in_blocks(tile.rows.ravel(), start, stop).reshape(
            *tile.rows.shape, -1
        )

    def least_bytes(self, job: Job) -> int:
        """Return roughly the scratch space for a job, one frame at a time."""
        is_view = self._run.in_place and job.cleaned_channels == job.rows.shape[1]
        is_view = is_view and is_consecutive(job.rows[0]) and not self._stream.ignored
        dtype = self._run.recording.precision
        return scheduling.least_bytes(self.method, job.context, dtype, is_view)

    def jobs(self) -> dict[Span, list[Job]]:
        """Return the jobs of each stretch. Together they clean every picked row."""
        jobs: dict[Span, list[Job]] = {span: [] for span in self._stretches}
        items = np.arange(self._stream.items)
        if self._grouping.alone:
            rows = self._stream.rows_of(items, self._grouping.alone).reshape(-1, 1)
            for span in self._stretches:
                jobs[span].append(self._job(rows, None, 1, span))
        if self._grouping.together:
            for span, joint_jobs in self._joint_jobs(items).items():
                jobs[span] += joint_jobs
        return jobs

    def fit_of_all(self) -> Any:
        """Return the one fit that every item and stretch gives, or None if there is none."""
        if not self._grouping.together:
            return None
        items = np.arange(self._stream.items)
        return self._fit([self._joint_job(items, span) for span in self._stretches])

    def _is_epoch(self, span: Span) -> bool:
        return span[1] - span[0] < LONGEST_EPOCH * self._stream.sfreq

    def _joint_jobs(self, items: Rows) -> dict[Span, list[Job]]:
        """Return the jobs of the channels that are cleaned together, each with its fit."""
        jobs = {span: [self._joint_job(items, span)] for span in self._stretches}
        if self._run.fit is not None:
            for (job,) in jobs.values():
                job.fit = lambda: self._run.fit
            return jobs
        for span, (job,) in jobs.items():
            if not self.method.pools(job.context):
                continue
            if not self._is_epoch(span):  # Long items share no fit.
                jobs[span] = [self._joint_job(item, span) for item in items[:, None]]
            for each in jobs[span]:
                if self.method.pools(each.context):
                    each.fit = _once(partial(self._fit, [each]))
        short = [jobs[span][0] for span in self._stretches if self._is_epoch(span)]
        may_share = self.method.pools_stretches and len(short) > 1
        if may_share and self.method.pools(replace(short[0].context, items=len(short))):
            shared = _once(partial(self._fit, short))
            for job in short:
                job.fit = shared
        return jobs

    def _joint_job(self, items: Rows, span: Span) -> Job:
        used = self._grouping.together + self._grouping.references
        channels = tuple((self._source.group.channels or [])[index] for index in used)
        rows = self._stream.rows_of(items, used)
        return self._job(rows, channels, len(self._grouping.together), span)

    def _job(
        self, rows: Rows, channels: tuple[Channel, ...] | None, cleaned_channels: int, span: Span
    ) -> Job:
        sfreq = self._stream.sfreq
        backend = self._source.backend
        dtype = self._run.recording.precision
        framing = self.method.framing(span[1] - span[0], sfreq)
        context = Context(backend, sfreq, framing, len(rows), channels)
        frames = scheduling.frames_per_tile(self.method, context, dtype)
        is_one_view = len(rows) == 1 and cleaned_channels == rows.size and is_consecutive(rows[0])
        if self._run.in_place and is_one_view and not self._stream.ignored_parts(rows[0], *span):
            frames = scheduling.frames_in_place(self.method, context, dtype) or frames
        return Job(rows, cleaned_channels, span[0], context, frames)

    def _fit(self, jobs: list[Job]) -> Any:
        """Return the method's fit to all the frames of these jobs, and note it in the run."""
        backend = self._source.backend
        context = max((job.context for job in jobs), key=lambda each: each.framing.total)
        tiles = [tile for job in jobs for tile in job.tiles()]
        full_tiles = sum(
            len(job.rows) * job.context.framing.count / job.frames_per_tile for job in jobs
        )
        samples = sum(job.rows.size * job.context.framing.total for job in jobs)
        keeps = scheduling.may_keep(context, full_tiles, samples)
        kept: dict[Tile, Prepared] = {}

        def start_pass(
            function: Callable[[Any, Context], Any], tile: Tile
        ) -> Callable[[], Results]:
            signals = self.read(tile)

            def prepare_and_apply(placed: Array) -> Results:
                prepared = self.method.prepare(placed, tile.job.context)
                if keeps:
                    kept[tile] = Prepared(signals, placed, prepared)
                return (function(prepared, tile.job.context),)

            return backend.submit(prepare_and_apply, signals)

        def passes(function: Callable[[Any, Context], Any]) -> Iterator[Any]:
            def again(tile: Tile) -> Any:
                return function(kept[tile].prepared, tile.job.context)

            if len(kept) == len(tiles):
                return ordered_map(again, tiles, backend.workers)
            return (result for (result,) in backend.in_order(partial(start_pass, function), tiles))

        fit = self.method.fit(passes, context)
        self.prepared.update(kept)
        if fit is not None:
            key = jobs[0].start, int(jobs[0].rows[0, 0])
            uses = [(None, jobs[0].start, jobs[-1].start + jobs[-1].context.framing.total)]
            find_sets = partial(_maps_of, fit)
            channels = context.channels or ()
            self._run.fits[key] = fit
            self._run.maps[key] = partial(scalp_maps, find_sets, channels, context.sfreq, uses)
        return fit


def _maps_of(fit: Any) -> list[Any]:
    return [fit.ocular_maps]


def _once(compute: Callable[[], Any]) -> Callable[[], Any]:
    """Return a function that gives the value of `compute`, for which other threads wait."""
    lock = threading.Lock()
    values: list[Any] = []

    def value() -> Any:
        with lock:
            if not values:
                values.append(compute())
        return values[0]

    return value
