"""Many files, odd folders, threads, and other platforms' behaviour stood in."""

import errno
import gc
import gzip
import logging
import os
import sys
import tempfile
import tracemalloc
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import gpuclean
from gpuclean.batch import clean_files, load_record
from gpuclean.batch.workers import Worker
from tests.helpers import as_raw, cleaned, optional, python, refusal, write_edf, write_study
from tests.io import samples

psutil = optional("psutil")


@pytest.fixture
def mixed(eeg, tmp_path):
    """A file of each format that needs scratch space, and a damaged copy of each."""
    (study := tmp_path / "study").mkdir()
    x, names = eeg.data[:, :1280], eeg.ch_names
    np.savetxt(study / "a.csv", x.T, "%.2f", ",", header=",".join(names), comments="")
    np.savez(study / "a.npz", data=x, fs=128)
    scipy.io.savemat(study / "a.mat", {"data": x, "fs": 128})
    samples.write_xdf(study / "a.xdf", x, 128, names)
    as_raw(x, 128, names).save(study / "a_raw.fif", verbose="error")
    for path in (study / "a.csv", write_edf(study / "a.edf", x, 128, names)):
        Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
    for path in list(study.iterdir()):
        path.with_name(f"cut-{path.name}").write_bytes(path.read_bytes()[:300])
    return study


def here(*arguments, **options):
    """Run every file in this process."""
    with ThreadPoolExecutor(1) as executor:
        return clean_files(*arguments, executor=executor, sfreq=128, **options)


@pytest.mark.parametrize("options", [{"report": True}, {"dry_run": True}], ids=str)
def test_a_finished_file_holds_nothing(mixed, tmp_path, monkeypatch, options):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(gc, "collect", lambda *_: 0)
    gc.disable()
    try:
        before = psutil.Process().num_fds()
        results = here(mixed, tmp_path / "out", **options)
        assert (psutil.Process().num_fds(), list(scratch.iterdir())) == (before, [])
    finally:
        gc.enable()
    assert all(result.ok for result in results if result.source.name.startswith("a"))


def test_a_result_holds_no_cycle():
    # In a process of its own, where no thread of an earlier test makes garbage too.
    code = """
import gc, gpuclean
eeg = gpuclean.simulate.recording(40, 128.0)
gpuclean.clean(eeg.data, 128.0, ch_names=eeg.ch_names, backend="numpy")
gc.collect()
gc.disable()
gpuclean.clean(eeg.data, 128.0, ch_names=eeg.ch_names, backend="numpy")
print(gc.collect())
"""
    assert python(code).strip() == "0"


def test_a_rerun_clears_what_a_kill_unpacked(mixed, tmp_path):
    call = f"clean_files({str(mixed / 'a.edf.gz')!r}, {str(tmp_path / 'out')!r})"
    python(
        "import os, tempfile; from gpuclean.batch import clean_files, task\n"
        f"tempfile.tempdir = {str(tmp_path)!r}; task.clean_file = lambda *_: os._exit(0); {call}"
    )
    assert len(list(tmp_path.rglob("a.edf"))) == 2
    clean_files(mixed / "a.edf.gz", tmp_path / "out")
    assert list(tmp_path.rglob("a.edf")) == [mixed / "a.edf"]


