"""The stages of a run. Each saves its result, and is skipped if that is there."""

import dataclasses
import functools
import logging
import multiprocessing
import operator
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from gpuclean import CleaningWarning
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
from training.signals import RATES, Pool

_MEMBERS = 4  # One small network depends much on its seed, so their mean is taken.
_MONTAGES_PER_TASK = 1000  # Fixed, so that the number of processes changes no result.
#: Noise in training makes a network hedge, so the slopes sharpen its decisions. Training shows
#: sleep far oftener than users do, so a lone signal's odds are raised.
CALIBRATION = {
    "source": Calibration(1.0, 0.0, 0.05),
    "lone_signal": Calibration(4.0, 3.5, 0.05),
    "ocular": Calibration(4.0, 0.5, 0.05),
    "ungated": Calibration(1.5, 0.0, 0.05),
    "dipole_map": Calibration(1.5, 0.0, 0.05),
}
LIVE_CALIBRATION = {
    "source": Calibration(1.0, 0.0, 0.05),
    "lone_signal": Calibration(2.0, 0.0, 0.05),
}
_SIZE_ODDS = 4.8
#: The log odds from which each of the reviewer's verdicts holds.
THRESHOLDS = {"ocular": -2.0, "eyes_left": -2.4, "brain_removed": -1.2}

log = logging.getLogger("training")

#: Draws so many examples from recordings, for a model and a seed.
Maker = Callable[[recordings.Recordings, Model, tuple[int, ...], int], list]
#: Fits a network to such examples, for a seed and so many steps.
Fitter = Callable[[list, int, int], Network]


class Settings(NamedTuple):
    """What decides the model."""

    seed: int = 0
    steps: int = 36_000
    signals: int = 6000
    montages: int = 90_000
    classifier_steps: int = 8000
    results: int = 20_000
    reviewer_steps: int = 2500
    live_steps: int = 24_000


