"""The cache of compiled kernels, in real processes."""

import os
import subprocess
import sys

import pytest

KERNEL = """
from gpuclean.backends.numba.jit import Kernel
from toy.constants import scaled

@Kernel
def apply(values):
    values[0] = scaled(values[0])
"""
HELPER = """
from gpuclean.backends.numba.jit import helper

@helper
def scaled(value):
    return {} * value
"""
SCRIPT = """
import logging, numpy
from toy.kernels.kernel import apply
logging.basicConfig(level=logging.INFO)
apply(values := numpy.ones(1))
print(values[0])
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "toy/kernels").mkdir(parents=True)
    (tmp_path / "toy/kernels/kernel.py").write_text(KERNEL)
    (tmp_path / "toy/constants.py").write_text(HELPER.format(2))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-B", "-c", SCRIPT]
    return lambda: subprocess.Popen(command, cwd=tmp_path, env=environment, **options)


def outcome(process):
    """Return the result, and whether it had to be compiled."""
    out, said = process.communicate()
    assert process.returncode == 0, said
    return float(out), "Compiling" in said


def test_a_change_to_a_helper_in_another_file_counts(start, tmp_path):
    assert [outcome(start()) for _ in range(2)] == [(2, True), (2, False)]
    (tmp_path / "toy/constants.py").write_text(HELPER.format(3))
    assert outcome(start()) == (3, True)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_cut_file_is_rebuilt(start, tmp_path, ending):
    outcome(start())
    (path,) = (tmp_path / "cache").rglob(f"*.{ending}")
    path.write_bytes(path.read_bytes()[:100])
    assert [outcome(start()) for _ in range(2)] == [(2, True), (2, False)]


def test_many_processes_start_at_once(start):
    assert {outcome(process)[0] for process in [start() for _ in range(5)]} == {2}
    outcome(start())
    assert outcome(start()) == (2, False)
