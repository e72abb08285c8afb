"""The steps after the eyes: the high-pass, and then interpolation."""

from collections.abc import Callable

from gpuclean.backends.base import Backend, Results
from gpuclean.backends.containers import Array
from gpuclean.dsp import filters
from gpuclean.dsp.kriging import interpolate
from gpuclean.io.groups import Group
from gpuclean.io.recording import Rows
from gpuclean.pipeline.repairs import Interpolation
from gpuclean.pipeline.tiles import Tile, Tiler

#: Takes a tile, and its own part of the picked channels and of the interpolated ones, if any.
Writer = Callable[[Tile, Array, Array | None], None]


class Finisher:
    """Takes a group's cleaned pieces, and hands on finished tiles."""

    def __init__(
        self,
        group: Group,
        backend: Backend,
        cutoff: float | None,
        interpolation: Interpolation | None,
        write: Writer,
    ) -> None:
        self._sfreq, self._backend, self._cutoff = group.stream.sfreq, backend, cutoff
        grid = filters.highpass_grid(self._sfreq, cutoff) if cutoff else (1, 0)
        self._tiler, self._write = Tiler(group, backend, *grid), write
        self._mixing = interpolation and interpolation.over(group.picks)

    def _finished(self, tile: Tile, values: Array) -> Results:
        backend = self._backend
        if self._cutoff:
            rows = values.reshape(-1, values.shape[-1])
            values = filters.highpass(backend, rows, self._sfreq, self._cutoff).reshape(
                values.shape
            )
        own = values[..., tile.start - tile.first : tile.stop - tile.first]
        if self._mixing is None:
            return own, None
        weights, levels = self._mixing
        return own, interpolate(backend, own, weights, 0 * levels if self._cutoff else levels)

    def add(self, rows: Rows, start: int, cleaned: Array) -> None:
        """Take ``(rows, samples)``, from any thread."""
        for complete in self._tiler.add(rows, start, cleaned):
            ((tile, _, finished),) = self._backend.map(self._finished, [complete])
            self._write(tile, *finished)
