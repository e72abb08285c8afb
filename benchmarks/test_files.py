"""Whole files and data sets."""

import contextlib
import functools
import gzip
import itertools
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import edfio
import numpy as np
import psutil
import pytest
import scipy.io

import gpuclean
from benchmarks import recordings
from gpuclean.batch import clean_files
from gpuclean.batch.records import Identity
from gpuclean.batch.search import find_recordings
from gpuclean.support.atomic import flush_to_disk
from tests.helpers import COMMAND, as_raw, write_edf
from tests.io.samples import write_xdf

RANGE = (-3000, 3000)


def peak_megabytes(*arguments, **options):
    """Run the command, and return the most private memory that it and any helper held."""
    process = psutil.Popen([*COMMAND, *arguments, "--quiet", "--jobs", "1"], **options)
    peak = 0
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            held = (each.memory_info() for each in (process, *process.children()))
            peak = max(peak, sum(memory.rss - getattr(memory, "shared", 0) for memory in held))
        time.sleep(0.01)
    assert process.returncode == 0
    return peak / 1e6


@pytest.mark.parametrize("minutes", [2, 10], ids=["2 min", "10 min"])
def test_folder_of_edfs(versus, folder, minutes):
    data, names = recordings.ten_minutes()
    x = data[:, : minutes * 60 * 256].clip(*RANGE)
    paths = [write_edf(folder / f"in/{n}.edf", x, 256, names, RANGE) for n in range(40 // minutes)]

    def rewrite():
        for path in paths:
            edf = edfio.read_edf(path, lazy_load_data=False)
            for signal in edf.signals:
                signal.update_data(signal.data, keep_physical_range=True)
            edf.write(folder / path.name)

    def copy():
        for path in paths:
            flush_to_disk(shutil.copy(path, folder / path.name))

    def floor():
        copy()
        for path in paths:
            gpuclean.clean(single, 256, ch_names=names, workers=1, backend="numba")
            assert Identity.of(path).digest == Identity.of(folder / path.name).digest

    def ours():
        assert all(r.ok for r in clean_files(paths, folder / "out", workers=1, overwrite=True))

    single = x.astype("f4")
    others = {
        "edfio, decoding samples": rewrite,
        "a copy, flushed to disk": copy,
        "that copy, two digests and cleaning in memory": floor,
    }
    versus(ours, others, x.size * len(paths), 7)


def test_command_on_one_minute(versus, folder):
    data, names = recordings.ten_minutes()
    path = write_edf(folder / "a.edf", data[:, : 60 * 256].clip(*RANGE), 256, names, RANGE)
    command = [*COMMAND, "clean", path, "-o", folder / "out", "--overwrite", "--quiet"]
    floor = [sys.executable, "-c", "import numpy"]
    empty = iter(range(99))

    def first_run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / f"cache{next(empty)}")}
        subprocess.run(command, check=True, env=environment)

    others = {
        "importing NumPy": lambda: subprocess.run(floor, check=True),
        "its first run": first_run,
    }
    versus(lambda: subprocess.run(command, check=True), others, 64 * 60 * 256, rounds=7)


@pytest.mark.parametrize("backend", ["auto", "numba"])
def test_first_command(versus, folder, backend):
    """Each run has an empty compile cache."""
    data, names = recordings.ten_minutes()
    path = write_edf(folder / "a.edf", data.clip(*RANGE), 256, names, RANGE)
    runs = itertools.count()

    def run(name):
        fresh = folder / str(next(runs))
        command = [*COMMAND, "clean", path, "-o", fresh / "out", "--quiet", "--backend", name]
        subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": str(fresh)})

    versus(lambda: run(backend), {"--backend numpy": lambda: run("numpy")}, data.size, 3)


