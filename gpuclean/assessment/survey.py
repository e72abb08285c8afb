"""Spectra of short excerpts, which stand for a recording of any length."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends.containers import namespace, to_host
from gpuclean.io.groups import Group
from gpuclean.io.recording import Reader, Stream
from gpuclean.montage.leads import eye_distances

#: Hertz. What lies here is mostly the brain's.
EEG_BAND = 1.0, 25.0

_SECONDS = 2.0
_MOST_EXCERPTS = 48
_HIGHEST = 190.0  # Hertz.
_LEAST_RATE = 480.0  # Hertz, to which excerpts are averaged down.
_LARGEST = 1e12  # Spectra are clipped to this, so that their squares stay finite.
_BATCH = 2**17  # Samples that are transformed at once.
_PROBES = 64  # Samples of each excerpt that are compared with its extremes.
_NEAR_EYES = 65.0  # Degrees.


@dataclass(frozen=True)
class Survey:
    """Excerpts of a group's channels.

    Attributes
    ----------
    sfreq : float
    frequencies : ndarray, shape (bins,)
        Both in hertz.
    spectra : ndarray, shape (excerpts, channels, bins)
        Zero where a channel is missing. Their squares add up to the variance, in `unit`.
    unit : float
    flat, missing, railed : ndarray, shape (excerpts, channels)
        The share of each excerpt. A railed sample lies at the excerpt's highest or lowest value.
    levels : ndarray, shape (channels,)
        Each channel's usual value, in the data's unit.
    """

    sfreq: float
    frequencies: NDArray[Any]
    spectra: NDArray[Any]
    unit: float
    flat: NDArray[Any]
    missing: NDArray[Any]
    railed: NDArray[Any]
    levels: NDArray[np.float64]

    @cached_property
    def live(self) -> NDArray[np.bool_]:
        """Which ``(excerpts, channels)`` hold a signal throughout."""
        return np.asarray((self.flat == 0) & (self.missing < 0.25))

    def band(self, low: float, high: float, channels: Any) -> NDArray[np.float32]:
        """Return ``(excerpts, channels, values)``: the real and imaginary parts in a band."""
        first, stop = np.searchsorted(self.frequencies, (low, high))
        parts = np.ascontiguousarray(self.spectra[:, channels, first:stop]).view(np.float32)
        return np.asarray(parts * self.live[:, channels, None])

    def amplitude(self) -> float:
        """Return the usual deviation of a channel in `EEG_BAND`, or 0 if all are flat."""
        parts = self.band(*EEG_BAND, slice(None))
        powers = np.vecdot(parts, parts)[self.live]
        return self.unit * math.sqrt(np.median(powers)) if powers.size else 0.0


def covariance(parts: NDArray[Any]) -> NDArray[np.float64]:
    """Return ``(channels, channels)`` of `Survey.band`, which no loud excerpt dominates."""
    powers = np.vecdot(parts, parts).astype(float)
    middle = np.median(powers, axis=0)
    loudness = np.divide(powers, middle, out=np.zeros_like(powers), where=middle > 0).mean(axis=1)
    scaled = np.empty((parts.shape[1], len(parts), parts.shape[2]))
    np.multiply(parts.transpose(1, 0, 2), loudness.clip(1)[:, None] ** -0.5, out=scaled)
    flat = scaled.reshape(parts.shape[1], -1)
    return np.asarray(flat @ flat.T / len(parts))


def precision_of(parts: NDArray[Any]) -> NDArray[np.float64]:
    """Return the inverse of `covariance`, regularised and in no particular unit."""
    found = covariance(parts)
    middle = np.median(np.diag(found)) or 1.0
    count = len(found)
    ridge = 0.01 + 0.1 * count / max(1, parts.shape[0] * parts.shape[2])
    # With a common signal added, an average reference no longer lets the rest explain anything.
    return np.asarray(np.linalg.inv(found / middle + ridge * np.eye(count) + 1))


def left_out(precision: NDArray[Any]) -> NDArray[np.float32]:
    """Return ``(channels, channels)`` that give what the other channels do not explain of each."""
    return np.asarray(precision / np.diag(precision)[:, None], np.float32)


def usual(values: NDArray[Any], live: NDArray[np.bool_], share: Any = 0.5) -> NDArray[np.float64]:
    """Return each channel's quantile of ``(excerpts, channels)``, where it is live."""
    ordered = np.sort(np.where(live, values, np.inf), axis=0)
    ranks = np.rint((live.sum(axis=0) - 1).clip(0) * share).astype(int)
    return np.asarray(np.take_along_axis(ordered, ranks[None], 0)[0], float)


def near_eyes(group: Group) -> NDArray[np.bool_]:
    """Return which picked channels may have large blinks."""
    if not group.channels:
        return np.ones(len(group.picks), bool)
    return ~(eye_distances([group.channels[row] for row in group.picks]) > _NEAR_EYES)


def excerpt_length(stream: Stream) -> int:
    """Return the samples in each excerpt."""
    longest = max(stop - start for start, stop in stream.stretches)
    return max(1, min(round(_SECONDS * stream.sfreq), longest))


