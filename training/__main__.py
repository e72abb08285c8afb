"""Makes the default method's model from public recordings and simulation."""

import argparse
import json
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from gpuclean import CleaningWarning
from gpuclean.checks import review
from gpuclean.methods.adaptive import causal, model
from training import stages
from training.stages import Settings

_HELP = {
    "seed": "seeds the signals and the first parameters",
    "steps": "batches for the estimator",
    "signals": "time courses that its batches are cut from",
    "montages": "recordings for the classifier",
    "classifier_steps": "batches for each of the classifiers that are averaged",
    "results": "cleaned recordings for the reviewer, which is behind the findings",
    "reviewer_steps": "batches for the reviewer",
    "live_steps": "batches for the estimator of live streams",
}


def main(words: Sequence[str] | None = None) -> None:
    """Fit the estimator, the classifier, the reviewer and the live estimator."""
    parser = argparse.ArgumentParser(
        "python -m training",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("data", type=Path, help="the data folder that docs/benchmarks.md describes")
    add(
        "folder",
        type=Path,
        help="gets the three files, and the parts from which a stopped run resumes",
    )
    add("--ship", action="store_true", help="also replace the package's own files")
    add("--jobs", type=int, default=2, help="processes that draw recordings")
    for name, default in Settings()._asdict().items():
        add(f"--{name.replace('_', '-')}", type=int, default=default, help=_HELP[name])
    options = parser.parse_args(words)
    folder, settings = options.folder, Settings(*(getattr(options, name) for name in _HELP))
    folder.mkdir(parents=True, exist_ok=True)
    stored, text = folder / "settings.json", json.dumps(settings._asdict())
    if stored.exists() and stored.read_text() != text:
        parser.error(f"{folder} holds a run with other settings: {stored.read_text()}")
    stored.write_text(text)

    logging.basicConfig(format="%(asctime)s %(message)s")
    stages.log.setLevel(logging.INFO)
    warnings.simplefilter("ignore", CleaningWarning)
    torch.set_num_threads(1)  # The layers are too small to share, and sums keep their order.
    stages.estimator(data := stages.prepare(options.data, folder, settings), folder, settings)
    trained = stages.classifier(folder, settings, options.jobs)
    reviewer = stages.reviewer(folder, settings, options.jobs)
    live = stages.live(data, folder, settings)
    stages.log.info(
        "%s has model.npz, whose digest is %s, reviewer.npz and live.npz", folder, trained.digest
    )
    if options.ship:
        trained.save(model.FILE)
        reviewer.save(review.FILE)
        live.save(causal.FILE)


if __name__ == "__main__":
    main()
