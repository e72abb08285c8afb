"""Makes the default method's model from public recordings and simulation."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from gpuclean.findings import review
from gpuclean.methods.adaptive import causal, model
from gpuclean.support.atomic import write_atomically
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
    add("--jobs", type=int, default=2, help="processes")
    for name, default in Settings()._asdict().items():
        add(f"--{name.replace('_', '-')}", type=int, default=default, help=_HELP[name])
    options = parser.parse_args(words)
    folder = options.folder
    settings = Settings(*(getattr(options, name) for name in _HELP))
    folder.mkdir(parents=True, exist_ok=True)
    stored = folder / "settings.json"
    text = json.dumps(settings._asdict())
    if stored.exists() and stored.read_text() != text:
        parser.error(f"{folder} holds a run with other settings: {stored.read_text()}")
    stored.write_text(text)

    stages.set_up_process()
    run = stages.Run(options.data, folder, settings, options.jobs)
    run.estimators()
    run.reviewer(trained := run.classifier())
    stages.log.info("%s has the three files. The model's digest is %s", folder, trained.digest)
    for shipped in (model.FILE, review.FILE, causal.FILE) if options.ship else ():
        write_atomically(shipped, folder / shipped.name)


if __name__ == "__main__":
    main()