def _saved(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        write_atomically(path, pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def set_up_process() -> None:
    """Log progress, and keep to one thread: layers are small, and sums then keep their order."""
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)
    warnings.simplefilter("ignore", CleaningWarning)
    threadpool_limits(1)
    torch.set_num_threads(1)


def untrained_model(estimator: Network) -> Model:
    """Return a model that can search montages. Its classifier is not fitted yet."""
    classifier = networks.set_classifier(np.random.default_rng(0), 1, 1)
    return Model(estimator, classifier, CALIBRATION, size_odds=_SIZE_ODDS)


def _account(settings: Settings) -> dict[str, Any]:
    origin = network_file.load(teacher.FILE).digest()
    return {"data": recordings.CREDITS, "teacher": origin, "settings": settings._asdict()}


@dataclasses.dataclass(frozen=True)
class Run:
    """Keeps its parts in a `folder`, and works in so many processes, which changes no result."""

    data: Path
    folder: Path
    settings: Settings
    jobs: int

    def _map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(self.jobs, context, set_up_process) as pool:
            yield from pool.map(function, items)

    def _recordings(self) -> recordings.Recordings:
        """Read the recordings, and have the teacher divide the untouched ones."""

        def make() -> recordings.Recordings:
            rng = np.random.default_rng(self.settings.seed)
            caps = recordings.untouched(self.data, held_out=False)
            return recordings.load(self.data, [teacher.split(cap, rng) for cap in caps])

        return _saved(self.folder / "recordings.pickle", make)

    def _make_pool(self, rate: int) -> None:
        path = self.folder / f"pool-{rate}.pickle"
        if not path.exists():
            searcher = untrained_model(teacher.networks()["estimator"])
            pool = fit_estimator.pool_for(
                self._recordings(), searcher, self.settings.seed, self.settings.signals, rate
            )
            write_atomically(path, pickle.dumps(pool))

    def _pools(self) -> list[Pool]:
        return [pickle.loads((self.folder / f"pool-{rate}.pickle").read_bytes()) for rate in RATES]

    def _estimator(self) -> None:
        seed = self.settings.seed
        untrained = networks.unet(np.random.default_rng(seed))
        start = networks.started_from(untrained, teacher.networks()["estimator"])
        checkpoint = self.folder / "estimator.checkpoint"
        network = fit_estimator.fit(start, self._pools(), seed, self.settings.steps, checkpoint)[0]
        untrained_model(network).save(self.folder / "estimator.npz")

    def _live(self) -> None:
        seed = self.settings.seed
        untrained = networks.causal_net(np.random.default_rng(seed))
        start = networks.started_from(untrained, teacher.networks()["live"])
        checkpoint = self.folder / "live.checkpoint"
        network = fit_live.fit(start, self._pools(), seed, self.settings.live_steps, checkpoint)
        calibration = {name: each._asdict() for name, each in LIVE_CALIBRATION.items()}
        contents = network_file.Contents(
            {"estimator": network}, {"calibration": calibration}, _account(self.settings)
        )
        contents.save(self.folder / "live.npz")

    def estimators(self) -> None:
        """Fit the offline estimator and the live one, side by side, from the teacher's."""
        self._recordings()
        list(self._map(self._make_pool, RATES))
        stages = {"estimator.npz": self._estimator, "live.npz": self._live}
        due = [stage for name, stage in stages.items() if not (self.folder / name).exists()]
        list(self._map(operator.call, due))

    def _part(self, make: Maker, trained: Model, stream: int, total: int, first: int) -> Path:
        seed = (self.settings.seed, stream, first)
        count = min(_MONTAGES_PER_TASK, total - first)
        if not (path := self.folder / f"{make.__name__}-{first}.pickle").exists():
            write_atomically(path, pickle.dumps(make(self._recordings(), trained, seed, count)))
        return path

    def _drawn(self, make: Maker, trained: Model, stream: int, total: int) -> list[Path]:
        """Return files that hold what `make` gives for so many recordings in all."""
        firsts = range(0, total, _MONTAGES_PER_TASK)
        paths = []
        for path in self._map(functools.partial(self._part, make, trained, stream, total), firsts):
            paths.append(path)
            log.info("%s: %d of %d sets", make.__name__, len(paths), len(firsts))
        return paths

    def _member(self, fit: Fitter, parts: list[Path], steps: int, seed: int) -> Network:
        def make() -> Network:
            return fit([x for part in parts for x in pickle.loads(part.read_bytes())], seed, steps)

        return _saved(self.folder / f"{fit.__module__}-{seed}.pickle", make)

    def _ensemble(self, fit: Fitter, parts: list[Path], steps: int) -> Network:
        seeds = range(_MEMBERS * self.settings.seed, _MEMBERS * (self.settings.seed + 1))
        member = functools.partial(self._member, fit, parts, steps)
        return networks.averaged(list(self._map(member, seeds)))

    def classifier(self) -> Model:
        """Fit the classifier, and save the whole model."""
        settings = self.settings
        trained = model.load(self.folder / "estimator.npz")
        trained = dataclasses.replace(trained, calibration=CALIBRATION)
        parts = self._drawn(fit_classifier.cases, trained, 0, settings.montages)
        parts += self._drawn(fit_classifier.hard_cases, trained, 2, settings.montages // 5)
        network = self._ensemble(fit_classifier.fit, parts, settings.classifier_steps)
        trained = dataclasses.replace(trained, classifier=network, training=_account(settings))
        trained.save(self.folder / "model.npz")
        return trained

    def reviewer(self, trained: Model) -> None:
        """Fit the network behind the findings, on that model's results and on worse ones."""
        parts = self._drawn(fit_reviewer.results, trained, 1, self.settings.results)
        network = self._ensemble(fit_reviewer.fit, parts, self.settings.reviewer_steps)
        stored = {"reviewer": network}, {"thresholds": THRESHOLDS}, _account(self.settings)
        network_file.Contents(*stored).save(self.folder / "reviewer.npz")