def test_two_workers(versus, folder):
    data, names = recordings.ten_minutes()
    for number in range(8):
        write_edf(folder / f"in/{number}.edf", data.clip(*RANGE), 256, names, RANGE)
    run = functools.partial(clean_files, folder / "in", folder / "out", overwrite=True)
    versus(lambda: run(workers=2), {"one thread": lambda: run(workers=1)}, 8 * data.size, 7)


@pytest.mark.parametrize("job", ["warm", "first run", "report"])
def test_command_against_a_baseline(versus, folder, job):
    if "GPUCLEAN_BASELINE" not in os.environ:
        pytest.skip("GPUCLEAN_BASELINE does not name another checkout")
    data, names = recordings.ten_minutes()
    x = data[:, : None if job == "report" else 60 * 256].clip(*RANGE)
    path = write_edf(folder / "a.edf", x, 256, names, RANGE)
    runs = itertools.count()

    def run(checkout):
        fresh = folder / str(next(runs))
        command = [*COMMAND, "clean", path, "-o", fresh / "out", "--quiet", "--workers", "1"]
        cache = {"NUMBA_CACHE_DIR": str(fresh)} if job == "first run" else {}
        command += ["--report"] if job == "report" else []
        subprocess.run(command, check=True, cwd=checkout, env=os.environ | cache)

    baseline = {"the baseline": lambda: run(os.environ["GPUCLEAN_BASELINE"])}
    rounds = 1 if job == "first run" else 7
    versus(lambda: run(Path(__file__).parents[1]), baseline, x.size, rounds)


def test_two_jobs(versus, folder):
    data, names = recordings.ten_minutes()
    first = write_edf(folder / "in/0.edf", data.clip(*RANGE), 256, names, RANGE)
    for number in range(1, 60):
        os.link(first, folder / f"in/{number}.edf")
    run = functools.partial(clean_files, folder / "in", folder / "out", workers=1, overwrite=True)
    versus(lambda: run(jobs=2), {"one job": lambda: run(jobs=1)}, 60 * data.size, rounds=2)


def test_report_and_findings(versus, folder, monkeypatch):
    data, names = recordings.ten_minutes()
    path = write_edf(folder / "a.edf", data.clip(*RANGE), 256, names, RANGE)
    run = functools.partial(
        clean_files, path, folder / "out", workers=1, backend="numba", overwrite=True
    )

    def unjudged():
        with monkeypatch.context() as patched:
            patched.setattr("gpuclean.findings.checker.Checker.add", lambda *_: None)
            run()

    versus(
        run,
        {"with --report": lambda: run(report=True), "with no findings": unjudged},
        data.size,
        15,
    )


def write_table(path, x, names):
    np.savetxt(path, x.T, "%.4f", ",", header=",".join(names), comments="")
    return path


def test_text_table(versus, folder):
    data, names = recordings.ten_minutes()
    x = data[21:37]
    names = [name.strip(".") for name in names[21:37]]
    path = write_table(folder / "a.csv", x, names)
    others = {
        "loadtxt and savetxt": lambda: write_table(
            folder / "b.csv", np.loadtxt(path, delimiter=",", skiprows=1).T, names
        ),
        "cleaning alone": lambda: gpuclean.clean(x, 256, ch_names=names, workers=1),
    }
    options = {"sfreq": 256, "workers": 1, "overwrite": True}
    versus(lambda: clean_files(path, folder / "out", **options), others, x.size, rounds=5)


@pytest.mark.parametrize("ending", ["csv", "csv.gz", "xdf"])
def test_memory_at_ten_times_the_length(benchmark, folder, ending):
    data, names = recordings.ten_minutes()
    x = data[21:37]
    names = [name.strip(".") for name in names[21:37]]
    path = folder / f"a.{ending}"
    header, rows = write_table(folder / "rows.csv", x, names).read_bytes().split(b"\n", 1)

    def peak(repeats):
        if ending == "xdf":
            write_xdf(path, x, 256, names, repeats)
        else:
            with gzip.open(path, "wb", 1) if "gz" in ending else path.open("wb") as file:
                file.writelines([header + b"\n", *[rows] * repeats])
        return peak_megabytes("clean", path, "-o", folder / "out", "--sfreq", "256", "--overwrite")

    peak(1)  # This may compile.
    long = benchmark.pedantic(peak, (10,), rounds=1)
    benchmark.extra_info["note"] = f"{peak(1):.0f} MB at 10 min, {long:.0f} MB at 100"


