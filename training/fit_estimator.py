"""Fits the network that finds one signal's eye activity."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy import fft

from gpuclean.backends import selection
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import estimator
from gpuclean.methods.adaptive.model import Model, sigmoid
from gpuclean.transforms.bands import Grid
from training.descent import descend
from training.recordings import Recordings
from training.signals import RATES, Batch, Pool

_SAMPLES_PER_BATCH = 24_000
_SECONDS = (2, 30, 4, 45, 20, 2, 30, 60, 1.2, 12, 30)
#: Least squares would shrink whatever resembles the eyes. This much is added for what is taken of
#: the brain's activity while the eyes rest, since that biases a study and noise does not.
_BIAS_PENALTY = 0.75
#: With glances, the bias is the other way round: they follow the task, and the brain's responses
#: hardly show from side to side. So this much is added for what is left of them.
_GLANCE_PENALTY = 0.9
LEAST_LATERAL = 0.35  # For a signal to count as one of glances.
#: This much is added for what is taken of a patient's signs, and of other planted waves.
_PLANTED_PENALTY = 1.0


def analysed(batch: Batch, rate: float, inputs: tuple[str, ...]) -> estimator.Analysis:
    """Return the analysis as tensors. It needs no gradient, so the host's kernels can do it."""
    signals = (batch.kept + batch.eyes).astype("f4")
    analysis = estimator.analyse(
        selection.create(selection.host_backend("auto"), 1),
        signals[None],
        batch.valid[None],
        Grid(signals.shape[-1], rate),
        inputs,
        batch.lateral[None, :, None],
        batch.disagreements.swapaxes(0, 1)[:, None],
    )
    return estimator.Analysis(*map(torch.from_numpy, analysis))


def activity(network: Network, batch: Batch, rate: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the ungated estimate and its log odds, by the package's own code."""
    backend = selection.create("torch")
    valid = torch.from_numpy(batch.valid)[None]
    bands, unit, inputs = analysed(batch, rate, network.inputs)
    outputs = backend.run_network(network, inputs)
    ungated, log_odds = estimator.synthesise(backend, bands, unit, valid, outputs, network.stride)
    return ungated[0], log_odds[0]


def _above_drift(values: torch.Tensor, rate: float) -> torch.Tensor:
    freqs = fft.rfftfreq(samples := values.shape[1], 1 / rate).astype("f4")
    spectra = fft.rfft(values.numpy()) * freqs**2 / (freqs**2 + 0.25)
    return torch.from_numpy(fft.irfft(spectra, samples))


def loss(network: Network, batch: Batch, rate: float) -> torch.Tensor:
    return loss_of(*activity(network, batch, rate), batch, rate)


def _biasing(batch: Batch, rate: float) -> torch.Tensor:
    """Return what an error counts again for, as far as it goes with this."""
    kept, eyes, planted, valid = map(torch.from_numpy, batch[:4])
    background_power = torch.from_numpy(batch.scale)[:, None] ** 2 + 1e-6
    quick = _above_drift(eyes, rate)
    moving = torch.nn.functional.avg_pool1d(quick.square(), 25, 1, 12) / background_power
    brain = _above_drift(kept, rate) * valid / (1 + moving)
    glances = quick / (1 + moving / 30)  # Large ones go anyway.
    is_lateral = torch.from_numpy(batch.lateral)[:, None] > LEAST_LATERAL
    return torch.stack(
        [
            torch.where(is_lateral, -_GLANCE_PENALTY * glances, _BIAS_PENALTY * brain),
            _PLANTED_PENALTY * planted / (1 + moving),
        ]
    )


def loss_of(
    ungated: torch.Tensor, log_odds: torch.Tensor, batch: Batch, rate: float
) -> torch.Tensor:
    """Return the mean log error, which is what a score in decibels measures."""
    eyes = torch.from_numpy(batch.eyes)
    valid = torch.from_numpy(batch.valid)
    scale = torch.from_numpy(batch.scale)
    anchored = torch.from_numpy(batch.anchored)
    typical = torch.from_numpy(batch.typical)
    present = eyes.abs().amax(dim=1) > 0.5
    short = eyes.shape[1] < 5 * rate
    biasing = torch.zeros(1, 1, 1) if short else _biasing(batch, rate)

    def error(estimate: torch.Tensor, level_counts: torch.Tensor | float) -> torch.Tensor:
        wrong = (estimate - eyes) * valid
        offset = wrong.mean(dim=1).square()
        bias = (wrong * biasing).mean(dim=2).clip(0).sum(dim=0)
        squares = wrong.square().mean(dim=1) - (1 - level_counts) * offset
        return (squares + bias) / (scale**2 + 1e-6)

    level_counts = torch.where(anchored | ~present, 1.0, 0.02)
    thorough = (error(ungated, level_counts) + 0.1).log() * torch.where(present, 1, 0.2) * typical
    # The product trains the odds. It barely moves the ungated estimate, which must stay thorough.
    held = torch.lerp(ungated.detach(), ungated, 0.3)
    gated = error(held * sigmoid(log_odds), 0.0 if short else level_counts)
    gated = (gated + torch.where(present, 0.1, 0.03)).log()
    # This keeps the odds from saturating, so that they can be weighed against a scalp map.
    weights = ungated.detach().square() + 0.01 * scale[:, None] ** 2 + 1e-9
    labels = present[:, None].expand_as(log_odds).float()
    entropy = torch.nn.functional.binary_cross_entropy_with_logits(
        log_odds, labels, reduction="none"
    )
    return (thorough + 0.6 * gated + 0.1 * (entropy * weights).sum(1) / weights.sum(1)).mean()


def pool_for(recordings: Recordings, model: Model, seed: int, signals: int, rate: int) -> Pool:
    """Return one rate's share of so many time courses."""
    rng = np.random.default_rng((seed, rate))
    return Pool(recordings, model, rng, rate, round(signals * RATES[rate]))


def draw_pool(pools: Sequence[Pool], rng: np.random.Generator) -> Pool:
    shares = np.array([RATES[pool.rate] for pool in pools])
    return pools[rng.choice(len(pools), p=shares / shares.sum())]


def fit(
    start: Network, pools: Sequence[Pool], seed: int, steps: int, checkpoint: Path | None = None
) -> tuple[Network, list[float]]:
    """Return the network and the losses, after `steps` batches."""

    def loss_at(network: Network, step: int) -> torch.Tensor:
        rng = np.random.default_rng((seed, step))
        pool = draw_pool(pools, rng)
        samples = round(_SECONDS[step % len(_SECONDS)] * pool.rate) + int(rng.integers(8))
        return loss(
            network, pool.batch(rng, samples, _SAMPLES_PER_BATCH // (samples + 100)), pool.rate
        )

    return descend(start, loss_at, steps, 2e-3, 0.02, checkpoint)
