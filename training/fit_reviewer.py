"""Fits the network behind the findings, on results whose outcome is known."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

import gpuclean
from gpuclean.backends import selection
from gpuclean.backends.network import Network, run
from gpuclean.findings import clusters, statistics
from gpuclean.findings.checker import Checker
from gpuclean.findings.piece import Piece
from gpuclean.findings.review import Verdict
from gpuclean.io.groups import Group
from gpuclean.io.recording import Stream
from gpuclean.methods.adaptive.model import Calibration, Model
from training import heads, networks
from training.descent import fit_to_features
from training.recordings import Recordings
from training.trial import WithModel
from training.waves import Waves

_RATE = 60
_CAPS_PER_SCALP = 3
_FEATURE_NOISE = 0.5  # With less, it is sure of itself where the classifier is wrong too.
_MOST_CHANNELS = 24  # Of more, the checker would take only some.
_SECONDS = (30, 60, 60, 120, 120)
_TRIAL_SECONDS = (2, 4, 10)


class Result(NamedTuple):
    """Each cluster's features by name, and its verdicts: 1, 0, or NaN where either would do."""

    features: list[dict[str, float]]
    labels: list[Verdict]


def _artifact(head: heads.Head, names: list[str] | None, waves: Waves, model: Model) -> np.ndarray:
    """Return what is removed. The model's own failures are too rare, so others stand in as well."""
    has_planted = head.planted.any()
    if waves.chance(0.05):
        method = waves.one_of(("stockwell", "dwt"))
    elif has_planted and waves.chance(0.18):  # A classifier that takes every source.
        greedy = {name: Calibration(0, 20) for name in ("ocular", "ungated")}
        calibration = model.calibration | greedy
        method = WithModel(trained=dataclasses.replace(model, calibration=calibration))
    else:
        strength = 1 if waves.chance(0.65) else waves.one_of((0.1, 0.3, 4))
        method = WithModel(strength, trained=model)
    x = (head.kept + head.eyes).astype(np.float32)
    removed = gpuclean.separate(x, _RATE, ch_names=names, method=method, workers=1).artifact

    if waves.chance(0.08):
        removed = removed * max(0, waves.rng.uniform(-0.3, 0.8))
    elif has_planted and waves.chance(0.12):
        removed = removed + waves.rng.uniform(0.2, 1) * head.planted.astype(np.float32)
    return removed


def _between(value: float, low: float, high: float) -> float:
    return 1.0 if value > high else 0.0 if value < low else np.nan


def _left(pattern: np.ndarray, eyes: np.ndarray, taken: np.ndarray) -> float:
    """Return what is left of the mean blink with this pattern, faint ones included.

    The others are ``(samples, channels)``. It is 0 for a few glances beside many blinks.
    """
    course = eyes @ pattern
    energies = np.vecdot(eyes, eyes)
    if course @ course < 0.3 * energies.sum() * (pattern @ pattern):
        return 0.0
    during = course > 0.35 * (pattern @ pattern)
    mean = eyes[during].sum(axis=0)
    return abs(1 - taken[during].sum(axis=0) @ mean / (mean @ mean + 1e-9))


def _result(head: heads.Head, named: bool, waves: Waves, model: Model) -> Result:
    backend = selection.create(selection.host_backend("auto"))
    x = head.kept + head.eyes
    names = [channel.name for channel in head.channels] if named else None
    removed = _artifact(head, names, waves, model)
    rows = np.flatnonzero([c.kind == "eeg" for c in head.channels])
    stream = Stream.unbroken(len(x), _RATE, x.shape[1])
    checker = Checker(Group(stream, list(head.channels) if named else None, rows.tolist()), backend)
    checker.add(Piece(rows, 0, x.shape[1], x[rows], (x - removed)[rows]))
    peaks, setting = checker.peaks()

    def band_passed(values: np.ndarray) -> np.ndarray:
        sums = backend.block_sums(values[rows], _RATE // 20)
        return backend.correlate(sums, statistics.BAND_PASS).T

    whole, eyes, planted, taken = map(band_passed, (x, head.eyes, head.planted, removed))
    found = clusters.find_clusters(peaks)
    labels = []
    for cluster in found:
        mean = cluster.weights @ whole[cluster.peaks.sample]
        own = cluster.weights @ eyes[cluster.peaks.sample]
        brain = cluster.weights @ planted[cluster.peaks.sample]
        gone = cluster.weights @ taken[cluster.peaks.sample]
        ocular = own @ mean / (mean @ mean)
        cerebral = brain @ mean / (mean @ mean)
        lost = (gone - own * (ocular > 0)) @ brain / (brain @ brain + 1e-9) * (cerebral > 0.35)
        left = _left(own, eyes, taken) if ocular > 0.25 else 0.0
        labels.append(
            Verdict(_between(ocular, 0.3, 0.5), _between(left, 0.2, 0.3), _between(lost, 0.2, 0.35))
        )
    return Result([clusters.describe(cluster, peaks, setting) for cluster in found], labels)


def results(recordings: Recordings, model: Model, seed: Sequence[int], count: int) -> list[Result]:
    """Return the results of about `count` recordings."""
    rng = np.random.default_rng(seed)
    found = []
    for number in range(count):
        if number % _CAPS_PER_SCALP == 0:
            scalp = heads.Scalp(Waves(recordings, rng, _RATE, _RATE * int(rng.choice(_SECONDS))))
        head = heads.draw(scalp)
        waves = scalp.waves
        if waves.chance(0.12):
            start = rng.integers(waves.samples - 10 * _RATE)
            head = head.cut(start, start + waves.one_of(_TRIAL_SECONDS) * _RATE)
        if len(head.channels) <= _MOST_CHANNELS:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                found.append(
                    _result(head, len(head.channels) > 1 or waves.chance(0.5), waves, model)
                )
    return [each for each in found if each.labels]


def loss(network: Network, features: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """Return the mean cross-entropy over the labels that are known."""
    log_odds = run(network, features)
    known = labels.isfinite()
    return torch.nn.functional.binary_cross_entropy_with_logits(
        log_odds[known], labels[known].float()
    )


def fit(found: Sequence[Result], seed: int, steps: int) -> Network:
    """Return the network after so many batches."""
    names = list(found[0].features[0])
    slots = range(clusters.MOST_CLUSTERS)
    # Repeats change no maximum, and get no labels.
    features = [[list(r.features[n % len(r.labels)].values()) for n in slots] for r in found]
    labels = [[r.labels[n] if n < len(r.labels) else [np.nan] * 3 for n in slots] for r in found]
    start = networks.set_classifier(np.random.default_rng(seed), 40, 1, names, Verdict._fields)
    columns = [np.array(features, float), np.array(labels)]
    return fit_to_features(start, columns, loss, seed, steps, _FEATURE_NOISE)
