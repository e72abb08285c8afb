"""Fits the network that finds one signal's eye activity."""

from pathlib import Path

import numpy as np
import torch
from scipy import fft

from gpuclean.backends import selection
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import estimator
from gpuclean.methods.adaptive.model import sigmoid
from gpuclean.transforms.bands import Grid
from training.descent import descend
from training.recordings import Recordings
from training.signals import RATES, Batch, Pool

_SAMPLES_PER_BATCH = 24_000
_SECONDS = (2, 30, 4, 45, 20, 2, 30, 60, 1.2, 12, 30)
#: Least squares would shrink whatever resembles the eyes. This much is added for what is taken of
#: the brain's activity while the eyes rest, since that biases a study and noise does not.
_BIAS_PENALTY = 0.75
#: With looks to the sides, the bias is the other way round: they follow the task, and the brain's
#: responses hardly show from side to side. So this much is added for what is left of them.
_GLANCE_PENALTY = 0.3


def analysed(batch: Batch, rate: float, inputs: tuple[str, ...]) -> estimator.Analysis:
    """Return the analysis as tensors. It needs no gradient, so the host's kernels can do it."""
    host, signals = selection.create(selection.host_backend("auto"), 1), batch.kept + batch.eyes
    given = signals[None].astype("f4"), batch.valid[None], Grid(signals.shape[-1], rate)
    return estimator.Analysis(*map(torch.from_numpy, estimator.analyse(host, *given, inputs)))


def activity(network: Network, batch: Batch, rate: float) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the ungated estimate and its log odds, by the package's own code."""
    backend, valid = selection.create("torch"), torch.from_numpy(batch.valid)[None]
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


def loss_of(
    ungated: torch.Tensor, log_odds: torch.Tensor, batch: Batch, rate: float
) -> torch.Tensor:
    """Return the mean log error, which is what a score in decibels measures."""
    kept, eyes, valid, scale, anchored, typical, sideways = map(torch.from_numpy, batch)
    present, short = eyes.abs().amax(dim=1) > 0.5, eyes.shape[1] < 5 * rate
    biasing = 0  # An error counts again as far as it goes with this.
    if not short:
        quick = _above_drift(eyes, rate)
        moving = torch.nn.functional.avg_pool1d(quick.square(), 25, 1, 12)
        brain = _above_drift(kept, rate) * valid / (1 + moving / (scale[:, None] ** 2 + 1e-6))
        glances = quick / (1 + moving / (30 * scale[:, None] ** 2 + 1e-6))  # Large ones go anyway.
        biasing = torch.where(sideways[:, None], -_GLANCE_PENALTY * glances, _BIAS_PENALTY * brain)

    def error(estimate: torch.Tensor, level_counts: torch.Tensor | float) -> torch.Tensor:
        wrong = (estimate - eyes) * valid
        offset, bias = wrong.mean(dim=1).square(), (wrong * biasing).mean(dim=1).clip(0)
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


def pools_for(recordings: Recordings, seed: int, signals: int) -> list[Pool]:
    rng = np.random.default_rng(seed)
    return [Pool(recordings, rng, rate, round(signals * share)) for rate, share in RATES.items()]


def fit(
    start: Network,
    recordings: Recordings,
    seed: int,
    steps: int,
    signals: int,
    checkpoint: Path | None = None,
) -> tuple[Network, list[float]]:
    """Return the network and the losses, after `steps` batches from so many time courses."""
    pools = pools_for(recordings, seed, signals)

    def loss_at(network: Network, step: int) -> torch.Tensor:
        rng = np.random.default_rng((seed, step))
        pool = pools[rng.choice(len(pools), p=list(RATES.values()))]
        samples = round(_SECONDS[step % len(_SECONDS)] * pool.rate) + int(rng.integers(8))
        return loss(
            network, pool.batch(rng, samples, _SAMPLES_PER_BATCH // (samples + 100)), pool.rate
        )

    return descend(start, loss_at, steps, 2e-3, 0.02, checkpoint)
