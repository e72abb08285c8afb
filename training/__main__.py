"""Makes the default method's model from public recordings and simulation."""

import argparse
import dataclasses
import json
import logging
import multiprocessing
import pickle
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gpuclean import CleaningWarning
from gpuclean.methods.adaptive import model
from gpuclean.methods.adaptive.model import Calibration, Model
from gpuclean.support.atomic import write_atomically
from training import fit_classifier, fit_estimator, networks, recordings, teacher

_MONTAGES_PER_TASK = 250  # Fixed, so that the number of processes changes no result.
_SETTINGS = ("seed", "steps", "signals", "montages", "classifier_steps")
#: Noise in training makes a network hedge, so the slopes sharpen its decisions. Training shows
#: sleep far oftener than users do, so a lone signal's odds are raised.
CALIBRATION = {
    "source": Calibration(1.0, 0.0, 0.05),
    "lone_signal": Calibration(4.0, 4.8, 0.05),
    "ocular": Calibration(1.5, 0.5, 0.05),
    "ungated": Calibration(1.5, 0.0, 0.05),
    "dipole_map": Calibration(1.5, 0.0, 0.05),
}

log = logging.getLogger("training")


def _arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m training",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("data", type=Path, help="the data folder that docs/benchmarks.md describes")
    add("folder", type=Path, help="gets model.npz, and the parts from which a stopped run resumes")
    add("--ship", action="store_true", help="also replace the package's own model")
    add("--seed", type=int, default=0, help="seeds the signals and the first parameters")
    add("--steps", type=int, default=48_000, help="batches for the estimator")
    add("--signals", type=int, default=7000, help="time courses that its batches are cut from")
    add("--montages", type=int, default=16_000, help="recordings for the classifier")
    add("--classifier-steps", type=int, default=10_000, help="batches for the classifier")
    add("--estimator", type=Path, help="take it from this model, and fit the classifier alone")
    add("--jobs", type=int, default=2, help="processes that draw the classifier's recordings")
    options = parser.parse_args(words)
    settings = json.dumps({key: str(getattr(options, key)) for key in (*_SETTINGS, "estimator")})
    options.folder.mkdir(parents=True, exist_ok=True)
    if (stored := options.folder / "settings.json").exists() and stored.read_text() != settings:
        parser.error(f"{options.folder} holds a run with other settings: {stored.read_text()}")
    stored.write_text(settings)
    return options


def _saved(path: Path, make: Callable[[], Any]) -> Any:
    """Return what an earlier run saved here, or else make it and save it."""
    if not path.exists():
        write_atomically(path, pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def _recordings(folder: Path, seed: int) -> recordings.Recordings:
    rng, trained = np.random.default_rng(seed), model.load(teacher.FILE)
    caps = recordings.untouched(folder, held_out=False)
    return recordings.load(folder, [teacher.split(cap, trained, rng) for cap in caps])


def _cases(folder: Path, seed: int, first: int, count: int) -> list[fit_classifier.Case]:
    def make() -> list[fit_classifier.Case]:
        data = pickle.loads((folder / "recordings.pickle").read_bytes())
        log.info("montages from %d on", first)
        return fit_classifier.cases(
            data, model.load(folder / "estimator.npz"), (seed, first), count
        )

    return _saved(folder / f"cases-{first}.pickle", make)


def _with_estimator(options: argparse.Namespace, data: recordings.Recordings) -> Model:
    first = model.load(options.estimator or teacher.FILE)
    if options.estimator:
        return dataclasses.replace(first, calibration=CALIBRATION)
    start = networks.started_from(
        networks.unet(np.random.default_rng(options.seed)), first.estimator
    )
    sizes, checkpoint = (options.steps, options.signals), options.folder / "estimator.checkpoint"
    network = fit_estimator.fit(start, data, options.seed, *sizes, checkpoint)[0]
    return dataclasses.replace(first, estimator=network, calibration=CALIBRATION)


def _with_classifier(options: argparse.Namespace, trained: Model) -> Model:
    spawn, total = multiprocessing.get_context("spawn"), options.montages
    with ProcessPoolExecutor(options.jobs, spawn, threadpool_limits, (1,)) as pool:
        tasks = [
            pool.submit(_cases, options.folder, options.seed, n, min(_MONTAGES_PER_TASK, total - n))
            for n in range(0, total, _MONTAGES_PER_TASK)
        ]
        cases = [case for task in tasks for case in task.result()]
    start = networks.set_classifier(np.random.default_rng(options.seed))
    network = fit_classifier.fit(start, cases, options.seed, options.classifier_steps)[0]
    return dataclasses.replace(trained, classifier=network)


def main(words: Sequence[str] | None = None) -> None:
    """Fit the estimator and then the classifier."""
    options = _arguments(words)
    folder = options.folder
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    warnings.simplefilter("ignore", CleaningWarning)
    torch.set_num_threads(1)  # The layers are too small to share, and sums keep their order.
    data = _saved(folder / "recordings.pickle", lambda: _recordings(options.data, options.seed))
    if not (folder / "estimator.npz").exists():
        _with_estimator(options, data).save(folder / "estimator.npz")
    trained = _with_classifier(options, model.load(folder / "estimator.npz"))
    training = {
        "data": recordings.CREDITS,
        "teacher": model.load(teacher.FILE).digest,
        "settings": {key: getattr(options, key) for key in _SETTINGS},
    }
    for path in [folder / "model.npz", *[model.FILE] * options.ship]:
        dataclasses.replace(trained, training=training).save(path)
        log.info("wrote %s, with the digest %s", path, trained.digest)


if __name__ == "__main__":
    main()
