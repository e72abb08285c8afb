"""Fits the network that decides which of a montage's sources are the eyes'."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from gpuclean.backends import selection
from gpuclean.methods.adaptive import gate, spatial
from gpuclean.methods.adaptive.estimator import squash
from gpuclean.methods.adaptive.filters import MOST_SOURCES
from gpuclean.methods.adaptive.network import Layer
from gpuclean.methods.adaptive.screening import screen
from gpuclean.methods.adaptive.weights import Weights
from gpuclean.transforms.sparse import Grid
from training.fit_network import descend, new_layers
from training.heads import Head, Heads
from training.recordings import Recordings
from training.waves import Waves

log = logging.getLogger("training")


class Case(NamedTuple):
    """A montage, reduced to the clues and to the sums that give the error of any choice.

    Sources are padded to `MOST_SOURCES`. Fields are the columns of `Candidates.cross` and
    `Candidates.modelled`, and curves are each source's sure and wary estimate. The error is in
    units of the background's power, and `floor` is the error that hardly matters.
    """

    clues: np.ndarray  # (sources, clues)
    normal: np.ndarray  # (sources, sources)
    fields: np.ndarray  # (fields, fields)
    curves: np.ndarray  # (curves, curves)
    truth: np.ndarray  # (fields, curves)
    constant: float
    floor: float


def _case(head: Head, rate: float, trials: int, network: Weights) -> Case:
    """Run the package's own search on a recording, cut into so many pooled trials."""
    backend = selection.create(selection.host_backend("auto", 0))
    kept, eyes, calm = (
        part[:, : part.shape[1] // trials * trials].reshape(len(part), trials, -1).swapaxes(0, 1)
        for part in (head.kept, head.eyes, np.sqrt(head.calm[None]))
    )
    grid = Grid(kept.shape[-1], rate)
    ticks = screen(backend, np.ascontiguousarray(kept + eyes, np.float32), grid)
    frames = spatial.Frames(backend, ticks, grid, network, 0.0)
    found = spatial.search(backend, lambda f: spatial.pool(backend, f(frames)), head.channels)
    candidates = gate.examine(backend, found.montage, found.matches, found.geometry, grid.seconds)

    def centred(values: np.ndarray) -> np.ndarray:  # Gaze has no true zero.
        return (values - 0.6 * values.mean(axis=-1, keepdims=True)) * calm

    sources = found.filters.shape[-1]
    order = np.arange(MOST_SOURCES) % sources  # Repeats change no maximum, and get no terms.
    real = np.arange(MOST_SOURCES) < sources
    normal = candidates.normal[0].astype(float)[order][:, order] * np.outer(real, real)
    size = np.trace(normal)
    fields = np.hstack([part[0][head.scored][:, order] * real for part in candidates[:2]]) / size
    curves = centred(frames.found[:, :, order].astype(float)) * found.montage.unit.item()
    curves = curves.transpose(2, 0, 1, 3).reshape(2 * MOST_SOURCES, -1)
    truth = centred(eyes[:, head.scored]).swapaxes(0, 1).reshape(len(fields), -1)
    power = (kept[:, head.scored] * calm).var(axis=-1).mean() * truth.size
    constant = np.square(truth).sum() / power
    return Case(
        candidates.clues[0, order],
        normal / size + np.diag(~real),
        fields.T @ fields,
        curves @ curves.T / power,
        fields.T @ truth @ curves.T / power,
        constant,
        # Faint blinks matter too, so what counts is the share of them that is left.
        min(0.03, 0.002 + 0.1 * constant) if constant > 0.002 else 0.006,
    )


def cases(recordings: Recordings, network: Weights, seed: Sequence[int], count: int) -> list[Case]:
    """Return the cases of `count` montages. Each gives a long one and several lone trials."""
    rng, heads, found = np.random.default_rng(seed), Heads(), []
    for _ in range(count):
        rate = rng.choice([50, 50, 53, 64])
        waves = Waves(recordings, rng, rate, rate * rng.choice([16, 32, 32, 64, 128]))
        head = heads.draw(waves)
        pooled = waves.samples // round(waves.between(1, 6) * rate) if waves.chance(0.15) else 1
        found.append(_case(head, rate, pooled, network))
        length = round(waves.between(1, 12) * rate)
        for _ in range(2):
            starts = rng.integers(waves.samples - length, size=2)
            start = max(starts, key=lambda at: head.eyes[:, at : at + length].var())
            cut = np.s_[:, start : start + length]
            trial = head._replace(kept=head.kept[cut], eyes=head.eyes[cut], calm=head.calm[cut[1]])
            found.append(_case(trial, rate, 1, network))
    return found


def loss(layers: Sequence[Layer], batch: Case) -> torch.Tensor:
    """Return the mean log error of a batch of cases."""
    shares = squash(gate.decide(layers, batch.clues.float())).double()
    blend, taken = gate.choices(selection.create("torch"), batch.normal, shares)
    mixing = (blend[..., None] * taken[:, None]).flatten(2)
    error = ((batch.fields @ mixing @ batch.curves - 2 * batch.truth) * mixing).sum((1, 2))
    # A source that is of no use is left alone, so that its map is not reported.
    return ((error + batch.constant).clip(0) + batch.floor).log().mean() + 0.01 * shares[
        ..., 0
    ].mean()


def fit(found: Sequence[Case], steps: int) -> tuple[list[Layer], list[float]]:
    """Return the layers and the losses."""
    columns = [torch.tensor(np.array(part, float)) for part in zip(*found, strict=True)]
    clues = columns[0].flatten(0, 1)
    mean, spread = clues.mean(0), clues.std(0) + 0.02
    columns[0] = (columns[0] - mean) / spread
    layers = new_layers(gate.SHAPES)

    def loss_at(step: int) -> torch.Tensor:
        rows = torch.randint(len(found), (512,))
        batch = Case(*(column[rows] for column in columns))
        # Real heads differ from simulated ones, so no clue may be relied on to the last digit.
        return loss(
            layers, batch._replace(clues=batch.clues + 0.12 * torch.randn(batch.clues.shape))
        )

    losses = descend(layers, loss_at, steps, 6e-3, decay=0.1)
    first = layers[0].weights / spread.float()[:, None]
    return [Layer(first, layers[0].bias - mean.float() @ first), *layers[1:]], losses