def test_eight_hours(versus, folder):
    data, names = recordings.ten_minutes()
    content = write_edf(folder / "short.edf", data.clip(*RANGE), 256, names, RANGE).read_bytes()
    with (folder / "a.edf").open("wb") as file:
        file.write(content[:236] + b"28800   " + content[244 : 65 * 256])
        file.writelines([content[65 * 256 :]] * 48)
    peak = peak_megabytes("clean", folder / "a.edf", "-o", folder / "out")

    x = np.tile([signal.data for signal in edfio.read_edf(folder / "short.edf").signals], 48)
    expected = gpuclean.clean(x.astype(np.float32), 256, ch_names=names)  # As an EDF is decoded.
    for row, signal in zip(expected, edfio.read_edf(folder / "out/a.edf").signals, strict=True):
        assert abs(signal.data - row).max() < 0.55 * 6000 / 65535
    del x, expected

    def page(name):
        (folder / f"out/gpuclean-report/{name}.html").unlink(missing_ok=True)
        assert clean_files(folder / name, folder / "out", report=True)[0].ok
        return (folder / f"out/gpuclean-report/{name}.html").stat().st_size / 1e6

    note = (
        f"cleaned in {peak:.0f} MB; page {page('a.edf'):.1f} MB against {page('short.edf'):.1f} MB"
    )
    versus(lambda: page("a.edf"), {"page of 10 min": lambda: page("short.edf")}, 0, 3, note=note)


def write_each_format(folder, x, names):
    """Write one small recording at 128 Hz as several formats, packed ones included."""
    write_edf(folder / "a.edf", x, 128, names, RANGE)
    write_table(folder / "a.csv", x, names)
    write_xdf(folder / "a.xdf", x, 128, names)
    np.savez(folder / "a.npz", data=x, fs=128)
    scipy.io.savemat(folder / "a.mat", {"data": x, "fs": 128})
    as_raw(x, 128, names).save(folder / "a_raw.fif", verbose=False)
    for name in ("a.edf", "a.csv", "a.xdf", "a_raw.fif"):
        (folder / f"{name}.gz").write_bytes(gzip.compress((folder / name).read_bytes()))
    return sorted(folder.iterdir())


def test_thousands_of_small_files(benchmark, folder):
    """With 64 descriptors, none fails and no temporary file stays."""
    data, names = recordings.ten_minutes()
    paths = write_each_format(folder / "kinds", data[21:25, :1024].clip(*RANGE), names[21:25])
    (scratch := folder / "scratch").mkdir()
    limits = {
        "env": os.environ | {"TMPDIR": str(scratch)},
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
    }
    notes = []

    def run(count):
        (study := folder / f"in{count}").mkdir()
        for number, path in zip(range(count), itertools.cycle(paths)):
            shutil.copy(path, study / f"{number}{path.name}")
        began = time.perf_counter()
        find_recordings([study], out := folder / f"out{count}")
        planned = time.perf_counter()
        peak = peak_megabytes("clean", study, "-o", out, "--sfreq", "128", **limits)
        assert len(list((out / "gpuclean-records").iterdir())) == count
        assert not list(scratch.iterdir())
        notes.append(
            f"{count} files planned in {planned - began:.2f} s, and cleaned in "
            f"{time.perf_counter() - planned:.0f} s and {peak:.0f} MB"
        )

    run(500)
    benchmark.pedantic(run, (5000,), rounds=1)
    benchmark.extra_info["note"] = "; ".join(notes)
