"""The signals of steps that treat each channel alone."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, empty
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Rows
from gpuclean.steps.signal import Derived, RowReader, Signal

_CACHED_SAMPLES = 2**17  # So many fit in a CPU's cache, with what is made of them.


def row_groups(backend: Backend, rows: int, samples: int) -> Iterator[slice]:
    """Yield slices of so many rows: few at a time on the host, and all at once on a device."""
    count = max(1, _CACHED_SAMPLES // max(1, samples)) if backend.is_host else rows
    for first in range(0, rows, count):
        yield slice(first, min(rows, first + count))


class RowByRow(Derived):
    """Defines only `by_rows`. A few rows pass through a run of such signals within the cache."""

    @abstractmethod
    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader: ...

    def _compute(self, rows: Rows, start: int, stop: int, out: Array | None) -> Array:
        read = self.by_rows(rows, start, stop)
        for group in row_groups(self.backend, len(rows), stop - start):
            part = read(group)
            if out is None and len(part) == len(rows):
                return part
            if out is None:
                out = empty((len(rows), stop - start), part)
            out[group] = part
        return out

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self._compute(rows, start, stop, None)

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        self._compute(rows, start, stop, out)


class Filtered(RowByRow):
    """Applies a function to each read, which is first widened by a margin.

    Parameters
    ----------
    source : Signal
    function : callable
        Takes the backend and ``(rows, samples)``, and returns the same shape.
    margin : int
        How many samples to each side an output depends on.
    grid : int
        The function's input starts a multiple of so many samples after the start of its span.
    changes : Changes, optional
    """

    def __init__(
        self,
        source: Signal,
        function: Callable[[Backend, Array], Array],
        margin: int = 0,
        grid: int = 1,
        changes: Changes | None = None,
    ) -> None:
        super().__init__(source, changes)
        self.margin += margin
        self._function = function
        self._own_margin = margin
        self._grid = grid

    def by_rows(self, rows: Rows, start: int, stop: int) -> RowReader:
        span_start, span_stop = self.span_at(start)
        first = max(span_start, start - self._own_margin)
        first -= (first - span_start) % self._grid
        read = self.source.by_rows(rows, first, min(span_stop, stop + self._own_margin))

        def trimmed(signals: Array) -> Array:
            return self._function(self.backend, signals)[:, start - first : stop - first]

        return lambda group: self.backend.apply(trimmed, read(group))
