"""Runs several methods on one recording, and measures what each does."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpuclean.metrics as metrics
import gpuclean.preprocess as preprocess
from gpuclean.benchmarking.denoisers import Denoiser, DenoiserError
from gpuclean.benchmarking.excerpts import read_excerpt
from gpuclean.benchmarking.mixtures import errors
from gpuclean.benchmarking.peers import UnsuitableError
from gpuclean.findings.events import Events, find_events
from gpuclean.pipeline.files import Settings

_MARGIN = 0.25  # Seconds to each side of an artifact that count as inside it.
_BANDS = ("delta", "theta", "alpha", "beta")


@dataclass
class Comparison:
    """Each method's result. Signals are the picked channels, ``(channels, samples)``."""

    names: list[str]
    sfreq: float
    unit: str
    given: NDArray[Any]
    truth: NDArray[Any] | None
    artifact: NDArray[Any]
    events: Events
    results: dict[str, NDArray[Any]] = field(default_factory=dict)
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)


def _large_slow_waves(given: NDArray[Any], sfreq: float) -> NDArray[Any]:
    """Return what stands out from 1 to 10 Hz: a plain detector that favours no method."""
    slow = np.nan_to_num(
        preprocess.lowpass(given, sfreq, 10) - preprocess.lowpass(given, sfreq, 1),
        posinf=0,
        neginf=0,
    )
    return np.asarray(
        slow * (np.abs(slow) > 5 * np.median(np.abs(slow), axis=1, keepdims=True) / 0.6745)
    )


def _score(found: Comparison, cleaned: NDArray[Any]) -> dict[str, float]:
    inside = np.zeros(cleaned.shape[1], bool)
    for event in found.events:
        first = max(0, round((event.onset - _MARGIN) * found.sfreq))
        inside[first : round((event.onset + event.duration + _MARGIN) * found.sfreq)] = True
    truth = found.given if found.truth is None else found.truth
    finite = np.isfinite(found.given) & np.isfinite(truth)
    means = np.where(finite, found.given, 0).sum(axis=1, keepdims=True) / finite.sum(
        axis=1, keepdims=True
    ).clip(1)
    given = np.where(finite, found.given - means, 0)
    cleaned = np.where(finite, cleaned - means, 0)
    truth = np.where(finite, truth - means, 0)

    def changed(times: NDArray[Any]) -> float:
        return (
            float(metrics.rrmse(given[:, times].ravel(), cleaned[:, times].ravel()))
            if times.any()
            else np.nan
        )

    scores = {"removed_inside": changed(inside), "removed_outside": changed(~inside)}
    for band in _BANDS:
        before = metrics.band_power(truth, found.sfreq, band).sum()
        after = metrics.band_power(cleaned, found.sfreq, band).sum()
        scores[f"{band}_kept"] = after / before if before else np.nan
    if found.truth is not None:
        figures = errors(truth, cleaned, given, found.sfreq)
        scores["snr_improvement_db"] = float(figures["snr_improvement"])
        scores |= {name: float(figures[name]) for name in ("rrmse", "correlation")}
    return scores


def measure(
    path: Path,
    denoisers: Mapping[str, Denoiser],
    settings: Settings,
    seconds: float,
    truth_path: Path | None = None,
) -> Comparison:
    """Clean up to `seconds` of a file with each denoiser. `truth_path` holds its clean signal."""
    excerpt = read_excerpt(path, settings, seconds)
    given = excerpt.end_to_end
    sfreq = excerpt.sfreq
    truth = None
    if truth_path is not None:
        true = read_excerpt(truth_path, settings, seconds)
        truth = true.end_to_end
        if (true.sfreq, truth.shape, true.names) != (sfreq, given.shape, excerpt.names):
            raise ValueError(
                f"{truth_path} must have the same EEG channels, rate and length as {path}"
            )
    artifact = _large_slow_waves(given, sfreq) if truth is None else np.nan_to_num(given - truth)
    events = find_events(given - artifact, artifact, sfreq, named=True)
    found = Comparison(excerpt.names, sfreq, excerpt.recording.unit, given, truth, artifact, events)

    channels = excerpt.channels if excerpt.recording.named else None
    names = [channel.name for channel in channels] if channels else None
    arguments = excerpt.items, sfreq, names
    for title, general in denoisers.items():
        denoiser = general.on(channels, excerpt.picks)
        denoiser.warm_up(*arguments)
        try:
            found.results[title] = np.concatenate(denoiser(*arguments), axis=-1)
        except (UnsuitableError, DenoiserError) as error:
            found.failures[title] = str(error)
            continue
        found.scores[title] = {"seconds": denoiser.seconds[0]} | _score(found, found.results[title])
    return found
