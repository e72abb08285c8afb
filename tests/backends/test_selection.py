"""Which backend "auto" means on the host rests on the call alone."""

import os
import subprocess
import sys

import numpy as np

from gpuclean.batch import clean_files, load_record
from tests.helpers import COMMAND, write_study

# A small call gives the same bytes before and after many like it, and after kernels have run.
EQUAL_CALLS = """
import sys, gpuclean
x = gpuclean.simulate.recording(2.0, 128.0).data[:2]
results = {gpuclean.clean(x, 128.0).tobytes() for _ in range(1200)}
assert "numba" not in sys.modules
gpuclean.clean(x, 128.0, backend="numba")
assert results == {gpuclean.clean(x, 128.0).tobytes()}
"""


def test_equal_calls_give_equal_bytes_and_never_wait_for_the_compiler():
    subprocess.run([sys.executable, "-c", EQUAL_CALLS], check=True)


def test_a_small_table_compiles_nothing(eeg, tmp_path):
    np.savetxt(tmp_path / "a.csv", eeg.data[:2, :512].T, "%.2f", ",", header="Fp1,Fp2", comments="")
    command = [*COMMAND, "clean", tmp_path / "a.csv", "-o", tmp_path / "first", "--sfreq", "128"]
    subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "c")})
    assert not list((tmp_path / "c").rglob("*.nbc"))
    (compiled,) = clean_files(tmp_path / "a.csv", tmp_path / "later", sfreq=128)
    assert compiled.output.read_bytes() == (tmp_path / "first/a.csv").read_bytes()


def test_the_size_of_a_run_decides_its_backend(tmp_path, monkeypatch):
    study = write_study(tmp_path / "study", 2)
    # The limit for files is 16 bytes for each sample of the limit for arrays.
    limit = sum(path.stat().st_size for path in study.rglob("*.edf")) // 16
    for fewest, expected in ((limit + 1, "numpy"), (limit, "numba")):
        monkeypatch.setattr("gpuclean.backends.selection.FEWEST_SAMPLES_FOR_KERNELS", fewest)
        results = clean_files(study, tmp_path / "out", overwrite=True)
        assert {load_record(result.record).backend for result in results} == {expected}
