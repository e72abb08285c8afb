"""The published S-transform threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuclean.backends.containers import Array
from gpuclean.backends.windows import Band
from gpuclean.methods.base import Context, Estimate, Method
from gpuclean.support import validate
from gpuclean.transforms.framing import Framing


@dataclass(frozen=True)
class Stockwell(Method):
    """Shrink the largest S-transform coefficients in the ocular band, exactly as published.

    This is a baseline. It shrinks the top few percent of coefficients whether or not there is
    a blink, so it changes clean EEG too.

    Parameters
    ----------
    factor : float
        What coefficients above the threshold are multiplied by, from 0 to 1.
    band : (float, float)
        The rows that are thresholded, in hertz, both ends included.
    deviations : float
        The threshold is the band's mean magnitude plus this many standard deviations.
    frame : float
        In seconds. Longer signals are cut into frames that overlap by half.
    """

    name = "stockwell"

    factor: float = 0.4
    band: tuple[float, float] = (0.5, 16.0)
    deviations: float = 2.0
    frame: float = 4.0

    def __post_init__(self) -> None:
        if not isinstance(self.band, tuple | list | np.ndarray) or len(self.band) != 2:
            raise TypeError(f"band must be (low, high) in hertz, got {self.band!r}")
        low, high = (validate.number("band", edge, 0) for edge in self.band)
        if low >= high:
            raise ValueError(f"band must be (low, high) with low below high, got {self.band!r}")
        self._set(
            factor=validate.number("factor", self.factor, 0, 1),
            band=(low, high),
            deviations=validate.number("deviations", self.deviations, 0),
            frame=validate.positive("frame", self.frame),
        )

    def check_rate(self, sfreq: float) -> None:
        if self.band[1] > sfreq / 2:
            raise ValueError(
                f"band {self.band} reaches above the Nyquist frequency, {sfreq / 2:g} Hz at "
                f"sfreq={sfreq:g}; lower the band, or check that sfreq is in hertz"
            )

    def framing(self, samples: int, sfreq: float) -> Framing:
        return Framing.fixed(samples, self.frame * sfreq, overlap=0.5)

    def _rows(self, context: Context) -> Band:
        return Band.between(*self.band, context.framing.length, context.sfreq)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        band = self._rows(context)
        fused = context.backend.stockwell_bytes(band, dtype) if band.rows else 0
        return fused + 4 * band.length * dtype.itemsize

    def estimate(self, signals: Array, context: Context) -> Estimate:
        backend = context.backend
        band = self._rows(context)
        frames = context.frames(signals)
        if band.rows == 0:
            return Estimate(frames.values * 0)
        spectra = backend.spectrum(frames.values[:, 0])
        spectra[:, :1] += frames.offsets[:, 0]  # The formula sees the mean, if faintly.
        # A row's mean over time is its Fourier coefficient, so the inverse needs no more.
        outliers = backend.outlier_means(spectra, band, self.deviations)
        artifact = backend.band_signals(outliers, band, 1 - self.factor)
        return Estimate(backend.restore(frames, artifact[:, None]))
