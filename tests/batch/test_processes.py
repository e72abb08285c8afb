"""Real processes that are killed, interrupted, or short of disk."""

import contextlib
import errno
import functools
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gpuclean.batch import clean_files
from tests.helpers import COMMAND, contents, run, write_study

psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these use POSIX signals")
FILES = 40


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"), FILES, seconds=300)


@pytest.fixture(scope="module")
def undisturbed(study, tmp_path_factory):
    clean_files(study, out := tmp_path_factory.mktemp("undisturbed"))
    assert len(contents(out)) == FILES
    return contents(out)


@contextlib.contextmanager
def cleaning(study, out, *options):
    """Yield the running command, once it has cleaned a file."""
    command = [*COMMAND, "clean", study, "-o", out, *options]
    # A job in the background inherits an order to ignore Ctrl-C.
    listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        try:
            assert any("] cleaned" in line for line in process.stderr)
            yield process
        finally:
            process.kill()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_killed_at_random_moments(study, undisturbed, tmp_path):
    moments = random.Random(0)
    for jobs in "1121":
        with cleaning(study, tmp_path, "--jobs", jobs) as process:
            children = psutil.Process(process.pid).children()
            time.sleep(moments.uniform(0, 0.03))
        wait_until(lambda children=children: all(map(is_gone, children)))
        assert contents(tmp_path).items() < undisturbed.items()
    finished = len(contents(tmp_path))
    again = run("clean", study, "-o", tmp_path, "--jobs", "1")
    assert (again.returncode, again.stderr.count("] already done")) == (0, finished)
    assert contents(tmp_path) == undisturbed
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c(study, undisturbed, tmp_path, jobs):
    with cleaning(study, tmp_path, "--jobs", jobs) as process:
        process.send_signal(signal.SIGINT)
        said = process.stderr.read()
        assert (process.wait(), "Traceback" in said, "Stopped" in said) == (130, False, True)
    assert contents(tmp_path).items() < undisturbed.items()
    assert not list(tmp_path.rglob("*.partial"))


def test_a_local_worker_dies(study, undisturbed, tmp_path):
    with cleaning(study, tmp_path, "--jobs", "2") as process:
        children = psutil.Process(process.pid).children()
        children[0].kill()
        process.stderr.read()
        assert process.wait() == 0
    assert contents(tmp_path) == undisturbed


def test_a_dask_cluster_loses_a_worker(study, undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        with cleaning(study, tmp_path / "out", "--scheduler", cluster.scheduler_address) as process:
            psutil.Process(next(iter(cluster.workers.values())).pid).kill()
            process.stderr.read()
            assert process.wait() == 0
        assert contents(tmp_path / "out") == undisturbed
        assert not list(tmp_path.rglob("*.partial"))
        with distributed.Client(cluster) as client:
            results = clean_files(study, tmp_path / "out", executor=client)
    assert {result.status for result in results} == {"already done"}


def test_a_task_that_always_kills_its_worker_costs_one_file(study, tmp_path):
    class Deadly(ThreadPoolExecutor):
        def submit(self, function, task):
            return super().submit(
                sys.exit if task.place.source.name == "rest0.edf" else function, task
            )

    with Deadly(1) as executor:
        results = clean_files(
            [study / "site0/rest0.edf", study / "site0/rest2.edf"], tmp_path, executor=executor
        )
    assert [(r.status, "worker died" in r.message) for r in results] == [
        ("failed", True),
        ("cleaned", False),
    ]


def test_writes_that_fail_midway_leave_no_partial_output(study, undisturbed, tmp_path):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    done = run("clean", study / "site0/rest0.edf", "-o", tmp_path, preexec_fn=limit)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert [path.name for path in contents(tmp_path, "*")] == ["gpuclean-summary.csv"]


@pytest.mark.parametrize("step", range(3))
def test_a_disk_that_fills_at_any_step_of_the_commit(
    study, undisturbed, tmp_path, monkeypatch, step
):
    source, replace, calls = study / "site0/rest0.edf", Path.replace, iter(range(99))
    clean_files(source, tmp_path, method="dwt")

    def full(path, target):
        if next(calls) == step:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", full)
        (result,) = clean_files(source, tmp_path)
    assert result.ok or ("disk is full" in result.message and not result.output.exists())
    assert clean_files(source, tmp_path)[0].ok
    assert result.output.read_bytes() == undisturbed[source.relative_to(study)]
    assert not list(tmp_path.rglob("*.partial"))
