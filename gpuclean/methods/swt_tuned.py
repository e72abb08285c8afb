"""Stationary wavelet thresholding, with a threshold for each band tuned on reference data."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

import gpuclean.metrics as metrics
from gpuclean.backends import inputs, selection
from gpuclean.backends.containers import Array, to_host
from gpuclean.methods import thresholds
from gpuclean.methods.base import Context
from gpuclean.methods.wavelet_base import WaveletMethod
from gpuclean.support import validate
from gpuclean.transforms import wavelets

_GRID = np.linspace(0, 1, 21)
_KEPT_BANDS = ("alpha", "beta", "gamma")


class _ClassOrInstance:
    """Lets ``fit`` start from an instance's settings, or from the defaults on the class."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: Any) -> Any:
        return self._function.__get__(owner() if instance is None else instance)


@dataclass(frozen=True)
class SWTTuned(WaveletMethod):
    """Subtract the coefficients above ``k * std(band) * sqrt(2 ln N)``, in every band.

    Parameters
    ----------
    wavelet : str
        A discrete wavelet of PyWavelets.
    levels : int
    frame : float
        In seconds. Longer signals are cut into frames that overlap by half.
    k : float or sequence of float
        From 0 to 1: one for all bands, or one for each, from the approximation to the finest
        detail. 1 is the universal threshold. The paper lists none, so use `fit`.
    mode : {"hard", "soft"}
    """

    name = "swt-tuned"

    wavelet: str = "haar"
    levels: int = 5
    frame: float = 2.0
    k: float | tuple[float, ...] = 1.0
    mode: str = "hard"

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.choice("mode", self.mode, thresholds.MODES)
        if not isinstance(self.k, tuple | list | np.ndarray):
            self._set(k=validate.number("k", self.k, 0, 1))
        elif len(self.k) == self.levels + 1:
            self._set(k=tuple(validate.number("k", value, 0, 1) for value in self.k))
        else:
            raise ValueError(
                f"k must be one number, or {self.levels + 1} for the approximation and "
                f"{self.levels} levels, got {self.k!r}"
            )

    def _above(self, band: Array, k: float, samples: int) -> Array:
        threshold = k * thresholds.universal(thresholds.deviation(band), samples)
        return thresholds.above(band, threshold, self.mode)

    def _artifact(self, bands: list[Array], context: Context) -> list[Array]:
        each = self.k if isinstance(self.k, tuple) else (self.k,) * len(bands)
        samples = context.framing.length
        return [self._above(band, k, samples) for band, k in zip(bands, each, strict=True)]

    @_ClassOrInstance
    def fit(
        self, contaminated: Array, clean: Array, sfreq: float, *, tolerance: float = 0.2
    ) -> Self:
        """Return the method with each `k` swept for the best mean signal-to-artifact ratio.

        ``SWTTuned.fit(...)`` starts from the paper's settings, and ``SWTTuned(...).fit(...)``
        from yours. The bands are swept in turn, in steps of 0.05, until none changes.

        Parameters
        ----------
        contaminated, clean : array, shape (..., samples)
            The same EEG with and without artifacts. Rows are cut into frames.
        sfreq : float
            In hertz.
        tolerance : float
            The share by which alpha, beta and gamma power may differ from the clean signal's.
            If no setting manages that, the one that comes closest is returned.
        """
        rate = inputs.sampling_rate(sfreq)
        allowed = validate.number("tolerance", tolerance, 0)
        noisy, truth = self._reference_frames(contaminated, clean, rate)
        backend = selection.create("numpy")
        samples = noisy.shape[1]
        centred = noisy - noisy.mean(axis=1, keepdims=True)
        bands = wavelets.stationary(backend, centred, self.wavelet, self.levels)
        kept = [metrics.BANDS[name] for name in _KEPT_BANDS if metrics.BANDS[name][0] < rate / 2]
        wanted = np.array([metrics.band_power(truth, rate, band).sum() for band in kept])

        def removed(index: int, k: float) -> NDArray[Any]:
            parts = [np.zeros_like(bands[0])] * len(bands)
            parts[index] = self._above(bands[index], k, samples)
            return np.asarray(backend.wavelets.iswt(parts, self.wavelet)[:, :samples])

        def cost(cleaned: NDArray[Any]) -> tuple[float, float]:
            power = np.array([metrics.band_power(cleaned, rate, band).sum() for band in kept])
            miss = np.abs(power[wanted > 0] / wanted[wanted > 0] - 1) - allowed
            return float(miss.clip(0).sum()), -float(metrics.snr(truth, cleaned).mean())

        # The inverse is linear, so one band's share can change while the others stay.
        k = [1.0] * len(bands)
        cleaned = noisy - sum(removed(index, 1.0) for index in range(len(bands)))
        best = cost(cleaned)
        improved = True
        while improved:
            improved = False
            for index in range(len(bands)):
                others = cleaned + removed(index, k[index])
                for value in _GRID[::-1].round(2).tolist():
                    trial = others - removed(index, value)
                    score = cost(trial)
                    if score < best and not np.allclose(score, best, rtol=0, atol=1e-9):
                        k[index] = value
                        cleaned = trial
                        best = score
                        improved = True
        return replace(self, k=tuple(k))

    def _reference_frames(
        self, contaminated: Array, clean: Array, sfreq: float
    ) -> list[NDArray[Any]]:
        pair = [to_host(inputs.signal_array(data)).astype(float) for data in (contaminated, clean)]
        if pair[0].shape != pair[1].shape or pair[0].size == 0:
            raise ValueError(
                "contaminated and clean must have one shape and not be empty, got "
                f"{pair[0].shape} and {pair[1].shape}"
            )
        length = self.framing(pair[0].shape[-1], sfreq).length
        cut = [x[..., : x.shape[-1] // length * length].reshape(-1, length) for x in pair]
        usable = np.isfinite(cut).all(axis=(0, 2)) & (cut[1] != cut[1][:, :1]).any(axis=1)
        if not usable.any():
            raise ValueError("every frame of the reference data is flat or has non-finite samples")
        return [x[usable] for x in cut]
