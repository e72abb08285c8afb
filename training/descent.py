"""Gradient descent on a network's parameters, which a stopped run resumes."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from gpuclean.backends.network import Network
from training.networks import converted

_SAVE_EVERY = 1000  # Steps.
_BATCH = 512

log = logging.getLogger("training")


def descend(
    start: Network,
    loss_at: Callable[[Network, int], torch.Tensor],
    steps: int,
    rate: float,
    decay: float,
    checkpoint: Path | None = None,
) -> tuple[Network, list[float]]:
    """Return the network after AdamW with a warm-up and a linear decay, and each step's loss.

    `loss_at` must draw its batch from the step's number alone, or a resumed run would differ.
    """
    network = converted(start, lambda values: torch.tensor(values, requires_grad=True))
    layers = [layer for layer in network.layers if layer.kind == "conv"]
    parameters = [part for layer in layers for part in (layer.weights, layer.bias)]
    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.98), weight_decay=decay, fused=True)
    losses: list[float] = []
    if checkpoint and checkpoint.exists():
        saved, state, losses = torch.load(checkpoint)
        optimiser.load_state_dict(state)
        for parameter, values in zip(parameters, saved, strict=True):
            parameter.data.copy_(values)
    for step in range(len(losses), steps):
        optimiser.param_groups[0]["lr"] = rate * min(30 * (step + 1) / steps, 1 - step / steps)
        loss = loss_at(network, step)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
        optimiser.step()
        losses.append(loss.item())
        if (step + 1) % _SAVE_EVERY == 0:
            log.info("step %d of %d: loss %.4f", step + 1, steps, np.mean(losses[-_SAVE_EVERY:]))
            if checkpoint:
                torch.save(
                    (parameters, optimiser.state_dict(), losses), checkpoint.with_suffix(".new")
                )
                checkpoint.with_suffix(".new").replace(checkpoint)
    return converted(network, lambda values: values.detach().numpy()), losses


def fit_to_features(
    start: Network,
    columns: Sequence[np.ndarray],
    loss: Callable[..., torch.Tensor],
    seed: int,
    steps: int,
    noise: float,
) -> Network:
    """Minimise ``loss(network, *rows)``. The first column is ``(cases, positions, features)``.

    Real heads differ from drawn ones, so features get so many standard deviations of `noise`.
    """
    mean = columns[0].mean(axis=(0, 1))
    spread = columns[0].std(axis=(0, 1)) + 0.02
    tensors = [torch.tensor((columns[0] - mean) / spread).float(), *map(torch.tensor, columns[1:])]

    def loss_at(network: Network, step: int) -> torch.Tensor:
        rng = np.random.default_rng((seed, step))
        rows = torch.from_numpy(rng.integers(len(tensors[0]), size=_BATCH))
        features, *rest = (column[rows] for column in tensors)
        drawn = torch.from_numpy(rng.standard_normal(features.shape, np.float32))
        return loss(network, features + noise * drawn, *rest)

    network = descend(start, loss_at, steps, 6e-3, decay=0.1)[0]
    # The first layer takes over the standardisation.
    first, *later = network.layers
    weights = first.weights / spread[:, None]
    parameters = {
        "weights": weights.astype("f4"),
        "bias": (first.bias - mean @ weights[0]).astype("f4"),
    }
    return dataclasses.replace(network, layers=(dataclasses.replace(first, **parameters), *later))
