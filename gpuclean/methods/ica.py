"""Independent component analysis, with the ocular components projected out."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import Array, precision, to_host, to_like
from gpuclean.methods.base import Context, Estimate, Method, Passes
from gpuclean.methods.flat import flat_envelope, probes_of
from gpuclean.methods.radical import radical
from gpuclean.montage.channels import Channel
from gpuclean.montage.leads import ocular_leads
from gpuclean.support import validate
from gpuclean.support.silence import silenced
from gpuclean.transforms.bands import Grid
from gpuclean.transforms.framing import Framing

_FRAME = 30.0  # Seconds. There is one decomposition, and frames only bound the memory.
_MOST_SAMPLES = 60_000  # Longer recordings are thinned evenly for the fit.
_SAMPLES_PER_CHANNEL = 5
_SAMPLES_PER_WEIGHT = 20  # With fewer, a blink breaks up into many components.
_RANK_TOLERANCE = 1e-7  # In variance. Above the rounding of float32 data that has an offset.
_GRID = 256  # Steps in one standard deviation.
_GLITCH = 50.0  # A jump between samples, in mean jumps.
_OCULAR_BAND_TOP = 10.0  # Hertz.


@dataclass(frozen=True, eq=False)
class Components:
    """An ICA decomposition. Components are in order of falling variance.

    Attributes
    ----------
    ch_names : tuple of str
        The picked channels, then any EOG channels.
    maps : ndarray, shape (channels, components)
        The mixing matrix, in the data's unit.
    unmixing : ndarray, shape (components, channels)
    mean : ndarray, shape (channels,)
    ocular : tuple of int
        The components that were removed.
    converged : bool
        Near-Gaussian components often keep moving long after the ocular ones have settled.
    """

    ch_names: tuple[str, ...]
    maps: NDArray[Any]
    unmixing: NDArray[Any]
    mean: NDArray[Any]
    ocular: tuple[int, ...]
    converged: bool

    @property
    def ocular_maps(self) -> NDArray[Any]:
        """The maps of the removed components, shaped ``(ocular, channels)``."""
        return self.maps.T[list(self.ocular)]

    @property
    def found_eyes(self) -> bool:
        """Whether any component is removed."""
        return bool(self.ocular)

    def stored(self) -> dict[str, Any]:
        """Return the fields as plain values, for JSON."""
        return {key: np.asarray(value).tolist() for key, value in vars(self).items()}

    def time_courses(self, data: Array) -> NDArray[Any]:
        """Return ``(..., components, samples)`` for data whose channels are `ch_names`."""
        values = to_host(data)
        if values.ndim < 2 or values.shape[-2] != len(self.ch_names):
            raise ValueError(
                f"data must have the channels {self.ch_names}, got shape {values.shape}"
            )
        return np.asarray(self.unmixing @ (values - self.mean[:, None]))


class _Survey(NamedTuple):
    samples: NDArray[Any]  # (channels, samples), high-passed.
    slow_covariance: NDArray[Any]
    total: NDArray[Any]
    frames: int


@dataclass(frozen=True)
class ICA(Method):
    """Unmix the named channels, and subtract the ocular components.

    The fit runs on the host, on high-passed data at its true rank. Epochs share one fit.

    Parameters
    ----------
    algorithm : {"infomax", "fastica", "radical"}
        Extended infomax, symmetric FastICA with tanh, or RADICAL.
    components : sequence of int, optional
        The components to remove. By default, the one best correlated with each EOG channel and
        with the vertical and horizontal frontal derivations.
    correlation : float
        The least such correlation, from 1 to 10 Hz.
    max_components : int, optional
        Keep only this many principal components. By default as many as the data can support:
        n components need 20 n^2 samples.
    highpass : float
        In hertz, for the fit only.
    seed : int
    """

    name = "ica"
    revision = 2

    algorithm: str = "infomax"
    components: tuple[int, ...] | None = None
    correlation: float = 0.7
    max_components: int | None = None
    highpass: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        validate.choice("algorithm", self.algorithm, ("infomax", "fastica", "radical"))
        if self.components is not None:
            named = self.components if isinstance(self.components, Iterable) else [self.components]
            self._set(components=tuple(sorted({validate.whole("components", c, 0) for c in named})))
        if self.max_components is not None:
            self._set(max_components=validate.whole("max_components", self.max_components, 2))
        self._set(
            correlation=validate.number("correlation", self.correlation, 0, 1),
            highpass=validate.number("highpass", self.highpass, 0, _OCULAR_BAND_TOP / 2),
            seed=validate.whole("seed", self.seed, 0, 2**32 - 1),
        )

    def check_rate(self, sfreq: float) -> None:
        if self.highpass >= sfreq / 2:
            raise ValueError(
                f"highpass={self.highpass} is above the Nyquist frequency at sfreq={sfreq:g}"
            )

    def together(self, channels: Sequence[Channel] | None) -> list[int]:
        if channels is None or len(channels) < 2:
            raise ValueError(
                "ica needs two or more channels, named in ch_names, as unnamed rows are each one "
                "channel. To clean one channel alone, use method='adaptive'"
            )
        if self.components is None and len(ocular_leads(channels)) == 0:
            raise ValueError(
                "ica finds no EOG or frontal channel to choose components by. Name them with "
                "ICA(components=[...]), or use method='adaptive'"
            )
        return list(range(len(channels)))

    def framing(self, samples: int, sfreq: float) -> Framing:
        return Framing.fixed(samples, _FRAME * sfreq, overlap=0.0)

    def frame_bytes(self, context: Context, dtype: np.dtype[Any]) -> int:
        return 6 * 8 * len(context.channels or ()) * context.framing.length

    def pools(self, context: Context) -> bool:
        return True

    def _survey(self, signals: Array, context: Context) -> _Survey:
        import scipy.fft
        import scipy.ndimage

        frames = context.frames(signals)
        scales = to_host(frames.scales).astype(float)
        values = to_host(frames.values) * scales
        spectra = scipy.fft.dct(values)
        freqs = np.arange(values.shape[-1]) * context.sfreq / (2 * values.shape[-1])
        if self.highpass:
            spectra *= freqs**8 / (freqs**8 + self.highpass**8)
        passed = scipy.fft.idct(spectra)
        slow = scipy.fft.idct(spectra / (1 + (freqs / _OCULAR_BAND_TOP) ** 8))

        jumps = np.abs(np.diff(values, prepend=values[..., :1]))
        glitches = (jumps > _GLITCH * jumps.mean(axis=-1, keepdims=True)).any(axis=1)
        usable = ~scipy.ndimage.maximum_filter1d(glitches, max(1, round(context.sfreq)))
        usable &= jumps.any(axis=1)
        if frames.finite is not None:
            finite = to_host(frames.finite)
            usable &= (finite | ~finite.any(axis=-1, keepdims=True)).all(axis=1)
        every = -(-context.items * context.framing.total // _MOST_SAMPLES)
        thinned = usable & (np.arange(values.shape[-1]) % every == 0)
        slow = slow.transpose(1, 0, 2)[:, usable]
        total = (to_host(frames.offsets) * scales).sum(axis=0)[:, 0]
        return _Survey(
            passed.transpose(1, 0, 2)[:, thinned], slow @ slow.T, total, int((scales > 0).sum())
        )

    def fit(self, passes: Passes, context: Context) -> Components:
        channels = context.channels or ()
        parts, covariances, totals, counts = zip(*passes(self._survey), strict=True)
        samples = np.concatenate(parts, axis=1)
        mean = np.sum(totals, axis=0) / max(1, sum(counts))
        maps, unmixing, converged = self._decompose(samples)
        ocular = self.components
        if ocular is None:
            ocular = self._choose(unmixing, ocular_leads(channels), np.sum(covariances, axis=0))
        elif max(ocular, default=-1) >= len(unmixing):
            raise ValueError(
                f"components={ocular}, but the data has {len(unmixing)}, numbered from 0"
            )
        names = tuple(channel.name for channel in channels)
        return Components(names, maps, unmixing, mean, ocular, converged)

    def restore(self, stored: dict[str, Any], channels: int) -> Components:
        count = len(stored["unmixing"])
        shapes = {"maps": (channels, count), "unmixing": (count, channels), "mean": (channels,)}
        arrays = {key: validate.finite_array(key, stored[key], shapes[key]) for key in shapes}
        ocular = tuple(validate.whole("ocular", index, 0, count - 1) for index in stored["ocular"])
        names = tuple(stored["ch_names"])
        converged = bool(stored["converged"])
        return Components(names, ocular=ocular, converged=converged, **arrays)

    def _decompose(self, samples: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], bool]:
        channels, count = samples.shape
        if count < _SAMPLES_PER_CHANNEL * channels or not samples.any():
            warnings.warn(
                f"ica has {count} usable samples for {channels} channels, so it removes nothing",
                stacklevel=2,
            )
            return np.zeros((channels, 0)), np.zeros((0, channels)), False
        samples = samples - samples.mean(axis=1, keepdims=True)
        spread = samples.std(axis=1)
        gain = np.divide(1, spread, out=np.zeros(channels), where=spread > 0)
        covariance = samples @ samples.T / count
        variances, axes = np.linalg.eigh(covariance * np.outer(gain, gain))
        most = self.max_components or max(2, math.isqrt(count // _SAMPLES_PER_WEIGHT))
        kept = np.flatnonzero(variances > _RANK_TOLERANCE * variances[-1])[::-1][:most]
        whitening = (axes[:, kept] * _peak_signs(axes[:, kept]) / np.sqrt(variances[kept])).T * gain
        # The solvers can magnify rounding. On a grid and in a fixed order, they see the same
        # numbers whatever the unit, offset or batching.
        white = np.round(whitening @ samples * _GRID) / _GRID + 0.0
        rotation, converged = self._unmix(white[:, np.lexsort(white)])
        unmixing = rotation @ whitening
        unmixing /= (unmixing @ samples).std(axis=1, keepdims=True)
        maps = covariance @ unmixing.T @ np.linalg.inv(unmixing @ covariance @ unmixing.T)
        order = np.argsort(-(maps**2).sum(axis=0))
        signs = _peak_signs(maps)
        return (maps * signs)[:, order], (unmixing * signs[:, None])[order], converged

    def _unmix(self, white: NDArray[Any]) -> tuple[NDArray[Any], bool]:
        if len(white) == 1:
            return np.eye(1), True
        if self.algorithm == "radical":
            return radical(white, self.seed)
        with silenced() as caught:
            if self.algorithm == "infomax":
                from picard import picard

                # From a random start, extended infomax lets rounding choose among its optima.
                options = {"ortho": False, "whiten": False, "max_iter": 300}
                start = picard(white, extended=False, tol=1e-4, random_state=self.seed, **options)[
                    1
                ]
                caught.clear()
                rotation = picard(white, extended=True, tol=1e-6, w_init=start, **options)[1]
            else:
                from sklearn.decomposition import FastICA

                solver = FastICA(whiten=False, max_iter=300, tol=1e-8, random_state=self.seed)
                rotation = solver.fit(white.T).components_
        return rotation, not any("converge" in message for message in caught)

    def _choose(
        self, unmixing: NDArray[Any], leads: NDArray[Any], covariance: NDArray[Any]
    ) -> tuple[int, ...]:
        if len(unmixing) == 0:
            return ()
        powers = [((weights @ covariance) * weights).sum(axis=1) for weights in (leads, unmixing)]
        scale = np.sqrt(np.outer(*powers).clip(np.finfo(float).tiny))
        strength = np.abs(leads @ covariance @ unmixing.T) / scale
        return tuple(
            sorted({int(row.argmax()) for row in strength if row.max() > self.correlation})
        )

    def estimate(self, signals: Array, context: Context) -> Estimate:
        frames = context.frames(signals)
        fit = context.fit
        xp = context.backend.xp
        values = frames.values
        ocular = list(fit.ocular)
        maps = to_like(fit.maps[:, ocular].astype(precision(values)), values)
        unmixing = to_like(fit.unmixing[ocular].astype(precision(values)), values)
        mean = to_like(fit.mean[:, None].astype(precision(values)), values)
        scales = xp.where(frames.scales > 0, frames.scales, xp.ones_like(frames.scales))
        # Frames come centred on their own means, and the components have one mean throughout.
        sources = unmixing @ values + unmixing @ (frames.offsets - mean / scales)
        backend = context.backend
        grid = Grid(context.framing.length, context.sfreq)
        artifact = maps @ sources
        envelope = flat_envelope(backend, probes_of(backend, values, grid), grid)
        if backend.possibly(envelope < 1):
            artifact = artifact * backend.spline_curve(envelope, grid.factor, grid.samples)
        return Estimate(backend.restore(frames, artifact))


def _peak_signs(columns: NDArray[Any]) -> NDArray[Any]:
    """Return the sign of each column's largest entry, the first of near-equal ones."""
    sizes = np.abs(columns)
    peaks = (sizes >= 0.999 * sizes.max(axis=0)).argmax(axis=0)
    return np.asarray(np.sign(columns[peaks, np.arange(columns.shape[1])]))
