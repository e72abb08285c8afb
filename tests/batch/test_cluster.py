"""Dask, on real local processes."""

import contextlib
import os
import subprocess
import sys

import pytest

from gpuclean.batch import clean_files, cluster
from tests.helpers import ROOT, write_study

distributed = pytest.importorskip("distributed")

#: Makes every Python process die when it opens the deadly file, and leave a mark.
DEADLY = """
import os, sys, tempfile

def watch(event, arguments):
    if event == "open" and str(arguments[0]).endswith("rest0.edf"):
        tempfile.mkstemp(prefix="death", dir=os.path.dirname(__file__))
        os._exit(9)

sys.addaudithook(watch)
"""


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "study", 3)


@contextlib.contextmanager
def local_client(folder, workers, **options):
    where = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder / "dask"}
    made = distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **where, **options)
    with made, distributed.Client(made) as client:
        yield client


def test_a_deadly_file_is_given_up_after_two_workers(study, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(DEADLY)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(ROOT)]))
    with local_client(tmp_path, 1) as client:
        results = clean_files(study, tmp_path / "out", executor=client)
    assert [result.status for result in results] == ["failed", "cleaned", "cleaned"]
    assert "worker died" in results[0].message
    assert len(list(tmp_path.glob("death*"))) == 2


def test_no_workers(study, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("GPUCLEAN_WORKER_WAIT", "2")
    with local_client(tmp_path, 0) as client:
        results = clean_files(study, tmp_path / "out", executor=client)
    assert "Waiting" in caplog.text
    assert [(r.status, "no workers" in r.message) for r in results] == [("failed", True)] * 3


def test_another_version(study, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with local_client(tmp_path, 1) as client:
        results = clean_files(study, tmp_path / "out", executor=client)
    assert all("but this is 0.0.1" in result.message for result in results)


def test_a_lost_scheduler(study, tmp_path, monkeypatch):
    file = tmp_path / "scheduler.json"
    options = ["--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--scheduler-file", file]
    options += ["--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as scheduler:
        monkeypatch.setattr(cluster._log, "warning", lambda *_: scheduler.kill())  # Once it waits.
        try:
            with distributed.Client(scheduler_file=str(file), timeout=20) as client:
                results = clean_files(study, tmp_path / "out", executor=client)
        finally:
            scheduler.kill()
    assert all("scheduler was lost" in result.message for result in results)
