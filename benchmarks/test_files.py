"""Whole files and data sets."""

import functools
import gzip
import itertools
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import edfio
import numpy as np
import psutil
import pytest

import gpuclean
from benchmarks import recordings
from gpuclean.batch import clean_files
from gpuclean.batch.records import Identity
from gpuclean.support.atomic import flush_to_disk
from tests.helpers import COMMAND, write_edf
from tests.io.samples import write_xdf

RANGE = (-3000, 3000)


def peak_megabytes(*arguments):
    """Run the command, and return the most private memory that it held."""
    process, peak = psutil.Popen([*COMMAND, *arguments, "--quiet", "--jobs", "1"]), 0
    while process.poll() is None:
        memory = process.memory_info()
        peak = max(peak, memory.rss - getattr(memory, "shared", 0))
        time.sleep(0.01)
    assert process.returncode == 0
    return peak / 1e6


@pytest.mark.parametrize("workers", [1, 2], ids=["one thread", "two threads"])
@pytest.mark.parametrize("minutes", [2, 10], ids=["2 min", "10 min"])
def test_folder_of_edfs(versus, folder, minutes, workers):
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
            gpuclean.clean(single, 256, ch_names=names, workers=workers)
            assert Identity.of(path).digest == Identity.of(folder / path.name).digest

    def ours():
        assert all(
            r.ok for r in clean_files(paths, folder / "out", workers=workers, overwrite=True)
        )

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


@pytest.mark.parametrize("job", ["warm", "first run", "report"])
def test_command_against_a_baseline(versus, folder, job):
    if "GPUCLEAN_BASELINE" not in os.environ:
        pytest.skip("GPUCLEAN_BASELINE does not name another checkout")
    data, names = recordings.ten_minutes()
    x = data[:, : None if job == "report" else 60 * 256].clip(*RANGE)
    path, runs = write_edf(folder / "a.edf", x, 256, names, RANGE), itertools.count()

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
    run = functools.partial(clean_files, path, folder / "out", workers=1, overwrite=True)

    def unjudged():
        with monkeypatch.context() as patched:
            patched.setattr("gpuclean.checks.checker.Checker.add", lambda *_: None)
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
    x, names = data[21:37], [name.strip(".") for name in names[21:37]]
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
    x, names, path = data[21:37], [name.strip(".") for name in names[21:37]], folder / f"a.{ending}"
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
    expected = gpuclean.clean(x, 256, ch_names=names)
    for row, signal in zip(expected, edfio.read_edf(folder / "out/a.edf").signals, strict=True):
        assert abs(signal.data - row).max() < 6000 / 65535
    del x, expected

    def page(name):
        (folder / f"out/gpuclean-report/{name}.html").unlink(missing_ok=True)
        assert clean_files(folder / name, folder / "out", report=True)[0].ok
        return (folder / f"out/gpuclean-report/{name}.html").stat().st_size / 1e6

    note = (
        f"cleaned in {peak:.0f} MB; page {page('a.edf'):.1f} MB against {page('short.edf'):.1f} MB"
    )
    versus(lambda: page("a.edf"), {"page of 10 min": lambda: page("short.edf")}, 0, 3, note=note)


def test_ten_thousand_tiny_files(benchmark, folder):
    tiny = write_edf(
        folder / "tiny.edf", recordings.ten_minutes()[0][:1, :256].clip(*RANGE), 128, ["Fp1"], RANGE
    )
    found = {}

    def run(count):
        began = time.perf_counter()
        peak = peak_megabytes("clean", folder / f"in{count}", "-o", folder / f"out{count}")
        found[count] = f"{count} files in {time.perf_counter() - began:.0f} s and {peak:.0f} MB"

    for count in (1000, 10_000):
        (folder / f"in{count}").mkdir()
        for index in range(count):
            shutil.copy(tiny, folder / f"in{count}/{index}.edf")
    run(1000)
    benchmark.pedantic(run, (10_000,), rounds=1)
    benchmark.extra_info["note"] = "; ".join(found.values())
