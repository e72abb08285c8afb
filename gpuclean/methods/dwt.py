"""Statistical thresholding of the decimated wavelet transform."""

from dataclasses import dataclass

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array
from gpuclean.methods import thresholds
from gpuclean.methods.base import Context
from gpuclean.methods.wavelet_base import WaveletMethod
from gpuclean.support import validate


@dataclass(frozen=True)
class DWT(WaveletMethod):
    """Shrink each level's largest details: the wavelet baseline of the S-transform paper.

    The paper gives no wavelet, depth or factor, so those defaults are ours.

    Parameters
    ----------
    wavelet : str
        A discrete wavelet of PyWavelets.
    levels : int, optional
        By default, enough for the details to reach down to 0.5 Hz: 8 at 256 Hz.
    frame : float
        In seconds. Longer signals are cut into frames that overlap by half.
    factor : float
        What coefficients above the threshold are multiplied by, from 0 to 1.
    rule : {"mean+std", "std"}
        The threshold on a level's magnitudes: ``mean|C| + deviations * std|C|``, or
        ``deviations * std(C)``.
    deviations : float, optional
        By default 2 for the first rule and 1.5 for the second, as published.
    """

    name = "dwt"
    _stationary = False
    _paper_depth = (8, 256.0)

    wavelet: str = "sym3"
    factor: float = 0.4
    rule: str = "mean+std"
    deviations: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.choice("rule", self.rule, ("mean+std", "std"))
        self._set(factor=validate.number("factor", self.factor, 0, 1))
        if self.deviations is not None:
            self._set(deviations=validate.number("deviations", self.deviations, 0))

    def _large(self, band: Array, backend: Backend) -> Array:
        if self.rule == "mean+std":
            return backend.outliers(band, 2.0 if self.deviations is None else self.deviations)
        deviations = 1.5 if self.deviations is None else self.deviations
        return thresholds.above(band, thresholds.deviation(backend.detach(band)) * deviations)

    def _share_removed(self) -> float:
        return 1 - self.factor

    def _artifact(self, bands: list[Array], context: Context) -> list[Array]:
        return [bands[0] * 0, *(self._large(band, context.backend) for band in bands[1:])]
