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
FORK = """
import numba, os, signal, threading, time

def compile_slowly():
    with numba.core.compiler_lock.global_compiler_lock:
        holding.set()
        time.sleep(0.3)

holding = threading.Event()
threading.Thread(target=compile_slowly).start()
holding.wait()
if child := os.fork():
    os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
signal.alarm(60)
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


def test_no_promise_of_once_without_a_cache(start, tmp_path):
    kernel = tmp_path / "toy/kernels/kernel.py"
    kernel.write_text(f"from gpuclean.backends.numba import jit\njit.cache_bases = list\n{KERNEL}")
    said = start().communicate()[1]
    assert ("once" in said, "NUMBA_CACHE_DIR" in said) == (False, True)


def test_paths_fit_the_limit_of_windows(start, tmp_path, monkeypatch):
    from gpuclean.backends.numba import jit

    outcome(start())
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    own = len(str(path.relative_to(tmp_path / "cache"))) - len("kernel.apply-5")
    longest = own + len("/stockwell.outlier_means-999") + len(".tmp.0123456789abcdef")
    monkeypatch.setattr(jit.sys, "platform", "win32")
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", "deep/" * 30)
    monkeypatch.setenv("LOCALAPPDATA", "Users/someone/AppData/Local")
    assert max(len(str(base)) for base in jit.cache_bases()) + longest < 260


def test_a_fork_while_another_thread_compiles(start, tmp_path):
    (tmp_path / "toy/kernels/kernel.py").write_text(KERNEL + FORK)
    assert outcome(start())[0] == 2


def test_many_processes_start_at_once(start):
    assert {outcome(process)[0] for process in [start() for _ in range(5)]} == {2}
    outcome(start())
    assert outcome(start()) == (2, False)
