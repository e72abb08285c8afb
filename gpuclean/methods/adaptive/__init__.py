"""The default method."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.backends.fusing import is_fused
from gpuclean.methods.adaptive import gate, spatial, weights
from gpuclean.methods.adaptive.estimator import eye_activity
from gpuclean.methods.adaptive.filters import MOST_SOURCES
from gpuclean.methods.adaptive.gate import Sources
from gpuclean.methods.adaptive.model import Model, ocular_maps
from gpuclean.methods.adaptive.screening import screen
from gpuclean.methods.adaptive.spatial import Frames, Gather
from gpuclean.methods.adaptive.subtraction import mix_rows, mix_sources, spread
from gpuclean.methods.base import LONGEST_EPOCH, Context, Estimate, Method, Passes
from gpuclean.montage.channels import Channel
from gpuclean.support import checks
from gpuclean.transforms.framing import Framing
from gpuclean.transforms.sparse import TOP, Grid

_BLOCK, _OVERLAP = 120.0, 8.0  # Seconds.


@dataclass(frozen=True)
class Adaptive(Method):
    """Subtract what a small trained network recognises as eye activity.

    It needs no calibration and no EOG channel, and changes nothing where it finds no eye activity.
    Named channels are cleaned together, through a few scalp maps found in the data.

    Parameters
    ----------
    strength : float
        From 0.1 to 10. At 0.5 only clear blinks go, and at 2 smaller movements go too, along with
        more of the EEG.
    scalp_maps : bool
        If False, even named channels are cleaned one by one.
    pool_epochs : bool
        Whether a batch of named epochs, each under 20 s, shares one set of scalp maps, as do the
        stretches of that length in a recording. If False, no epoch's result depends on another.
    """

    name = "adaptive"
    revision = 2
    _nanoseconds = 5.0
    _pools_stretches = True
    _chunk_growth = 4

    strength: float = 1.0
    scalp_maps: bool = True
    pool_epochs: bool = True

    def __post_init__(self) -> None:
        self._set(
            strength=checks.number("strength", self.strength, 0.1, 10),
            scalp_maps=checks.flag("scalp_maps", self.scalp_maps),
            pool_epochs=checks.flag("pool_epochs", self.pool_epochs),
        )

    def check_rate(self, sfreq: float) -> None:
        if sfreq < 2 * TOP:
            raise ValueError(
                f"adaptive works up to {TOP:g} Hz, which is above the Nyquist frequency at "
                f"sfreq={sfreq:g}; check that sfreq is in hertz"
            )

    def together(self, channels: Sequence[Channel] | None) -> list[int]:
        return list(range(len(channels))) if self.scalp_maps and channels else []

    def framing(self, samples: int, sfreq: float) -> Framing:
        step = Grid(samples, sfreq).step
        return Framing.even(samples, _BLOCK * sfreq, step * round(_OVERLAP * sfreq / step), step)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        grid, count = _grid(context), len(context.channels or "1")
        each = 150
        if is_fused(eye_activity, context.backend):  # A CPU takes one signal at a time.
            each = 15 if context.backend.can_look else 45
        values = (
            count * (grid.samples + 6 * grid.ticks + 8 * count)
            + min(count, MOST_SOURCES) * each * grid.ticks
        )
        return values * dtype.itemsize

    def in_place_bytes(self, context: Context, dtype: np.dtype[Any]) -> int | None:
        if not (context.backend.xp is np and is_fused(spread, context.backend)):
            return None
        ticks, count = _grid(context).ticks, len(context.channels or "1")
        return (count * (2 * ticks + 8 * count) + MOST_SOURCES * 15 * ticks) * dtype.itemsize

    @property
    def _bias(self) -> float:
        return 2 * math.log(self.strength)

    def _pooled(self, context: Context) -> bool:
        short = context.framing.total < LONGEST_EPOCH * context.sfreq
        return self.pool_epochs and short and context.items > 1 and context.channels is not None

    def pools(self, context: Context) -> bool:
        return self._pooled(context) and not context.whole

    def _screen(self, signals: Array, context: Context) -> tuple[Array, Frames]:
        backend, grid = context.backend, _grid(context)
        cut = backend.cut(signals, context.framing.length, context.framing.hop)
        ticks = screen(backend, cut, grid)
        return cut, Frames(backend, ticks, grid, weights.shipped("estimator"), self._bias)

    def _sources(self, gather: Gather, context: Context) -> tuple[Sources, Array]:
        backend, seconds = context.backend, _grid(context).seconds
        _, montage, matches, filters, geometry = spatial.search(
            backend, gather, context.channels or ()
        )
        sources = gate.choose_sources(
            backend,
            montage,
            matches,
            filters,
            geometry,
            seconds,
            weights.shipped("gate"),
            self._bias,
        )
        return sources, montage.unit

    def learn(self, passes: Passes, context: Context) -> Model:
        def gather(sums_of: Callable[[Frames], Any]) -> Any:
            def chunk_sums(signals: Array, chunk: Context) -> Any:
                return spatial.pool(chunk.backend, sums_of(self._screen(signals, chunk)[1]))

            return functools.reduce(
                lambda a, b: type(a)(*map(operator.add, a, b)), passes(chunk_sums)
            )

        return Model(self._sources(gather, context)[0])

    def restore(self, stored: dict[str, Any], channels: int) -> Model:
        return Model.restore(stored, channels)

    def estimate(self, signals: Array, context: Context) -> Estimate:
        backend, (cut, frames) = context.backend, self._screen(signals, context)
        ticks, grid, maps = frames.ticks, frames.grid, None
        if context.channels is None:
            live = None if ticks.live is None else ticks.live[:, 0]
            network, bias = weights.for_lone_rows(), weights.STEEPER * self._bias
            found = eye_activity(backend, ticks.values[:, 0], live, grid, network, bias)
            mixture = mix_rows(backend, found, ticks, grid)
        elif context.model is not None:
            sources = context.model.like(cut)
            frames.find(sources.filters, None)
            mixture = mix_sources(backend, frames.found, sources, None, ticks, grid)
        else:
            joined = functools.partial(spatial.pool, backend) if self._pooled(context) else _same
            sources, unit = self._sources(lambda sums_of: joined(sums_of(frames)), context)
            mixture = mix_sources(backend, frames.found, sources, unit, ticks, grid)
            maps = functools.partial(ocular_maps, Sources(*map(backend.detach, sources)))
        return Estimate(functools.partial(spread, backend, mixture, cut, ticks, grid), maps)


def _grid(context: Context) -> Grid:
    return Grid(context.framing.length, context.sfreq)


def _same(sums: Any) -> Any:
    return sums
