"""Compiling waits until NumPy has lost as much time as it takes."""

import json
import os
import subprocess
import sys

from gpuclean.batch import clean_files, load_record
from tests.helpers import write_study

# It notes the backend that is chosen, and lets NumPy do the work.
CALLS = """
import json, sys, gpuclean
from gpuclean.backends import selection
from gpuclean.backends.numba import ledger
ledger.COMPILING, chosen, create = 0.3, [], selection.create
selection.create = lambda name, *rest: (chosen.append(name), create("numpy", *rest))[1]
x = gpuclean.simulate.recording(2.0, 128.0).data[:2]
for _ in range(int(sys.argv[1])):
    gpuclean.clean(x, 128.0)
print(json.dumps(chosen))
"""


def backends_of(calls, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", CALLS, str(calls)]
    return json.loads(subprocess.check_output(command, env=environment))


def test_small_calls_and_later_runs_add_up(tmp_path):
    assert backends_of(60, tmp_path) == ["numpy"] * 60
    later = backends_of(70, tmp_path)
    assert later == sorted(later, reverse=True)
    assert 35 < later.count("numpy") < 60
    assert backends_of(1, tmp_path) == ["numba"]


def test_a_resumed_run_keeps_its_backend(tmp_path):
    for first in ("numpy", "numba"):
        study = write_study(tmp_path / first, 2)
        clean_files(study, tmp_path / f"{first}-out", backend=first)
        results = clean_files(write_study(study, 4), tmp_path / f"{first}-out")
        assert {load_record(result.record).backend for result in results} == {first}
