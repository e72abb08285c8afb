"""Fits the network that decides which of a montage's sources are the eyes'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from gpuclean.backends.network import Network, run
from gpuclean.methods.adaptive import classifier, features
from gpuclean.methods.adaptive.model import Model, sigmoid
from gpuclean.methods.adaptive.sources import MOST_SOURCES
from training import heads, networks
from training.descent import fit_to_features
from training.recordings import Recordings
from training.sources import in_trials, search
from training.waves import Waves, less_drift

_CAPS_PER_SCALP, _FEATURE_NOISE = 3, 0.12
_WIDTH, _DEPTH = 64, 2
#: What removing a source costs, in log error. One that is of no use must be left alone.
_SOURCE_COST = 0.012
_SECONDS, _TRIAL_SECONDS = (16, 32, 64, 64, 128), (1, 2, 2, 3, 4, 4, 6, 10)


class Case(NamedTuple):
    """A montage, reduced to its features and to the sums that give the error of any choice.

    Sources are padded to `MOST_SOURCES`. Fields are the columns of `Candidates.cross` and
    `Candidates.dipole_cross`, and curves are each source's ungated and gated estimate. The error
    is in units of the background's power, and `floor` is the error that hardly matters.
    """

    features: np.ndarray  # (sources, features)
    real: np.ndarray  # (sources,), and false for the padding
    normal: np.ndarray  # (sources, sources)
    fields: np.ndarray  # (fields, fields)
    curves: np.ndarray  # (curves, curves)
    truth: np.ndarray  # (fields, curves)
    constant: float
    floor: float


def _case(head: heads.Head, rate: float, trials: int, model: Model) -> Case:
    """Return the case of a recording, cut into so many pooled trials."""
    chunk, found = search(head, rate, model, trials)
    kept, eyes, calm = (
        in_trials(x, trials) for x in (head.kept, head.eyes, head.calm[None] ** 0.5)
    )
    activity, candidates = (
        chunk.find(found.scaling.levels, found.filters).activity,
        found.candidates,
    )

    def centred(values: np.ndarray) -> np.ndarray:  # Gaze has no true zero.
        return (values - 0.6 * values.mean(axis=-1, keepdims=True)) * calm

    sources = found.filters.full.shape[-1]
    order = np.arange(MOST_SOURCES) % sources  # Repeats change no maximum, and get no terms.
    real = np.arange(MOST_SOURCES) < sources
    normal = candidates.normal[0][order][:, order] * np.outer(real, real)
    size, crosses = np.trace(normal), (candidates.cross, candidates.dipole_cross)
    fields = np.hstack([part[0][head.scored][:, order] * real for part in crosses]) / size
    curves = centred(np.array(activity, float)[:, :, order]) * found.scaling.unit.item()
    curves = curves.transpose(2, 0, 1, 3).reshape(2 * MOST_SOURCES, -1)
    truth = centred(eyes[:, head.scored]).swapaxes(0, 1).reshape(len(fields), -1)
    power = (less_drift(kept[:, head.scored], rate) * calm).var(axis=-1).mean() * truth.size
    constant = np.square(truth).sum() / power
    return Case(
        features.measure(candidates, list(features.FEATURES))[0, order],
        real,
        normal / size + np.diag(~real),
        fields.T @ fields,
        curves @ curves.T / power,
        fields.T @ truth @ curves.T / power,
        constant,
        # Faint blinks matter too, so what counts is the share of them that is left.
        min(0.012, 0.002 + 0.1 * constant) if constant > 0.002 else 0.006,
    )


def cases(
    recordings: Recordings, model: Model, seed: Sequence[int], count: int, hard: bool = False
) -> list[Case]:
    """Return the cases of `count` montages. Each gives a long one and a lone trial."""
    rng, found = np.random.default_rng(seed), []
    for number in range(count):
        if number % _CAPS_PER_SCALP == 0:
            rate = int(rng.choice([50, 64]))
            samples = rate * int(rng.choice(_SECONDS))
            scalp = heads.Scalp(Waves(recordings, rng, rate, samples), hard)
        head, waves = heads.draw(scalp), scalp.waves
        pooled = waves.samples // (waves.one_of((1, 2, 4)) * rate) if waves.chance(0.12) else 1
        found.append(_case(head, rate, pooled, model))
        length = waves.one_of(_TRIAL_SECONDS) * rate
        starts = rng.integers(waves.samples - length, size=2)
        start = max(starts, key=lambda at: head.eyes[:, at : at + length].var())
        found.append(_case(head.cut(start, start + length), rate, 1, model))
    return found


def hard_cases(recordings: Recordings, model: Model, seed: Sequence[int], count: int) -> list[Case]:
    """Return the same for scalps that are hard, as `heads.Scalp` explains."""
    return cases(recordings, model, seed, count, hard=True)


def loss(network: Network, batch: Case) -> torch.Tensor:
    """Return the mean log error of a batch of cases."""
    ocular, *others = sigmoid(run(network, batch.features.float())).double().split(1, dim=-1)
    blend, taken = classifier.blend(batch.normal, ocular, *others)
    mixing = (blend[..., None] * taken[:, None]).flatten(2)
    error = ((batch.fields @ mixing @ batch.curves - 2 * batch.truth) * mixing).sum((1, 2))
    log_error = ((error + batch.constant).clip(0) + batch.floor).log()
    return (log_error + _SOURCE_COST * (ocular[..., 0] * batch.real).sum(1)).mean()


def fit(found: Sequence[Case], seed: int, steps: int) -> Network:
    """Return the network after so many batches."""
    start = networks.set_classifier(np.random.default_rng(seed), _WIDTH, _DEPTH)
    columns = [np.array(part, float) for part in zip(*found, strict=True)]
    return fit_to_features(
        start, columns, lambda net, *batch: loss(net, Case(*batch)), seed, steps, _FEATURE_NOISE
    )
