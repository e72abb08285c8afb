"""What ``method=None`` stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.methods.base import Context, Estimate, Method
from gpuclean.montage.channels import Channel
from gpuclean.transforms.framing import Framing

_FRAME = 2**14  # Samples.


@dataclass(frozen=True)
class NoMethod(Method):
    """Finds no artifact, so that the other steps can run alone."""

    name = "none"

    def together(self, channels: Sequence[Channel] | None) -> list[int]:
        return [n for n, channel in enumerate(channels or ()) if channel.kind != "eog"]

    def framing(self, samples: int, sfreq: float) -> Framing:
        return Framing.even(samples, _FRAME, overlap=0, multiple=1)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        return len(context.channels or "1") * context.framing.length * dtype.itemsize

    def estimate(self, signals: Array, context: Context) -> Estimate:
        backend, framing = context.backend, context.framing
        return Estimate(backend.xp.zeros_like(backend.cut(signals, framing.length, framing.hop)))