def test_a_full_scratch_disk_is_called_that(mixed, tmp_path, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    for result in here(mixed, tmp_path / "out"):
        if result.source.name.startswith("a") and "edf" not in result.source.name:
            assert result.message.startswith("a disk is full"), result


def test_scratch_files_with_names_are_no_output(mixed, tmp_path, monkeypatch):
    """So they are on Windows and on NFS."""
    monkeypatch.setattr(tempfile, "TemporaryFile", tempfile.NamedTemporaryFile)
    for result in (result for result in here(mixed, tmp_path / "out") if result.record):
        assert [each.name for each in load_record(result.record).outputs] == [result.source.name]


def test_a_worker_does_not_read_its_standard_input():
    """On Windows, loading a library would wait for that read."""
    worker = Worker()
    try:
        assert os.path.samestat(worker.call(os.fstat, 0), Path(os.devnull).stat())
    finally:
        worker.close()


def test_wildcards_are_expanded_on_windows(tmp_path, monkeypatch):
    import typer.core

    from gpuclean.cli import main

    write_study(tmp_path, 4, seconds=5)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(typer.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", "gpuclean clean --picks Fp1 site0/*.edf -o out".split())
    for module, name in ((gc, "freeze"), (gc, "set_threshold"), (sys.modules["signal"], "signal")):
        monkeypatch.setattr(module, name, lambda *_: None)
    with pytest.raises(SystemExit, match="0"):
        main()
    assert len(list(tmp_path.glob("out/*.edf"))) == 2


def test_one_entry_costs_only_itself(tmp_path, monkeypatch, caplog):
    study, scandir = write_study(tmp_path / "study", 1, seconds=5), os.scandir
    content = (study / "site0/rest0.edf").read_bytes()
    (study / "lost+found").mkdir()
    (study / "folder.edf").mkdir()
    os.mkfifo(study / "pipe.csv")
    (study / "annexed.edf").symlink_to("missing")
    (study / "loop.edf").symlink_to("loop.edf")
    for name in ("x" * 243 + ".edf", os.fsdecode(b"\xff\n.edf"), "y" * 251 + ".gdf"):
        (study / name).write_bytes(content)

    def refusing(path="."):
        if str(path).endswith("lost+found"):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    results = clean_files(study, tmp_path / "out", report=True)
    assert {r.source.name[:4] for r in results if not r.ok} == {"anne", "loop", "yyyy"}
    assert sum(result.status == "cleaned" for result in results) == 3
    assert "lost+found" in caplog.text
    assert "pipe" in refusal(study / "pipe.csv")


def test_a_flat_folder_is_listed_once(eeg, tmp_path, monkeypatch):
    for number in range(20):
        write_edf(tmp_path / f"flat/sub-{number}_eeg.edf", eeg.data[:1, :256], 128, ["Fp1"])
    listed, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path=".": listed.append(str(path)) or scandir(path))
    clean_files(tmp_path / "flat", tmp_path / "out", dry_run=True)
    assert listed.count(str(tmp_path / "flat")) <= 2


def test_threads_share_no_messages_and_change_no_setting(eeg, tmp_path, monkeypatch):
    as_raw(eeg.data, 128, eeg.ch_names).save(path := tmp_path / "a_raw.fif", verbose="error")
    (study := tmp_path / "study").mkdir()
    for number in range(8):
        (study / f"{number}.fif").write_bytes(path.read_bytes()[: 90_000 if number % 2 else None])
    log = logging.getLogger("mne")
    before = list(warnings.filters), log.level, list(log.filters)
    with ThreadPoolExecutor(4) as executor:
        results = clean_files(study, tmp_path / "out", executor=executor)
    assert ["cut short" in result.message for result in results] == [False, True] * 4
    assert (warnings.filters, log.level, log.filters) == before


def test_silence_is_one_threads_own():
    from gpuclean.support.silence import silenced

    with pytest.warns(match="other") as shown, silenced() as held, ThreadPoolExecutor() as pool:  # noqa: PT031
        warnings.warn("own", stacklevel=1)
        pool.submit(warnings.warn, "other").result()
    assert (held, len(shown)) == (["own"], 1)


@pytest.mark.parametrize(("sfreq", "seconds"), [(250, 60), (20_000, 15)])
def test_a_report_takes_under_twice_the_memory_of_cleaning(tmp_path, sfreq, seconds):
    made = gpuclean.simulate.recording(seconds, 250.0, blinks_per_minute=40)
    np.save(path := tmp_path / "a.npy", made.data.repeat(sfreq // 250, axis=1).astype("f4"))

    def peak(report):
        tracemalloc.start()
        options = {"names": made.ch_names, "workers": 1, "backend": "numpy", "overwrite": True}
        cleaned(path, sfreq=sfreq, report=report, **options)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(True)  # Modules load.
    assert peak(True)[0] < 2 * peak(False)[0]


@pytest.mark.parametrize(
    "fault",
    [
        "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
        "from gpuclean.backends.numba import jit; jit.Kernel._compile = lambda *_: 1 / 0",
    ],
    ids=["switched off", "cannot compile"],
)
def test_an_unusable_numba_falls_back_with_one_message(fault):
    said = python(
        f"{fault}\nimport gpuclean, logging, sys; logging.basicConfig(stream=sys.stdout)\n"
        "gpuclean.backends.selection.FEWEST_SAMPLES_FOR_KERNELS = 0\n"
        "x = gpuclean.simulate.recording(4.0, 128.0).data\n"
        "a, b, c = (gpuclean.clean(x, 128.0, backend=b) for b in ('auto', 'auto', 'numpy'))\n"
        "assert (a == c).all()"
    )
    assert said.count("NumPy does the work") == 1
