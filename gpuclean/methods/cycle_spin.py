"""Translation-invariant wavelet denoising."""

from dataclasses import dataclass

from gpuclean.backends.containers import Array
from gpuclean.methods import thresholds
from gpuclean.methods.base import Context
from gpuclean.methods.wavelet_base import WaveletMethod
from gpuclean.support import validate


@dataclass(frozen=True)
class CycleSpin(WaveletMethod):
    """Denoise at every shift and average, computed as one stationary transform.

    As published it keeps large coefficients, so it removes broadband noise and leaves blinks.

    Parameters
    ----------
    wavelet : str
        A discrete wavelet of PyWavelets.
    levels : int
    frame : float
        In seconds. Longer signals are cut into frames that overlap by half.
    mode : {"soft", "hard"}
    scale : float
        A multiple of the universal threshold, whose sigma is from the finest level's median.
    reverse : bool
        Treat what denoising keeps as the artifact. This removes blinks, and most slow EEG.
    """

    name = "cycle-spin"

    wavelet: str = "sym8"
    levels: int = 5
    mode: str = "soft"
    scale: float = 1.0
    reverse: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.choice("mode", self.mode, thresholds.MODES)
        self._set(
            scale=validate.number("scale", self.scale, 0),
            reverse=validate.flag("reverse", self.reverse),
        )

    def _artifact(self, bands: list[Array], context: Context) -> list[Array]:
        sigma = thresholds.noise_level(context.backend, bands[-1])
        threshold = self.scale * thresholds.universal(sigma, context.framing.length)
        kept = [thresholds.above(band, threshold, self.mode) for band in bands[1:]]
        if self.reverse:
            return [bands[0], *kept]
        return [bands[0] * 0, *(band - part for band, part in zip(bands[1:], kept, strict=True))]
