"""What the four wavelet methods have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.methods.base import Context, Estimate, Method
from gpuclean.support import validate
from gpuclean.transforms import wavelets
from gpuclean.transforms.framing import Framing

_DEEPEST = 16


@dataclass(frozen=True)
class WaveletMethod(Method):
    """A rule on wavelet bands. Subclasses set the defaults of these fields."""

    _stationary: ClassVar[bool] = True
    #: The paper's depth and sampling rate, which ``levels=None`` carries over to other rates.
    _paper_depth: ClassVar[tuple[int, float] | None] = None

    wavelet: str = ""
    levels: int | None = None
    frame: float = 10.0

    def __post_init__(self) -> None:
        if self.levels is not None or self._paper_depth is None:
            self._set(levels=validate.whole("levels", self.levels, 1, _DEEPEST))
        self._set(
            wavelet=wavelets.check_wavelet(self.wavelet),
            frame=validate.positive("frame", self.frame),
        )

    def _depth(self, sfreq: float) -> int:
        if self.levels is None and self._paper_depth is not None:
            levels, reference = self._paper_depth
            return min(_DEEPEST, max(1, levels + round(math.log2(sfreq / reference))))
        return self.levels or 1

    def framing(self, samples: int, sfreq: float) -> Framing:
        return Framing.fixed(samples, self.frame * sfreq, overlap=0.5)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        levels = self._depth(context.sfreq)
        if self._stationary:
            return (2 * levels + 6) * (context.framing.length + (1 << levels)) * dtype.itemsize
        return 6 * context.framing.length * dtype.itemsize

    @abstractmethod
    def _artifact(self, bands: list[Array], context: Context) -> list[Array]:
        """Return the part of each band that is artifact."""

    def _share_removed(self) -> float:
        """Return what the artifact is multiplied by. Once at the end is cheaper than by band."""
        return 1.0

    def estimate(self, signals: Array, context: Context) -> Estimate:
        frames = context.frames(signals)
        through = wavelets.through_stationary if self._stationary else wavelets.through_decimated
        artifact = through(
            context.backend,
            frames.values[:, 0],
            self.wavelet,
            self._depth(context.sfreq),
            lambda bands: self._artifact(bands, context),
        )
        scaled = frames._replace(scales=frames.scales * self._share_removed())
        return Estimate(context.backend.restore(scaled, artifact[:, None]))
