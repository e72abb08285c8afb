"""Runs several methods on one recording, and measures what each does."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpuclean.methods as methods
import gpuclean.metrics as metrics
import gpuclean.preprocess as preprocess
from gpuclean.backends.selection import Resources
from gpuclean.findings.events import Events, find_events
from gpuclean.io.recording import Stream
from gpuclean.montage.channels import Channel
from gpuclean.pipeline import arrays
from gpuclean.pipeline.files import Settings, open_file
from gpuclean.pipeline.inputs import Input
from gpuclean.steps.chain import Chain
from gpuclean.support.silence import silenced

_WARM_UP = 6.0  # Seconds, cleaned first so that imports and compilation are not timed.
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


def _load(
    path: Path, settings: Settings, seconds: float
) -> tuple[NDArray[Any], float, list[Channel], list[int], Any]:
    """Return the start of the longest stretch as ``(items, channels, samples)``, and what it is."""
    recording, groups = open_file(path, settings)
    stream, _, picks = max(groups, key=lambda group: len(group.picks))
    start, stop = max(stream.stretches, key=lambda span: span[1] - span[0])
    stop = min(stop, start + max(2, round(seconds * stream.sfreq)))
    items = min(stream.items, max(1, round(seconds * stream.sfreq / (stop - start))))
    rows = np.arange(items * len(stream.indices))
    values = recording.read(stream, rows, start, stop)
    for part in stream.ignored_parts(rows, start, stop):
        values[part] = np.nan
    channels = [recording.channels[index] for index in stream.indices]
    return values.reshape(items, len(channels), -1), stream.sfreq, channels, picks, recording


def _end_to_end(values: NDArray[Any], picks: list[int]) -> NDArray[Any]:
    return np.concatenate(values[:, picks], axis=-1)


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
        truth = truth.ravel()
        cleaned = cleaned.ravel()
        given = given.ravel()
        scores["snr_improvement_db"] = float(metrics.snr_improvement(truth, cleaned, given))
        scores["rrmse"] = float(metrics.rrmse(truth, cleaned))
        scores["correlation"] = float(metrics.correlation(truth, cleaned))
    return scores


def measure(
    path: Path,
    chosen: Mapping[str, methods.Method | None],
    settings: Settings,
    resources: Resources,
    seconds: float,
    truth_path: Path | None = None,
) -> Comparison:
    """Clean up to `seconds` of a file with each method. `truth_path` holds its clean signal."""
    values, sfreq, channels, picks, recording = _load(path, settings, seconds)
    given = _end_to_end(values, picks)
    names = [channels[row].name for row in picks]
    truth = None
    if truth_path is not None:
        true_values, true_rate, true_channels, true_picks, _ = _load(truth_path, settings, seconds)
        truth = _end_to_end(true_values, true_picks)
        if (true_rate, truth.shape, [true_channels[row].name for row in true_picks]) != (
            sfreq,
            given.shape,
            names,
        ):
            raise ValueError(
                f"{truth_path} must have the same EEG channels, rate and length as {path}"
            )
    artifact = _large_slow_waves(given, sfreq) if truth is None else np.nan_to_num(given - truth)
    events = find_events(given - artifact, artifact, sfreq, named=True)
    found = Comparison(names, sfreq, recording.unit, given, truth, artifact, events)

    def clean(part: NDArray[Any], method: methods.Method | None, rows: list[int]) -> Any:
        stream = Stream.unbroken(len(channels), sfreq, part.shape[2], len(part))
        data = Input(part, channels if recording.named else None, stream)
        cleaned, _ = arrays.clean(data, arrays.Request(Chain.of(method=method), rows, resources))
        return cleaned

    for title, method in chosen.items():
        # The whole recording may suit a method where this small part does not.
        with contextlib.suppress(ValueError), silenced():
            clean(values[:3, :, : round(_WARM_UP * sfreq)], method, picks[:3])
        try:
            began = time.perf_counter()
            cleaned = clean(values, method, picks)
            taken = time.perf_counter() - began
        except ValueError as error:
            found.failures[title] = str(error)
            continue
        found.results[title] = _end_to_end(cleaned, picks)
        found.scores[title] = {"seconds": taken} | _score(found, found.results[title])
    return found
