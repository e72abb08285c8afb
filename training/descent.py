"""Gradient descent on a network's parameters, which a stopped run resumes."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from gpuclean.backends.network import Network
from training.networks import converted

_SAVE_EVERY = 1000  # Steps.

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
