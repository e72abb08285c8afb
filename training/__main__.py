"""Makes the default method's weights from public recordings and simulation."""

import argparse
import logging
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gpuclean.methods.adaptive import weights
from training import fit_gate, fit_network, recordings

_MONTAGES_PER_TASK = 250  # Fixed, so that the number of processes changes no result.


def _arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m training",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("data", type=Path, help="the data folder that docs/benchmarks.md describes")
    add("--output", type=Path, default=weights.FILE, help="the file to write")
    add("--seed", type=int, default=0, help="seeds the signals and the first weights")
    add("--steps", type=int, default=48_000, help="batches for the estimator")
    add("--signals", type=int, default=7000, help="time courses that its batches are cut from")
    add("--montages", type=int, default=16_000, help="recordings for the gate; 0 skips the gate")
    add("--gate-steps", type=int, default=10_000, help="batches for the gate")
    add("--estimator", type=Path, help="take the estimator from this file, and fit the gate alone")
    add("--jobs", type=int, default=2, help="processes that simulate the gate's recordings")
    return parser.parse_args(words)


def _estimator(options: argparse.Namespace, data: recordings.Recordings) -> np.ndarray:
    if options.estimator:
        return np.load(options.estimator)["estimator"]
    torch.manual_seed(options.seed)
    rng = np.random.default_rng(options.seed)
    return fit_network.export(fit_network.fit(data, rng, options.steps, options.signals)[0])


def _gate(options: argparse.Namespace, data: recordings.Recordings, net: np.ndarray) -> np.ndarray:
    starts = range(0, options.montages, _MONTAGES_PER_TASK)
    seeds = [(options.seed, start) for start in starts]
    counts = [min(_MONTAGES_PER_TASK, options.montages - start) for start in starts]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, spawn, threadpool_limits, (1,)) as pool:
        parts = pool.map(partial(fit_gate.cases, data, weights.Weights(net)), seeds, counts)
        cases = [case for part in parts for case in part]
    torch.manual_seed(options.seed)
    return fit_network.export(fit_gate.fit(cases, options.gate_steps)[0])


def main(words: Sequence[str] | None = None) -> None:
    """Fit the estimator and then the gate, saving after each."""
    options = _arguments(words)
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("training").setLevel(logging.INFO)
    torch.set_num_threads(1)  # The layers are too small to share, and sums keep their order.
    data = recordings.load(options.data)
    estimator = _estimator(options, data)
    unfinished = options.output.with_suffix(".estimator.npz")
    np.savez(unfinished, estimator=estimator)
    if options.montages:
        np.savez(options.output, estimator=estimator, gate=_gate(options, data, estimator))
        unfinished.unlink()


if __name__ == "__main__":
    main()
