"""Stationary wavelet thresholding, with the threshold drawn from spike zones."""

from dataclasses import dataclass

from gpuclean.backends.containers import Array, namespace, row_dots
from gpuclean.methods import thresholds
from gpuclean.methods.base import Context
from gpuclean.methods.wavelet_base import WaveletMethod
from gpuclean.support import validate


@dataclass(frozen=True)
class SWTZones(WaveletMethod):
    """Invert and shrink details that stand above a level's spike zones.

    A spike is a detail whose magnitude is above both its neighbours', and with them it forms a
    zone. Zones with a large coefficient of variation are artifact zones. The published threshold
    depends on the unit of the data, so `variation` and `scale` are our reading of it.

    Parameters
    ----------
    wavelet : str
        A discrete wavelet of PyWavelets.
    levels : int, optional
        By default 8 at 128 Hz, and the depth with the same frequencies at other rates.
    frame : float
        In seconds. Longer signals are cut into frames that overlap by half.
    factor : float
        What coefficients above the threshold are multiplied by, from -1 to 1.
    variation : float
        A zone's coefficient of variation is large above this multiple of the level's mean one.
    scale : float
        The threshold is this multiple of the mean plus the deviation of the zones' magnitudes.
    """

    name = "swt-zones"
    _paper_depth = (8, 128.0)

    wavelet: str = "sym3"
    factor: float = -0.7
    variation: float = 0.25
    scale: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            factor=validate.number("factor", self.factor, -1, 1),
            variation=validate.number("variation", self.variation, 0),
            scale=validate.positive("scale", self.scale),
        )

    def _threshold(self, sizes: Array) -> Array:
        """Return a level's threshold, which is infinite if it has no artifact zone."""
        xp = namespace(sizes)

        def mean_where(chosen: Array, values: Array) -> Array:
            return row_dots(chosen, values)[:, None] / xp.sum(chosen, axis=-1, keepdims=True).clip(
                1
            )

        before = xp.roll(sizes, 1, axis=-1)
        after = xp.roll(sizes, -1, axis=-1)
        spikes = xp.astype((sizes > before) & (sizes > after), sizes.dtype)
        means = (before + sizes + after) / 3
        variances = ((before - means) ** 2 + (sizes - means) ** 2 + (after - means) ** 2) / 3
        variations = xp.sqrt(variances) / means.clip(xp.finfo(sizes.dtype).tiny)
        zones = spikes * (variations >= self.variation * mean_where(spikes, variations))
        mean = mean_where(zones, means)
        spread = xp.sqrt(mean_where(zones, variances + (means - mean) ** 2))
        return xp.where(mean > 0, self.scale * (mean + spread), xp.full_like(mean, xp.inf))

    def _share_removed(self) -> float:
        return 1 - self.factor

    def _artifact(self, bands: list[Array], context: Context) -> list[Array]:
        removed = [bands[0] * 0]
        for band in bands[1:]:
            threshold = self._threshold(abs(context.backend.detach(band)))
            removed.append(thresholds.above(band, threshold))
        return removed
