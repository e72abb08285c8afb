"""The estimator for live streams: the same gains on bands, from the past and a short lookahead.

Signals are ``(signals, decimated samples)``, in units of their level, with the larger peaks up.
The estimate at each position is of the sample `lag` positions earlier. Training runs this code too.
"""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuclean.backends import network, network_file
from gpuclean.backends.containers import Array, namespace, table
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import estimator
from gpuclean.methods.adaptive.model import Calibration, sigmoid
from gpuclean.transforms.bands import CENTRES, Grid, causal_filters

FILE = Path(__file__).with_name("live.npz")

#: The network has a set of `LAG_OUTPUTS` for each of these lags. Those below 0 predict.
LAGS = (-2, -1, 0, 1, 2, 4, 6, 10, 20)
INPUTS = estimator.INPUTS
#: The offline ones, and how far the baseline is to follow its own slope.
LAG_OUTPUTS = (*estimator.OUTPUTS, "trend")
OUTPUTS = tuple(f"{name}_at_{lag}" for lag in LAGS for name in LAG_OUTPUTS)

_DRIFT = 400.0  # A time constant, in samples.
_BASELINE = 200.0  # A time constant, in samples.
_BASELINE_PRIOR = 0.003  # The share of time at rest below which the baseline follows the drift.
_LEAST_REST = 0.04  # Eyes that never rest would leave the baseline far behind a drift.


class LiveModel(NamedTuple):
    """The network, with a `calibration` as the offline `Model` has."""

    estimator: Network
    calibration: dict[str, Calibration]
    digest: str


def load(path: Path) -> LiveModel:
    """Return the model in a file."""
    contents = network_file.load(path)
    calibration = {
        name: Calibration(**each) for name, each in contents.settings["calibration"].items()
    }
    return LiveModel(contents.networks["estimator"], calibration, contents.digest())


@functools.cache
def shipped() -> LiveModel:
    """Return the model that comes with the package."""
    return load(FILE)


def at_lag(whole: Network, lag: int) -> Network:
    """Return the network that gives only one lag's outputs."""
    count = len(LAG_OUTPUTS)
    last = whole.layers[-1]
    own = slice(LAGS.index(lag) * count, (LAGS.index(lag) + 1) * count)
    last = dataclasses.replace(last, weights=last.weights[..., own], bias=last.bias[own])
    return Network(whole.inputs, (*whole.layers[:-1], last), LAG_OUTPUTS)


def _filters(sfreq: float, lag: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return ``(taps, filters)``: the band inputs, the bands at `lag`, and their sum."""
    now = causal_filters(sfreq, 0)
    then = causal_filters(sfreq, lag)
    bands = [np.diff(each, axis=0, prepend=0) for each in (now, then)]
    return np.asarray(np.vstack([bands[0], now[3] - now[0], now[-1], bands[1], then[-1]]).T, dtype)


def filters_for(grid: Grid, lag: int, like: Array) -> Array:
    """Return what `Estimator` needs for one rate and lag, at the precision of `like`."""
    return table(_filters, grid.sfreq, lag, like=like)


class Estimator:
    """Carries the state of some signals. How they are cut into parts changes only the rounding.

    Parameters
    ----------
    at_one_lag : Network
    filters : array
        From `filters_for`.
    first : array, shape (signals, 1)
        The level at which each signal starts.
    lateral : array, shape (signals, 1)
        As in `gpuclean.methods.adaptive.estimator.Place`.
    """

    def __init__(self, at_one_lag: Network, filters: Array, first: Array, lateral: Array) -> None:
        xp = namespace(first)
        self._network = at_one_lag
        self._filters = filters
        self._lateral = lateral[..., None]
        self._passed = filters.sum(0)  # The gain of each filter for a constant.
        self._past = xp.broadcast_to(first, (len(first), len(filters) - 1))
        self._past_disagreements: Array | None = None
        self._drift = first
        self._layers: dict[str, Array] = {}
        self._resting: list[Array | float] = [0.0, 0.0]

    def _filtered_disagreements(self, disagreements: Array) -> Array:
        """Return ``(signals, samples, groups)``: the middle bands of each disagreement."""
        xp = namespace(disagreements)
        groups, count, samples = disagreements.shape
        rows = disagreements.reshape(-1, samples)
        if self._past_disagreements is None:
            shape = len(rows), len(self._filters) - 1
            self._past_disagreements = xp.broadcast_to(rows[:, :1], shape)
        joined = xp.concat([self._past_disagreements, rows], axis=-1)
        self._past_disagreements = joined[:, samples:]
        filtered = network.windows(joined, len(self._filters)) @ self._filters[:, len(CENTRES)]
        return xp.permute_dims(filtered.reshape(groups, count, samples), (1, 2, 0))

    def _baseline(self, signals: Array, drift: Array, rest: Array, trend: Array) -> Array:
        """Return the level while the eyes rest. Both it and the signals are less their `drift`.

        A running mean lags behind a slope, and one that is taken twice lags as far again.
        """
        sums = namespace(rest).concat([(rest * (signals + drift))[None], rest[None]])
        means = []
        for number, last in enumerate(self._resting):
            sums = network.running_mean(sums, last, _BASELINE)
            self._resting[number] = sums[..., -1:]
            means.append((sums[0] - sums[1] * drift) / (sums[1] + _BASELINE_PRIOR))
        return means[0] + 2 * trend * (means[0] - means[1])

    def advance(self, signals: Array, valid: Array, disagreements: Array) -> tuple[Array, Array]:
        """Return the ungated estimate and its log odds, for up to `network.LONGEST_RUN` samples.

        `disagreements` are ``(groups, signals, samples)``, and zero where none are known.
        """
        xp = namespace(signals)
        filters = self._filters
        bands = len(CENTRES)
        joined = xp.concat([self._past, signals], axis=-1)
        filtered = network.windows(joined, len(filters)) @ filters
        drift = network.running_mean(signals, self._drift, _DRIFT)
        self._past = joined[:, signals.shape[-1] :]
        self._drift = drift[:, -1:]

        filtered = filtered - drift[..., None] * self._passed
        known = valid[..., None]
        inputs = [
            estimator.compressed(filtered[..., : bands + 2]) * known,
            known,
            self._lateral * known,
            estimator.compressed(self._filtered_disagreements(disagreements)) * known,
        ]
        outputs = network.advance(self._network, xp.concat(inputs, axis=-1), self._layers)
        shares = sigmoid(outputs)
        gains = shares[..., :bands]
        trend = shares[..., -1]
        rest = (shares[..., -3] + _LEAST_REST) * valid

        baseline = self._baseline(filtered[..., -1], drift, rest, trend)
        level = estimator.slow_level(gains[..., 0], outputs[..., bands], baseline)
        return level + (gains * filtered[..., bands + 2 : -1]).sum(-1), outputs[..., -2]
