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

_CAPS_PER_SCALP = 3
_FEATURE_NOISE = 0.12
_WIDTH = 64
_DEPTH = 2
#: What removing a source costs, in log error. One that is of no use must be left alone.
_SOURCE_COST = 0.012
#: What it costs to take the whole of a patient's signs, or of other planted waves. They are too
#: brief for the error alone to do them justice.
_PLANTED_COST = 2.5
#: What it costs to leave the whole of one direction of eye activity. Beside large blinks, the error
#: alone would hardly notice the glances.
_DIRECTION_COST = 1.2
_EYE_DIRECTIONS = 2
#: A part of the recording counts half if it has this share of the background's power.
_FAINT = 0.01
_SECONDS = (16, 32, 64, 64, 128)
_TRIAL_SECONDS = (1, 2, 2, 3, 4, 4, 6, 10)


class Case(NamedTuple):
    """A montage, reduced to its features and to the sums that give the error of any choice.

    Sources are padded to `MOST_SOURCES`. Fields are the columns of `Candidates.cross` and
    `Candidates.dipole_cross`, and curves are each source's ungated and gated estimate. The error
    is in units of the background's power, and `floor` is the error that hardly matters.

    The parts are the planted waves, and then each main direction of the eye activity. For each,
    `part_shares` gives the share that a choice takes, `due_shares` the share that taking exactly
    the eyes would, and `part_weights` how much it counts.
    """

    features: np.ndarray  # (sources, features)
    real: np.ndarray  # (sources,), and false for the padding
    normal: np.ndarray  # (sources, sources)
    fields: np.ndarray  # (fields, fields)
    curves: np.ndarray  # (curves, curves)
    truth: np.ndarray  # (fields, curves)
    constant: float
    floor: float
    part_shares: np.ndarray  # (parts, fields, curves)
    due_shares: np.ndarray  # (parts,)
    part_weights: np.ndarray  # (parts,)


def _main_directions(eyes: np.ndarray) -> list[np.ndarray]:
    """Return the strongest principal components of ``(channels, samples)``, each in that shape."""
    maps = np.linalg.eigh(eyes @ eyes.T)[1].T[::-1]
    parts = [np.outer(each, each @ eyes) for each in maps[:_EYE_DIRECTIONS]]
    return parts + [0 * eyes] * (_EYE_DIRECTIONS - len(parts))


def _case(head: heads.Head, rate: float, trials: int, model: Model) -> Case:
    """Return the case of a recording, cut into so many pooled trials."""
    chunk, found = search(head, rate, model, trials)
    candidates = found.candidates
    activity = chunk.find(found.scaling.levels, found.filters).activity
    calm = in_trials(head.calm[None] ** 0.5, trials)

    def joined(by_trial: np.ndarray) -> np.ndarray:
        """Put trials end to end, less most of each one's mean, since gaze has no true zero."""
        centred = (by_trial - 0.6 * by_trial.mean(axis=-1, keepdims=True)) * calm
        return centred.swapaxes(0, 1).reshape(centred.shape[1], -1)

    sources = found.filters.full.shape[-1]
    order = np.arange(MOST_SOURCES) % sources  # Repeats change no maximum, and get no terms.
    real = np.arange(MOST_SOURCES) < sources
    normal = candidates.normal[0][order][:, order] * np.outer(real, real)
    size = np.trace(normal)
    crosses = candidates.cross, candidates.dipole_cross
    fields = np.hstack([part[0][head.scored][:, order] * real for part in crosses]) / size
    estimates = np.stack(activity, axis=2, dtype=float)[:, order] * found.scaling.unit.item()
    curves = joined(estimates.reshape(trials, 2 * MOST_SOURCES, -1))

    eyes = joined(in_trials(head.eyes[head.scored], trials))
    planted = joined(in_trials(head.planted[head.scored], trials))
    background = less_drift(in_trials(head.kept[head.scored], trials), rate) * calm
    power = background.var(axis=-1).mean() * eyes.size
    constant = np.square(eyes).sum() / power

    parts = np.array([planted, *_main_directions(eyes)])
    part_powers = np.square(parts).sum(axis=(1, 2))
    unit_parts = parts / (part_powers[:, None, None] + 1e-6 * power)
    return Case(
        features=features.measure(candidates, list(features.FEATURES))[0, order],
        real=real,
        normal=normal / size + np.diag(~real),
        fields=fields.T @ fields,
        curves=curves @ curves.T / power,
        truth=fields.T @ eyes @ curves.T / power,
        constant=constant,
        # Faint blinks matter too, so what counts is the share of them that is left.
        floor=min(0.012, 0.002 + 0.1 * constant) if constant > 0.002 else 0.006,
        part_shares=fields.T @ (unit_parts @ curves.T),
        due_shares=(unit_parts * eyes).sum(axis=(1, 2)),
        part_weights=part_powers / (part_powers + _FAINT * power),
    )


def cases(
    recordings: Recordings, model: Model, seed: Sequence[int], count: int, hard: bool = False
) -> list[Case]:
    """Return the cases of `count` montages. Each gives a long one and a lone trial."""
    rng = np.random.default_rng(seed)
    found = []
    for number in range(count):
        if number % _CAPS_PER_SCALP == 0:
            rate = int(rng.choice([50, 64]))
            samples = rate * int(rng.choice(_SECONDS))
            scalp = heads.Scalp(Waves(recordings, rng, rate, samples), hard)
        head = heads.draw(scalp)
        waves = scalp.waves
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
    """Return the mean log error of a batch of cases, with the costs added."""
    ocular, *others = sigmoid(run(network, batch.features.float())).double().split(1, dim=-1)
    blend, taken = classifier.blend(batch.normal, ocular, *others)
    mixing = (blend[..., None] * taken[:, None]).flatten(2)
    error = ((batch.fields @ mixing @ batch.curves - 2 * batch.truth) * mixing).sum((1, 2))
    log_error = ((error + batch.constant).clip(0) + batch.floor).log()

    excess = (batch.part_shares * mixing[:, None]).sum((2, 3)) - batch.due_shares
    weighted_excess = batch.part_weights * excess.clip(-1, 1)
    planted_taken = weighted_excess[:, 0].clip(0)
    eyes_left = (-weighted_excess[:, 1:]).clip(0).sum(1)
    sources_taken = (ocular[..., 0] * batch.real).sum(1)
    costs = (
        _PLANTED_COST * planted_taken + _DIRECTION_COST * eyes_left + _SOURCE_COST * sources_taken
    )
    return (log_error + costs).mean()


def fit(found: Sequence[Case], seed: int, steps: int) -> Network:
    """Return the network after so many batches."""
    start = networks.set_classifier(np.random.default_rng(seed), _WIDTH, _DEPTH)
    columns = [np.array(part, float) for part in zip(*found, strict=True)]
    return fit_to_features(
        start, columns, lambda net, *batch: loss(net, Case(*batch)), seed, steps, _FEATURE_NOISE
    )
