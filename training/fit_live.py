"""Fits the estimator for live streams, on the default's own batches and loss."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import causal
from gpuclean.transforms.bands import Grid
from training.descent import descend
from training.fit_estimator import LEAST_LATERAL, analysed, draw_pool, loss_of
from training.signals import Batch, Pool

_SAMPLES_PER_BATCH = 12_000
_LENGTHS = (1000, 1500, 2000)
_SETTLING = 200  # Samples that do not count. A stream has run for longer when it is cleaned.
#: With little lookahead, least squares would hedge against every wave that might begin a blink.
_REST_WEIGHT = 2.0
_DRIFTING = 0.3  # A stream has seldom been through a high-pass filter.
#: How often each of the lags is trained. The default delay gives 1 to 8, by the rate.
_SHARES = np.array([2, 2, 2, 6, 3, 2, 2, 1, 1]) / 21


def loss(
    network: Network, batch: Batch, rate: float, lag: int, rng: np.random.Generator
) -> torch.Tensor:
    signals = torch.from_numpy(batch.kept + batch.eyes)
    valid = torch.from_numpy(batch.valid)
    grid = Grid(signals.shape[-1], rate)
    count = len(signals)
    # A stream's level and polarity come from its past, and so are less exact.
    error = rng.lognormal(0, 0.2, (count, 1)) * np.where(rng.random((count, 1)) < 0.04, -1, 1)
    unit = analysed(batch, rate, ("valid",)).unit[0] * torch.tensor(error).float()
    scaled = (signals - signals[:, :_SETTLING].mean(dim=1, keepdim=True)) / (unit + 1e-12)
    filters = causal.filters_for(grid, lag, scaled)
    lateral = torch.from_numpy(batch.lateral)[:, None]
    disagreements = torch.from_numpy(batch.disagreements).swapaxes(0, 1) / (unit + 1e-12)
    estimator = causal.Estimator(causal.at_lag(network, lag), filters, 0 * unit, lateral)
    found = estimator.advance(scaled.clip(-1e4, 1e4), valid, disagreements.clip(-1e4, 1e4))

    stop = signals.shape[-1] - max(causal.LAGS)
    ungated, log_odds = (each[:, _SETTLING + lag : stop + lag] for each in found)
    scored = batch.cut(_SETTLING, stop)
    resting = ndimage.maximum_filter1d(abs(scored.eyes), 9) < 0.5 * batch.scale[:, None]
    resting &= batch.lateral[:, None] < LEAST_LATERAL
    weights = scored.valid * np.where(resting, _REST_WEIGHT, 1).astype(np.float32)
    return loss_of(ungated * unit, log_odds, scored._replace(valid=weights), rate)


def fit(
    start: Network, pools: Sequence[Pool], seed: int, steps: int, checkpoint: Path | None = None
) -> Network:
    """Return the network after `steps` batches."""

    def loss_at(network: Network, step: int) -> torch.Tensor:
        rng = np.random.default_rng((seed, step))
        pool = draw_pool(pools, rng)
        samples = int(rng.choice(_LENGTHS))
        lag = int(rng.choice(causal.LAGS, p=_SHARES))
        batch = pool.batch(rng, samples, _SAMPLES_PER_BATCH // samples, _DRIFTING)
        return loss(network, batch, pool.rate, lag, rng)

    return descend(start, loss_at, steps, 1.5e-3, 0.02, checkpoint)[0]
