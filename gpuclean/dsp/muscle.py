"""Estimates muscle activity from the channels of one head. It needs no positions.

Brain has far less fast power than slow. So the channels are unmixed into sources by that ratio, and
a source's excess of fast power gives the level of its muscle, and from that a gain at every
frequency. Only covariances and a sample of the spectra go to the host.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.base import Backend
from gpuclean.backends.containers import Array, row_dots, table, to_host, to_like
from gpuclean.backends.windows import mirrored

Floats = NDArray[Any]

#: The hertz up to which muscle is measured.
HIGHEST = 100.0
_HIGHEST_REMOVED = 500.0  # Hertz. The skin passes little muscle above that.
_HOP = 0.25  # Seconds. A frame is two hops.
_BLOCK = 16  # Frames. The sources are found for each two blocks.
_SLOW = 3.0, 15.0  # Hertz.
_LOWEST_FAST = 26.0  # Hertz.
_LOUDNESS_BAND = 26.0, 46.0  # Hertz.
_MAINS = np.array([50.0, 60.0])
_MAINS_WIDTH = 2.0  # Hertz to each side.
# Below this many hertz the brain hides muscle's spectrum, which is taken to rise to a corner.
_MEASURED_FROM = 30.0
_CORNER = 22.0
_SAMPLED_CELLS = 1500  # A cell is one frame of one channel.
_LOUD_SHARE = 0.1
_PASSED = 0.01  # The least of muscle's power that the amplifier must pass, for a bin to count.
_BRAIN_RATIO = 0.6  # The most fast power that a brain source has, over its slow power.
_FLOOR = 0.8  # Times a channel's usual fast power. Muscle that is smaller on the scalp stays.
_BANDS = 3
_BROADNESS = 2.0  # Muscle's level is at most so many times that of its weakest band.
_OVERSUBTRACTION = 1.8
_SMOOTHED_FRAMES = 9
_BURST = 10.0  # Times the floor, on a quarter of the channels.
_JUDGED_CHANNELS = 24
_CHANNELS_AT_ONCE = 4  # Their frames stay in a CPU's cache.
_RIDGE = 1e-3
_TINY = 1e-20


class Muscle(NamedTuple):
    """The muscle in some channels.

    Attributes
    ----------
    artifact : array, shape (channels, samples)
        In float32.
    curves : array, shape (3, bins)
        Frequencies in hertz, and the mean power density before and after it is subtracted.
    bursts : array, shape (bursts, 2)
        The first and last samples of the frames in which much of it is strong.
    """

    artifact: Array
    curves: Floats
    bursts: Floats


class _Profile(NamedTuple):
    """What a sample of a tile's cells shows.

    Attributes
    ----------
    slow, fast : slice
        Of the bins.
    shape : array, shape (bins,)
        Muscle's spectrum as this amplifier passes it. It is about 1 at 30 Hz.
    weights : array, shape (fast bins, 1 + _BANDS)
        They give muscle's level from all the fast bins' power, and from each band's.
    floor : float
    """

    slow: slice
    fast: slice
    shape: Floats
    weights: Floats
    floor: float


def _frequencies(hop: int, sfreq: float) -> Floats:
    hertz = np.fft.rfftfreq(2 * hop, 1 / sfreq)
    return hertz[hertz <= _HIGHEST_REMOVED]


def _window(hop: int, dtype: np.dtype[Any]) -> Floats:
    return np.sin(np.pi * np.arange(2 * hop) / (2 * hop)).astype(dtype)


def _smoother(count: int, reach: int, dtype: np.dtype[Any]) -> Floats:
    """Return the matrix of a running mean. Over three values, the middle one counts twice."""
    apart = abs(np.arange(count) - np.arange(count)[:, None])
    weights = (apart <= reach) * (1.0 + ((apart == 0) & (reach == 1)))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), dtype)


def _bins(hertz: Floats, low: float, high: float) -> slice:
    return slice(int(np.searchsorted(hertz, low)), int(np.searchsorted(hertz, high, "right")))


def _profile(powers: Floats, hertz: Floats) -> _Profile | None:
    """Return the profile of ``(cells, bins)``, or None if they hold nothing fast."""
    loudness = powers[:, _bins(hertz, *_LOUDNESS_BAND)].mean(axis=1)
    is_live = loudness > 1e-9
    if not is_live.any():
        return None
    powers = powers[is_live]
    loudness = loudness[is_live]
    loud = np.median(powers[loudness >= np.quantile(loudness, 1 - _LOUD_SHARE)], axis=0)
    loud = np.median([np.r_[loud[0], loud[:-1]], loud, np.r_[loud[1:], loud[-1]]], axis=0)
    rising = hertz**2 / (hertz**2 + _CORNER**2) * (1 + (_CORNER / _MEASURED_FROM) ** 2)
    measured = loud / loud[_bins(hertz, _LOWEST_FAST, _LOWEST_FAST + 10)].mean()
    shape = np.where(hertz < _MEASURED_FROM, rising, measured)

    fast = _bins(hertz, _LOWEST_FAST, HIGHEST - 1)
    is_hum = abs(hertz[fast, None] - _MAINS).min(axis=1) <= _MAINS_WIDTH
    usual = np.median(powers[::3, fast], axis=0)
    weights = ((shape[fast] > _PASSED) & ~is_hum) / (usual + _TINY)
    shares = weights * shape[fast] / (weights @ shape[fast])
    bands = ((shares.cumsum() - shares / 2) * _BANDS).astype(int)
    members = np.column_stack([np.ones(len(bands)), *(bands == band for band in range(_BANDS))])
    members[:, ~members.any(axis=0)] = 1
    weights = members * weights[:, None]
    weights /= shape[fast] @ weights + _TINY
    floor = _FLOOR * float(np.median(powers[:, fast] @ weights[:, 0]))
    return _Profile(_bins(hertz, *_SLOW), fast, shape.astype("f4"), weights.astype("f4"), floor)


def _unmixing(fast: Floats, slow: Floats) -> tuple[Floats, Floats]:
    """Return the ``(sources, channels)`` filters of two covariances, and their maps transposed."""
    from scipy import linalg

    total = fast + slow
    total[np.diag_indices(len(total))] += _RIDGE * np.trace(total) / len(total) + _TINY
    filters = linalg.eigh(fast, total, check_finite=False)[1].T
    return np.ascontiguousarray(filters), filters @ total


def _flat(spectra: Array) -> Array:
    return spectra.reshape(len(spectra), -1)


class _Windows:
    """Finds the muscle in windows of ``(channels, frames, 2, bins)``: real and imaginary parts."""

    def __init__(self, spectra: Array, profile: _Profile) -> None:
        self._spectra = spectra
        self._profile = profile
        self._shape = to_like(_OVERSUBTRACTION * profile.shape, spectra)
        weights = profile.weights
        self._fast = spectra[..., profile.fast] * to_like(np.sqrt(weights[:, 0]), spectra)
        slow_bins = profile.slow.stop - profile.slow.start
        self._slow = spectra[..., profile.slow] * slow_bins**-0.5
        relative = weights / (weights[:, :1] + _TINY)
        self._band_weights = to_like(np.tile(relative.T, 2), spectra)

    def is_flat(self) -> Array:
        """Return which ``(channels, frames)`` are flat."""
        cells = self._slow.reshape(*self._slow.shape[:2], -1)
        return row_dots(cells, cells) < 1e-7 * self._profile.floor

    def covariances(self, frames: slice) -> Floats:
        """Return the fast and the slow ``(channels, channels)``, on the host."""
        bands = _flat(self._fast[:, frames]), _flat(self._slow[:, frames])
        return np.array([to_host(band @ band.T) for band in bands])

    def _levels(self, filters: Array, peaks: Floats, frames: slice) -> Floats:
        """Return the muscle's level in ``(sources, frames)``. `peaks` are the maps' squares."""
        shape = len(filters), frames.stop - frames.start, -1
        fast = (filters @ _flat(self._fast[:, frames])).reshape(shape)
        slow = (filters @ _flat(self._slow[:, frames])).reshape(shape)
        by_band = self._band_weights @ (fast * fast).reshape(-1, fast.shape[-1]).T
        smoother = table(_smoother, shape[1], 1, like=fast)
        by_band = to_host(by_band.reshape(-1, shape[1]) @ smoother.T).reshape(-1, *shape[:2])
        # A rhythm or a seizure's fast onset fills one band, where muscle fills them all.
        levels = np.minimum(by_band[0], _BROADNESS * by_band[1:].min(axis=0))
        usual_slow = np.sort(to_host(row_dots(slow, slow)))[:, shape[1] // 2, None]
        levels -= _BRAIN_RATIO * usual_slow
        floor = self._profile.floor
        return np.asarray(levels * (1 - (floor / np.maximum(levels * peaks[:, None], floor)) ** 2))

    def muscle(self, frames: slice, covariances: Floats, fade: Floats) -> Array | None:
        """Return the muscle's spectra in some frames, times a fade, or None if there is none."""
        part = self._spectra[:, frames]
        filters, maps = _unmixing(*covariances)
        levels = self._levels(to_like(filters, part), (maps**2).max(axis=1), frames)
        is_active = levels.max(axis=1) > 0
        if not is_active.any():
            return None
        sources = to_like(filters[is_active], part) @ _flat(part)
        sources = sources.reshape(-1, *part.shape[1:])
        powers = sources[:, :, 0] ** 2 + sources[:, :, 1] ** 2
        powers = table(_smoother, len(fade), _SMOOTHED_FRAMES // 2, like=part) @ powers
        powers = powers @ table(_smoother, part.shape[-1], 1, like=part)
        expected = to_like(levels[is_active, :, None], part) * self._shape
        gains = (expected / (powers + _TINY)).clip(0, 1) * to_like(fade[:, None], part)
        muscle = _flat(sources * gains[:, :, None])
        placed_maps = to_like(np.ascontiguousarray(maps[is_active].T), part)
        return (placed_maps @ muscle).reshape(part.shape)


def _spectra(backend: Backend, signals: Array, hop: int, bins: int) -> tuple[Array, float]:
    """Return ``(channels, frames, 2, bins)`` in float32, and the amplitude that is their unit."""
    xp = backend.xp
    filled, _ = backend.fill_gaps(signals)
    samples = int(filled.shape[1])
    sparse = abs(np.diff(to_host(filled[:, :: max(1, samples // 64)])))
    scale = float(np.median(sparse[sparse > 0])) if sparse.any() else 1.0
    scaled = xp.astype(filled - filled[:, :1], xp.float32, copy=False)
    after = 2 * hop - samples % hop
    order = table(mirrored, samples, hop, after, like=scaled)
    padded = xp.concat([scaled[:, order[:hop]], scaled, scaled[:, order[-after:]]], axis=-1)
    frames = backend.sliding(padded, 2 * hop, hop)
    window = table(_window, hop, like=scaled) * (1 / scale)
    parts = []
    for first in range(0, len(frames), _CHANNELS_AT_ONCE):
        own = frames[first : first + _CHANNELS_AT_ONCE]
        centred = own - xp.mean(own, axis=-1, keepdims=True)
        spectra = backend.fft.rfft(centred * window)[..., :bins]
        parts.append(xp.stack([spectra.real, spectra.imag], axis=2))
    return xp.concat(parts), scale


def _signals(backend: Backend, spectra: Array, scale: float, hop: int, samples: int) -> Array:
    window = table(_window, hop, like=spectra) * scale
    parts = []
    for first in range(0, len(spectra), _CHANNELS_AT_ONCE):
        own = spectra[first : first + _CHANNELS_AT_ONCE]
        frames = backend.fft.irfft(own[:, :, 0] + 1j * own[:, :, 1], n=2 * hop) * window
        parts.append(_flat(frames[:, :-1, hop:] + frames[:, 1:, :hop])[:, :samples])
    return backend.xp.concat(parts)


def _sampled_powers(spectra: Array, less: Array | None = None) -> Floats:
    """Return ``(cells, bins)`` from all over the channels and the frames."""
    channels, frames = spectra.shape[:2]
    stride = 1 + channels * frames // _SAMPLED_CELLS
    stride = next(each for each in itertools.count(stride) if math.gcd(each, frames) == 1)
    cells = to_host(spectra.reshape(channels * frames, 2, -1)[::stride])
    if less is not None:
        cells = cells - to_host(less.reshape(channels * frames, 2, -1)[::stride])
    return np.asarray(cells[:, 0] ** 2 + cells[:, 1] ** 2)


def _bursts(muscle: Array, profile: _Profile, hop: int) -> Floats:
    weights = np.zeros(muscle.shape[2:], "f4")
    weights[:, profile.fast] = profile.weights[:, 0]
    judged = muscle[:: math.ceil(len(muscle) / _JUDGED_CHANNELS)]
    levels = to_host(judged.reshape(*judged.shape[:2], -1) ** 2 @ to_like(weights.ravel(), muscle))
    (frames,) = np.nonzero((levels > _BURST * profile.floor).mean(axis=0) >= 0.25)
    return np.asarray(hop * (frames[:, None] + [-1, 1]))


def estimate(backend: Backend, signals: Array, sfreq: float) -> Muscle | None:
    """Return the muscle in ``(channels, samples)``, or None if there is none."""
    hop = round(_HOP * sfreq)
    hertz = _frequencies(hop, sfreq)
    spectra, scale = _spectra(backend, signals, hop, len(hertz))
    powers = _sampled_powers(spectra)
    profile = _profile(powers, hertz)
    if profile is None:
        return None
    windows = _Windows(spectra, profile)
    count = spectra.shape[1]
    edges = np.linspace(0, count, 1 + max(2, round(count / _BLOCK))).astype(int).tolist()
    covariances = [windows.covariances(slice(*pair)) for pair in itertools.pairwise(edges)]
    found = None
    for number, (first, middle, last) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        heights = first == 0, 1, last == count
        fade = np.interp(np.arange(first, last), (first, middle, last), heights).astype("f4")
        both = covariances[number] + covariances[number + 1]
        part = windows.muscle(slice(first, last), both, fade)
        if part is not None:
            found = backend.xp.zeros_like(spectra) if found is None else found
            found[:, first:last] += part
    if found is None:
        return None
    is_flat = windows.is_flat()
    if backend.possibly(is_flat):
        found = found * ~is_flat[..., None, None]
    density = 2 * scale**2 / (sfreq * hop)
    means = (each.mean(axis=0, dtype=float) for each in (powers, _sampled_powers(spectra, found)))
    curves = np.array([hertz, *(density * mean for mean in means)])[:, _bins(hertz, 1, HIGHEST)]
    artifact = _signals(backend, found, scale, hop, signals.shape[1])
    return Muscle(artifact, curves, _bursts(found, profile, hop))
