"""The default method. The manual's page on it gives the stages, and the glossary their terms."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.methods.adaptive import fitting, gathering, model
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.classifier import classify
from gpuclean.methods.adaptive.sources import MOST_SOURCES, Sources, ocular_maps
from gpuclean.methods.base import LONGEST_EPOCH, Context, Estimate, Method, Passes
from gpuclean.montage.channels import Channel
from gpuclean.support import validate
from gpuclean.transforms.bands import TOP, Grid
from gpuclean.transforms.framing import Framing

_FRAME = 120.0  # Seconds.
_OVERLAP = 8.0  # Seconds.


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
    revision = 4
    pools_stretches = True
    depends_on_rate = False

    strength: float = 1.0
    scalp_maps: bool = True
    pool_epochs: bool = True

    def __post_init__(self) -> None:
        self._set(
            strength=validate.number("strength", self.strength, 0.1, 10),
            scalp_maps=validate.flag("scalp_maps", self.scalp_maps),
            pool_epochs=validate.flag("pool_epochs", self.pool_epochs),
        )

    @property
    def _model(self) -> model.Model:
        return model.shipped()

    @property
    def model_digest(self) -> str:
        """The digest that names the trained model."""
        return self._model.digest

    def check_rate(self, sfreq: float) -> None:
        if sfreq < 2 * TOP:
            raise ValueError(
                f"adaptive works up to {TOP:g} Hz, which is above the Nyquist frequency at "
                f"sfreq={sfreq:g}; check that sfreq is in hertz"
            )

    def together(self, channels: Sequence[Channel] | None) -> list[int]:
        return list(range(len(channels))) if self.scalp_maps and channels else []

    def framing(self, samples: int, sfreq: float) -> Framing:
        factor = Grid(samples, sfreq).factor
        overlap = factor * round(_OVERLAP * sfreq / factor)
        return Framing.even(samples, _FRAME * sfreq, overlap, factor)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        backend = context.backend
        length = _grid(context).length
        count = len(context.channels or "1")
        # Decimated copies of each channel and of each source. A CPU kernel takes rows in turn.
        copies = 6, 150
        if backend.has_kernels:
            copies = (2, 20) if backend.is_host else (12, 50)
        rows = count * copies[0] + min(count, MOST_SOURCES) * copies[1]
        return (rows * length + 16 * count**2) * dtype.itemsize

    @property
    def _bias(self) -> float:
        return 2 * math.log(self.strength)

    def pools(self, context: Context) -> bool:
        short = context.framing.total < LONGEST_EPOCH * context.sfreq
        return self.pool_epochs and short and context.items > 1 and context.channels is not None

    def prepare(self, signals: Array, context: Context) -> Chunk:
        frames = context.backend.cut(signals, context.framing.length, context.framing.hop)
        return Chunk(context.backend, frames, _grid(context), self._model, self._bias, len(signals))

    def _fit(self, gather: gathering.Gatherer, context: Context) -> Sources:
        found = fitting.search(context.backend, gather, context.channels or (), _grid(context))
        maps, shares = classify(found.candidates, self._model, self._bias)
        return Sources(found.filters, maps, shares, found.scaling)

    def fit(self, passes: Passes, context: Context) -> Sources:
        pool = gathering.Pool(lambda of_chunk: passes(lambda chunk, _: of_chunk(chunk)))
        return self._fit(pool, context)

    def restore(self, stored: dict[str, Any], channels: int) -> Sources:
        return Sources.restore(stored, channels)

    def estimate(self, signals: Chunk, context: Context) -> Estimate:
        backend = context.backend
        chunk = signals
        sources = context.fit
        maps = None
        if context.channels is not None and sources is None:
            sources = self._fit(gathering.EachFrame(chunk), context)
            maps = functools.partial(
                ocular_maps, *map(backend.detach, (sources.maps, sources.shares))
            )
        projection = chunk.apply_alone() if context.channels is None else chunk.apply(sources)
        return Estimate(functools.partial(backend.back_project, projection, chunk.frames), maps)


def _grid(context: Context) -> Grid:
    return Grid(context.framing.length, context.sfreq)
