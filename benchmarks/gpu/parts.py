"""Runs one part of a GPU's first run, and prints a record as each of its trials ends."""

import importlib
import json
import sys
import warnings

PREFIX = "record: "
#: The seconds that each part may take. A failed capture can spoil a process, so it has its own.
LIMITS = {
    "device": 60,
    "methods": 120,
    "steps": 60,
    "races": 45,
    "streams": 45,
    "memory": 30,
    "graphs": 45,
    "layers": 60,
    "capture": 45,
    "timings": 200,
    "compiler": 90,
}


def report(name, trial):
    """Run a trial, which returns a detail or a detail and times, and raises if it fails."""
    try:
        found = trial()
        record = {"passed": True} | (found if isinstance(found, dict) else {"detail": found})
    except Exception as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        record = {"passed": False, "detail": detail}
    print(PREFIX + json.dumps({"name": name} | record), flush=True)


def main(*arguments):
    *flags, part = arguments
    is_mock = "--mock" in flags
    if is_mock:
        importlib.import_module("tests.gpusim").install()
    warnings.simplefilter("ignore")
    from benchmarks.gpu import checks, tensors, timings
    from benchmarks.gpu.material import Material

    owner = next(module for module in (checks, tensors, timings) if part in module.PARTS)
    for name, trial in owner.PARTS[part](Material(is_mock)):
        report(name, trial)


if __name__ == "__main__":
    main(*sys.argv[1:])
