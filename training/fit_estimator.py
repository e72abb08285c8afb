"""Fits the network that finds one signal's eye activity."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
import torch

from gpuclean.backends import selection
from gpuclean.methods.adaptive import estimator, network
from gpuclean.methods.adaptive.network import Layer
from gpuclean.transforms.sparse import Grid
from training.recordings import Recordings
from training.signals import RATES, Batch, Pool

_TICKS_PER_BATCH = 24_000
_SECONDS = (2, 30, 4, 45, 20, 2, 30, 60, 1.2, 12, 30)

log = logging.getLogger("training")


def new_layers(shapes: Sequence[tuple[int, int]]) -> list[Layer]:
    """Return random layers, the last of which starts near zero."""
    layers = [Layer(torch.randn(a, b) * (1.4 / a) ** 0.5, torch.zeros(b)) for a, b in shapes]
    layers[-1].weights.mul_(0.1)
    return [Layer(*(part.requires_grad_() for part in layer)) for layer in layers]


def export(layers: Sequence[Layer]) -> np.ndarray:
    """Return the vector that `network.unpack` reads."""
    return torch.cat([part.detach().ravel() for layer in layers for part in layer]).numpy()


def descend(
    layers: Sequence[Layer],
    loss_at: Callable[[int], torch.Tensor],
    steps: int,
    rate: float,
    decay: float = 0.02,
) -> list[float]:
    """Minimise the loss, and return its value at each step."""
    parameters = [part for layer in layers for part in layer]
    optimiser = torch.optim.AdamW(parameters, betas=(0.9, 0.98), weight_decay=decay, fused=True)
    losses = []
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = rate * min(30 * (step + 1) / steps, 1 - step / steps)
        loss = loss_at(step)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
        optimiser.step()
        losses.append(loss.item())
        if (step + 1) % 1100 == 0:
            log.info("step %d of %d: loss %.4f", step + 1, steps, np.mean(losses[-1100:]))
    return losses


def activity(layers: Sequence[Layer], batch: Batch, rate: float) -> estimator.Activity:
    """Run the package's own estimator on tensors."""
    signals, live = torch.from_numpy(batch.kept + batch.eyes), torch.from_numpy(batch.live)
    grid = Grid(signals.shape[1], rate)
    rows = estimator.transform(selection.create("torch"), signals, live, grid)
    return estimator.compose(rows, live, network.run(layers, estimator.features(rows, live)))


def loss(layers: Sequence[Layer], batch: Batch, rate: float) -> torch.Tensor:
    """Return the mean log error, which is what a score in decibels measures."""
    sure, odds = activity(layers, batch, rate)
    _, eyes, live, scale, anchored, typical = map(torch.from_numpy, batch)
    present, short = eyes.abs().amax(dim=1) > 0.5, eyes.shape[1] < 5 * rate

    def error(estimate: torch.Tensor, level_counts: torch.Tensor | float) -> torch.Tensor:
        wrong = (estimate - eyes) * live
        offset = wrong.mean(dim=1).square()
        return (wrong.square().mean(dim=1) - (1 - level_counts) * offset) / (scale**2 + 1e-6)

    level_counts = torch.where(anchored | ~present, 1.0, 0.02)
    thorough = (error(sure, level_counts) + 0.1).log() * torch.where(present, 1, 0.2) * typical
    # The product trains the odds. It barely moves `sure`, which must stay thorough.
    held = torch.lerp(sure.detach(), sure, 0.3)
    wary = error(held * estimator.squash(odds), 0.0 if short else level_counts)
    wary = (wary + torch.where(present, 0.1, 0.03)).log()
    # This keeps the odds from saturating, so that they can be weighed against a scalp map.
    weights = sure.detach().square() + 0.01 * scale[:, None] ** 2 + 1e-9
    labels = present[:, None].expand_as(odds).float()
    surprise = torch.nn.functional.binary_cross_entropy_with_logits(odds, labels, reduction="none")
    return (thorough + 0.6 * wary + 0.1 * (surprise * weights).sum(1) / weights.sum(1)).mean()


def fit(
    recordings: Recordings, rng: np.random.Generator, steps: int, signals: int
) -> tuple[list[Layer], list[float]]:
    """Return the layers and the losses, after `steps` batches from so many time courses."""
    pools = [Pool(recordings, rng, rate, round(signals * share)) for rate, share in RATES.items()]
    layers = new_layers(network.SHAPES)

    def loss_at(step: int) -> torch.Tensor:
        pool = pools[rng.choice(len(pools), p=list(RATES.values()))]
        ticks = round(_SECONDS[step % len(_SECONDS)] * pool.rate) + int(rng.integers(8))
        count = _TICKS_PER_BATCH // (ticks + 100)
        return loss(layers, pool.batch(ticks, count), pool.rate)

    return layers, descend(layers, loss_at, steps, 4e-3)
