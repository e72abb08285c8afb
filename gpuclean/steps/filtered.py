"""The signal of a step that treats each channel alone, and looks a fixed way to each side."""

from collections.abc import Callable, Iterator
from functools import partial

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, empty
from gpuclean.io.changes import Changes
from gpuclean.io.recording import Rows
from gpuclean.steps.signal import Derived, Signal

_CACHED_SAMPLES = 2**18  # So many fit in a CPU's cache, with what is made of them.


def row_groups(backend: Backend, rows: int, samples: int) -> Iterator[slice]:
    """Yield slices of so many rows: few at a time on the host, and all at once on a device."""
    count = max(1, _CACHED_SAMPLES // max(1, samples)) if backend.is_host else rows
    for first in range(0, rows, count):
        yield slice(first, min(rows, first + count))


def by_row_groups(
    backend: Backend, function: Callable[[slice, Array], Array], signals: Array, out: Array | None
) -> Array:
    """Return ``function(group, signals[group])`` for all `row_groups`, in `out` if it is given."""
    for group in row_groups(backend, *signals.shape):
        part = backend.apply(partial(function, group), signals[group])
        if out is None and len(part) == len(signals):
            return part
        if out is None:
            out = empty((len(signals), part.shape[1]), part)
        out[group] = part
    return out


class Filtered(Derived):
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

    def _compute(self, rows: Rows, start: int, stop: int, out: Array | None) -> Array:
        span_start, span_stop = self.span_at(start)
        first = max(span_start, start - self._own_margin)
        first -= (first - span_start) % self._grid
        last = min(span_stop, stop + self._own_margin)

        def trimmed(_: slice, signals: Array) -> Array:
            return self._function(self.backend, signals)[:, start - first : stop - first]

        return by_row_groups(self.backend, trimmed, self.source.read(rows, first, last), out)

    def read(self, rows: Rows, start: int, stop: int) -> Array:
        return self._compute(rows, start, stop, None)

    def fill(self, rows: Rows, start: int, stop: int, out: Array) -> None:
        self._compute(rows, start, stop, out)
