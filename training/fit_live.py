"""Fits the estimator for live streams, on the default's own batches and loss."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import causal
from gpuclean.transforms.bands import Grid
from training.descent import descend
from training.fit_estimator import analysed, loss_of, pools_for
from training.recordings import Recordings
from training.signals import RATES, Batch

_SAMPLES_PER_BATCH, _LENGTHS = 12_000, (1000, 1500, 2000)
_SETTLING = 200  # Samples that do not count. A stream has run for longer when it is cleaned.
#: With little lookahead, least squares would hedge against every wave that might begin a blink.
_REST_WEIGHT = 2.0
_DRIFTING = 0.3  # A stream has seldom been through a high-pass filter.
#: How often each of the lags is trained. The default delay gives 1 to 8, by the rate.
_SHARES = np.array([2, 2, 2, 6, 3, 2, 2, 1, 1]) / 21


def loss(
    network: Network, batch: Batch, rate: float, lag: int, rng: np.random.Generator
) -> torch.Tensor:
    signals, valid = (torch.from_numpy(x) for x in (batch.kept + batch.eyes, batch.valid))
    grid, count = Grid(signals.shape[-1], rate), len(signals)
    # A stream's level and polarity come from its past, and so are less exact.
    error = rng.lognormal(0, 0.2, (count, 1)) * np.where(rng.random((count, 1)) < 0.04, -1, 1)
    unit = analysed(batch, rate, ("valid",)).unit[0] * torch.tensor(error).float()
    scaled = (signals - signals[:, :_SETTLING].mean(dim=1, keepdim=True)) / (unit + 1e-12)
    filters = causal.filters_for(grid, lag, scaled)
    found = causal.Estimator(causal.at_lag(network, lag), filters, 0 * unit).advance(
        scaled.clip(-1e4, 1e4), valid
    )
    stop = signals.shape[-1] - max(causal.LAGS)
    ungated, log_odds = (each[:, _SETTLING + lag : stop + lag] for each in found)
    kept, eyes, known = (each[:, _SETTLING:stop] for each in batch[:3])
    resting = ndimage.maximum_filter1d(abs(eyes), 9) < 0.5 * batch.scale[:, None]
    known = (known * np.where(resting & ~batch.sideways[:, None], _REST_WEIGHT, 1)).astype(
        np.float32
    )
    return loss_of(ungated * unit, log_odds, Batch(kept, eyes, known, *batch[3:]), rate)


def fit(
    start: Network,
    recordings: Recordings,
    seed: int,
    steps: int,
    signals: int,
    checkpoint: Path | None = None,
) -> Network:
    """Return the network after `steps` batches from so many time courses."""
    pools = pools_for(recordings, seed, signals)

    def loss_at(network: Network, step: int) -> torch.Tensor:
        rng = np.random.default_rng((seed, step))
        pool = pools[rng.choice(len(pools), p=list(RATES.values()))]
        samples, lag = int(rng.choice(_LENGTHS)), int(rng.choice(causal.LAGS, p=_SHARES))
        batch = pool.batch(rng, samples, _SAMPLES_PER_BATCH // samples, _DRIFTING)
        return loss(network, batch, pool.rate, lag, rng)

    return descend(start, loss_at, steps, 1.5e-3, 0.02, checkpoint)[0]
