import csv
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import gpuclean
from gpuclean import methods
from gpuclean.backends import selection
from gpuclean.batch import load_record
from gpuclean.cli import info
from gpuclean.cli.app import app
from gpuclean.cli.options import gather_lists
from tests.helpers import COMMAND, python, read_edf, run, write_edf, write_study


def call(*words):
    return CliRunner().invoke(
        app, gather_lists([str(word) for word in words]), catch_exceptions=False
    )


@pytest.fixture
def edf(tmp_path, eeg):
    return write_edf(tmp_path / "a.edf", eeg.data, 128, eeg.ch_names)


def test_info_times_every_backend(monkeypatch, cupy):
    from gpuclean.cli import timing

    short = timing.recording(12, 256.0, ch_names=["Fp1", "Fp2", "P3", "P4", "Cz", "Pz"])
    monkeypatch.setattr(timing, "recording", lambda *_: short)
    monkeypatch.setattr(timing, "_SECONDS_EACH", 0)
    backends = [name for name in selection.BACKENDS if not selection.problem(name)]
    table = timing.timing_table(backends)
    errors = [float(error) for error in re.findall(r"ms \(error (\S+)\)", table)]
    assert (len(errors), max(errors) < 1e-3) == (14 * len(backends), True)


def test_a_backend_that_fails_costs_only_its_cell():
    from gpuclean.cli import timing

    def failing(data, backend):
        raise ImportError("wavelets need ptwt")

    assert timing._cell(failing, [1.0], "numpy", [1.0]) == "ImportError: wavelets need ptwt"


def test_demo(tmp_path):
    done = run("demo", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"fell by +([\d.]+) dB", done.stdout)[1]) > 10
    assert (tmp_path / re.search(r"Report +(.*)", done.stdout)[1]).is_file()


def test_settings_and_picks(edf, tmp_path):
    methods.save(methods.Stockwell(factor=0.7), tmp_path / "saved.json")
    options = "--method", tmp_path / "saved.json", "--set", "band=1,12", "--picks", "Fp1,2", "O1"
    done = call("clean", *options, edf, "-o", tmp_path / "out", "--quiet", "--max-memory", "2GB")
    assert (done.exit_code, "eyes-left" in done.output, "Summary" in done.output) == (
        0,
        True,
        False,
    )
    method = methods.Stockwell(0.7, (1, 12))
    expected = gpuclean.clean(np.array(read_edf(edf)), 128.0, method=method, picks=[0, 2, 7])
    np.testing.assert_allclose(read_edf(tmp_path / "out/a.edf"), expected, atol=0.02)
    assert load_record(tmp_path / "out/gpuclean-records/a.edf.json").cleaned_alone == [
        "Fp1",
        "F7",
        "O1",
    ]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--method asr", "'adaptive'"),
        ("--method missing.json", "missing.json"),
        ("--set strength", "KEY=VALUE"),
        ("--set strenght=1", "'strength'"),
        ("--set strength=much", "must be a number"),
        ("--max-memory lots", "2GB"),
        ("--backend gpu", "'cupy'"),
        ("--jobs 0", "jobs"),
        ("--sfreq 0", "sfreq"),
        ("missing.edf", "does not exist"),
    ],
)
def test_a_wrong_call_exits_with_2_and_writes_nothing(edf, tmp_path, options, cause):
    done = call("clean", edf, "-o", tmp_path / "out", *options.split())
    assert (done.exit_code, cause in done.stderr, (tmp_path / "out").exists()) == (2, True, False)


def test_a_failed_file_exits_with_1(edf, tmp_path):
    (tmp_path / "b.edf").write_text("not EEG")
    done = call("clean", tmp_path, "-o", tmp_path / "out", "--quiet")
    assert (done.exit_code, done.stdout) == (1, "")
    assert re.fullmatch(r"\[[12]/2\] failed: .*b\.edf: not an EDF.*\n", done.stderr)


def test_an_edf_needs_no_slow_import(edf, tmp_path):
    code = f"""
import sys
from gpuclean.cli.app import app
app(["clean", {str(edf)!r}, "-o", {str(tmp_path / "out")!r}], standalone_mode=False)
print(sorted({{"mne", "matplotlib", "scipy.signal", "torch", "cupy"}} & set(sys.modules)))
"""
    assert python(code).strip() == "[]"
    assert (tmp_path / "out/a.edf").exists()


def test_the_first_run_says_that_it_compiles(edf, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    options = [(), *[("--backend", "numba")] * 2]  # By default so small a job compiles nothing.
    runs = (
        run("clean", edf, "-o", tmp_path / "out", "--overwrite", *o, env=environment)
        for o in options
    )
    assert ["Compiling" in done.stderr for done in runs] == [False, True, False]


def test_a_first_command_on_ten_minutes_of_a_dense_cap_compiles_nothing(tmp_path):
    names = gpuclean.simulate.MONTAGE_64
    minute = gpuclean.simulate.recording(60, 256.0, ch_names=names).data
    path = write_edf(tmp_path / "a.edf", np.tile(minute, 10), 256, names)
    assert run("clean", path, "-o", tmp_path / "out").returncode == 0
    assert load_record(tmp_path / "out/gpuclean-records/a.edf.json").backend == "numpy"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar(tmp_path):
    screen, terminal = os.openpty()
    command = [*COMMAND, "clean", write_study(tmp_path / "in", 2), "-o", tmp_path / "out"]
    subprocess.run(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}, check=True)
    shown = re.sub(r"\x1b\[[\d;?]*\w", "", os.read(screen, 65536).decode(errors="replace"))
    os.close(screen)
    os.close(terminal)
    assert re.search(r"\d/2 files, \S+ left", shown)


def test_compare(edf, tmp_path, eeg):
    truth = write_edf(tmp_path / "truth.edf", eeg.clean, 128, eeg.ch_names)
    done = call("compare", edf, "-o", tmp_path / "out", "--truth", truth)
    assert done.exit_code == 0
    with (tmp_path / "out/gpuclean-compare.csv").open() as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    assert list(rows) == list(methods.METHODS)
    assert all(name in done.stdout for name in rows)
    assert (
        float(rows["adaptive"]["snr_improvement_db"])
        > 8
        > float(rows["stockwell"]["snr_improvement_db"])
    )
    assert float(rows["adaptive"]["removed_outside"]) < float(rows["stockwell"]["removed_outside"])


def test_compare_goes_on_when_a_method_cannot_run(edf, tmp_path):
    done = call(
        "compare",
        edf,
        "-o",
        tmp_path / "out",
        "--picks",
        "Fp1",
        "--method",
        "ica",
        "--method",
        "dwt",
    )
    assert (done.exit_code, "ica was not run" in done.stderr, "dwt" in done.stdout) == (
        0,
        True,
        True,
    )


def test_info_and_its_self_check(monkeypatch):
    done = call("info")
    assert done.exit_code == 0
    assert re.search(r"numba +ok", done.stdout)
    assert re.search(r"cupy +(ok|unavailable +\w)", done.stdout)
    monkeypatch.setattr(
        "gpuclean.backends.numba.backend.NumbaBackend.mix",
        lambda self, matrices, signals: 1.1 * matrices @ signals,
    )
    assert info.check("numba").state == "FAILED"