def excerpt_places(stream: Stream, length: int, most: int) -> list[tuple[int, int]]:
    """Return the item and first sample of each excerpt, avoiding spans that are marked as bad."""
    starts = np.concatenate([np.arange(a, b - length + 1, length) for a, b in stream.stretches])
    edges = np.ravel(stream.ignored)
    first = np.searchsorted(edges, starts + 0, "right")
    last = np.searchsorted(edges, starts + (length - 1), "right")
    clear = (first == last) & (first % 2 == 0)
    starts = starts[clear] if clear.any() else starts
    total = stream.items * len(starts)
    chosen = np.linspace(0, total - 1, min(total, most)).round().astype(int)
    return [(n // len(starts), int(starts[n % len(starts)])) for n in chosen.tolist()]


def _excerpts(read: Reader, group: Group) -> Iterator[NDArray[Any]]:
    length = excerpt_length(group.stream)
    places = excerpt_places(group.stream, length, _MOST_EXCERPTS)
    picks = np.array(group.picks)
    size = max(1, _BATCH // (length * len(picks)))
    for first in range(0, len(places), size):
        parts = [
            read(item * len(group.stream.indices) + picks, start, start + length)
            for item, start in places[first : first + size]
        ]
        stacked = parts[0][None] if len(parts) == 1 else namespace(parts[0]).stack(parts)
        yield to_host(stacked)


def _unit(centred: NDArray[Any]) -> float:
    """Return a usual amplitude of ``(..., samples)``, or 0 if every row is flat."""
    sizes = abs(centred[..., :: 1 + centred.shape[-1] // 16]).max(axis=-1)
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


def _railed(values: NDArray[Any]) -> NDArray[Any]:
    """Return the share of ``(..., samples)`` at the highest or lowest value, if those differ."""
    probes = np.ascontiguousarray(values[..., :: 1 + values.shape[-1] // _PROBES])
    highest = probes.max(axis=-1, keepdims=True)
    lowest = probes.min(axis=-1, keepdims=True)
    repeats = np.count_nonzero((probes == highest) | (probes == lowest), axis=-1) - 2
    return np.asarray(repeats.clip(0) * (highest > lowest)[..., 0] / probes.shape[-1])


def _block_means(values: NDArray[Any], factor: int) -> NDArray[np.float64]:
    """Return a new array with the mean of each whole block of samples."""
    if factor == 1:
        return np.array(values, float)
    blocks = values[..., : values.shape[-1] // factor * factor]
    means = blocks[..., ::factor].astype(float)
    for phase in range(1, factor):
        means += blocks[..., phase::factor]
    means /= factor
    return means


def _flat_parts(values: NDArray[Any], edges: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Return which parts of ``(..., samples)`` hold one value. They start at the `edges`."""
    stops = np.append(edges[1:], values.shape[-1])
    starts = values[..., edges]
    is_flat = (starts == values[..., stops - 1]) & (starts == values[..., (edges + stops) // 2])
    doubtful = is_flat.any(axis=-1)
    rows = values[doubtful]
    is_flat[doubtful] = np.maximum.reduceat(rows, edges, -1) == np.minimum.reduceat(rows, edges, -1)
    return np.asarray(is_flat)


def survey(read: Reader, group: Group) -> Survey:
    """Read excerpts from all over a group, which has at least one sample."""
    return survey_of(_excerpts(read, group), group.stream.sfreq)


@np.errstate(invalid="ignore", over="ignore")  # A damaged file can hold any float at all.
def survey_of(batches: Iterable[NDArray[Any]], sfreq: float) -> Survey:
    """Return the survey of some ``(excerpts, channels, samples)``."""
    import scipy.fft  # It loads slowly, but is three times as quick as NumPy's on a batch.

    found = []
    unit = 0.0
    for recorded in batches:
        factor = max(1, min(int(sfreq / _LEAST_RATE), recorded.shape[-1] // _PROBES))
        values = _block_means(recorded, factor)
        probes = recorded[..., ::factor] if factor > 1 else values
        length = values.shape[-1]
        frequencies = np.fft.rfftfreq(length, factor / sfreq)
        frequencies = frequencies[frequencies <= _HIGHEST]
        taper = np.hanning(length + 2)[1:-1]
        edges = np.unique(np.linspace(0, length, 2 + 3 * (length * factor > sfreq)).astype(int))[
            :-1
        ]
        means = values.mean(axis=-1)
        missing = np.zeros(values.shape[:2])
        flat = _flat_parts(probes, edges)
        railed = _railed(probes)
        if not np.isfinite(means).all():
            finite = abs(values) < 1e300
            missing = 1 - finite.mean(axis=-1)
            means = np.where(finite, values, 0).sum(axis=-1) / finite.sum(axis=-1)
            values = np.where(finite, values, np.nan_to_num(means)[..., None])
        values -= np.nan_to_num(means)[..., None]
        unit = unit or _unit(values)
        tapered = np.multiply(values, taper / (unit or 1.0), out=np.empty(values.shape, np.float32))
        gains = np.sinc(frequencies * factor / sfreq) / np.sinc(frequencies / sfreq)
        spectra = scipy.fft.rfft(tapered)[..., : len(frequencies)] * (1 / gains).astype(np.float32)
        found.append((spectra, flat.mean(axis=-1) * (length > 1), missing, railed, means))
    spectra, flat, missing, railed, means = map(np.concatenate, zip(*found, strict=True))
    parts = np.ascontiguousarray(spectra).view(np.float32)
    if not max(parts.max(), -parts.min()) < _LARGEST:
        spectra = np.nan_to_num(parts).clip(-_LARGEST, _LARGEST).view(np.complex64)
    levels = np.nan_to_num(usual(means, np.isfinite(means)), posinf=0)
    unit = (unit or 1.0) * math.sqrt(2 / length / np.dot(taper, taper))
    return Survey(sfreq, frequencies, spectra, float(unit), flat, missing, railed, levels)
