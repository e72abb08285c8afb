"""Compiling waits until NumPy has lost as much time as it takes."""

import json
import os
import subprocess
import sys

import numpy as np

from gpuclean.batch import clean_files, load_record
from tests.helpers import COMMAND, write_study

# It notes the backend that is chosen, and lets NumPy do the work.
CALLS = """
import json, sys, gpuclean
from gpuclean.backends import selection
selection.COMPILING, chosen, create = 0.3, [], selection.create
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


def test_a_small_table_compiles_nothing(eeg, tmp_path):
    np.savetxt(tmp_path / "a.csv", eeg.data[:2, :512].T, "%.2f", ",", header="Fp1,Fp2", comments="")
    command = [*COMMAND, "clean", tmp_path / "a.csv", "-o", tmp_path / "first", "--sfreq", "128"]
    subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "c")})
    assert not list((tmp_path / "c").rglob("*.nbc"))
    (compiled,) = clean_files(tmp_path / "a.csv", tmp_path / "later", sfreq=128)
    assert compiled.output.read_bytes() == (tmp_path / "first/a.csv").read_bytes()


def test_a_resumed_run_keeps_its_backend(tmp_path):
    for first in ("numpy", "numba"):
        study = write_study(tmp_path / first, 2)
        clean_files(study, tmp_path / f"{first}-out", backend=first)
        results = clean_files(write_study(study, 4), tmp_path / f"{first}-out")
        assert {load_record(result.record).backend for result in results} == {first}
