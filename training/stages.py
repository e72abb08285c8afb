"""The stages of a run. Each saves its result, and is skipped if that is there."""

import dataclasses
import functools
import logging
import multiprocessing
import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gpuclean.backends import network_file
from gpuclean.backends.network import Network
from gpuclean.methods.adaptive import model
from gpuclean.methods.adaptive.model import Calibration, Model
from gpuclean.support.atomic import write_atomically
from training import (
    fit_classifier,
    fit_estimator,
    fit_live,
    fit_reviewer,
    networks,
    recordings,
    teacher,
)

_CLASSIFIERS = 4  # One alone depends much on its seed, so their mean is taken.
_MONTAGES_PER_TASK = 250  # Fixed, so that the number of processes changes no result.
#: Noise in training makes a network hedge, so the slopes sharpen its decisions. Training shows
#: sleep far oftener than users do, so a lone signal's odds are raised.
CALIBRATION = {
    "source": Calibration(1.0, 0.0, 0.05),
    "lone_signal": Calibration(4.0, 4.8, 0.05),
    "ocular": Calibration(1.5, 0.8, 0.05),
    "ungated": Calibration(1.5, 0.0, 0.05),
    "dipole_map": Calibration(1.5, 0.0, 0.05),
}
LIVE_CALIBRATION = {
    "source": Calibration(1.0, 0.0, 0.05),
    "lone_signal": Calibration(2.0, 0.0, 0.05),
}
_LATERAL_GAIN = 3.0
#: The log odds from which each of the reviewer's verdicts holds.
THRESHOLDS = {"ocular": -2.0, "eyes_left": -2.6, "brain_removed": -0.6}

log = logging.getLogger("training")


class Settings(NamedTuple):
    """What decides the model."""

    seed: int = 0
    steps: int = 26_000
    signals: int = 7000
    montages: int = 24_000
    classifier_steps: int = 6000
    results: int = 8000
    reviewer_steps: int = 2500
    live_steps: int = 40_000


def _saved(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        write_atomically(path, pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def prepare(data: Path, folder: Path, settings: Settings) -> recordings.Recordings:
    """Read the recordings, and have the teacher divide the untouched ones."""

    def make() -> recordings.Recordings:
        rng, trained = np.random.default_rng(settings.seed), model.load(teacher.FILE)
        caps = recordings.untouched(data, held_out=False)
        return recordings.load(data, [teacher.split(cap, trained, rng) for cap in caps])

    return _saved(folder / "recordings.pickle", make)


def estimator(data: recordings.Recordings, folder: Path, settings: Settings) -> None:
    """Fit the estimator, starting from the teacher's."""
    if (path := folder / "estimator.npz").exists():
        return
    first, (seed, steps, signals, *_) = model.load(teacher.FILE), settings
    start = networks.started_from(networks.unet(np.random.default_rng(seed)), first.estimator)
    network = fit_estimator.fit(start, data, seed, steps, signals, folder / "estimator.checkpoint")[
        0
    ]
    dataclasses.replace(first, estimator=network).save(path)


def live(data: recordings.Recordings, folder: Path, settings: Settings) -> network_file.Contents:
    """Fit the estimator for live streams."""
    if not (path := folder / "live.npz").exists():
        start = networks.causal_net(np.random.default_rng(settings.seed))
        sizes = settings.live_steps, settings.signals
        network = fit_live.fit(start, data, settings.seed, *sizes, folder / "live.checkpoint")
        calibration = {name: each._asdict() for name, each in LIVE_CALIBRATION.items()}
        network_file.Contents(
            {"estimator": network}, {"calibration": calibration}, _account(settings)
        ).save(path)
    return network_file.load(path)


def _task(
    make: Callable[..., list], folder: Path, trained: Model, seed: tuple[int, ...], count: int
) -> list:
    def drawn() -> list:
        return make(pickle.loads((folder / "recordings.pickle").read_bytes()), trained, seed, count)

    return _saved(folder / f"{make.__name__}-{seed[-1]}.pickle", drawn)


def _processes(jobs: int) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), threadpool_limits, (1,))


def _drawn(
    make: Callable[..., list],
    folder: Path,
    trained: Model,
    seed: tuple[int, ...],
    total: int,
    jobs: int,
) -> list:
    """Return what `make` gives for so many recordings in all, from so many processes."""
    found = []
    with _processes(jobs) as pool:
        tasks = [
            pool.submit(
                _task, make, folder, trained, (*seed, n), min(_MONTAGES_PER_TASK, total - n)
            )
            for n in range(0, total, _MONTAGES_PER_TASK)
        ]
        for number, task in enumerate(tasks, 1):
            found += task.result()
            log.info("%s: %d of %d sets", make.__name__, number, len(tasks))
    return found


def _account(settings: Settings) -> dict[str, Any]:
    origin = model.load(teacher.FILE).digest
    return {"data": recordings.CREDITS, "teacher": origin, "settings": settings._asdict()}


def _member(folder: Path, cases: list, steps: int, seed: int) -> Network:
    torch.set_num_threads(1)
    start = networks.set_classifier(np.random.default_rng(seed))
    path = folder / f"classifier-{seed}.pickle"
    return _saved(path, lambda: fit_classifier.fit(start, cases, seed, steps))


def classifier(folder: Path, settings: Settings, jobs: int) -> Model:
    """Fit the classifier. Returns the whole model."""
    if not (path := folder / "model.npz").exists():
        trained = dataclasses.replace(
            model.load(folder / "estimator.npz"),
            calibration=CALIBRATION,
            lateral_gain=_LATERAL_GAIN,
        )
        cases = _drawn(
            fit_classifier.cases, folder, trained, (settings.seed,), settings.montages, jobs
        )
        member = functools.partial(_member, folder, cases, settings.classifier_steps)
        seeds = range(_CLASSIFIERS * settings.seed, _CLASSIFIERS * (settings.seed + 1))
        with _processes(jobs) as pool:
            network = networks.averaged(list(pool.map(member, seeds)))
        dataclasses.replace(trained, classifier=network, training=_account(settings)).save(path)
    return model.load(path)


def reviewer(folder: Path, settings: Settings, jobs: int) -> network_file.Contents:
    """Fit the network behind the findings, on that model's results and on worse ones."""
    if not (path := folder / "reviewer.npz").exists():
        trained, seed = model.load(folder / "model.npz"), settings.seed
        found = _drawn(fit_reviewer.results, folder, trained, (seed, 1), settings.results, jobs)
        network = fit_reviewer.fit(found, seed, settings.reviewer_steps)
        network_file.Contents(
            {"reviewer": network}, {"thresholds": THRESHOLDS}, _account(settings)
        ).save(path)
    return network_file.load(path)
