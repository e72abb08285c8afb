"""Whole files and data sets."""

import shutil
import subprocess
import time

import edfio
import numpy as np
import psutil
import pytest

import gpuclean
from benchmarks import recordings
from gpuclean.batch import clean_files
from tests.helpers import COMMAND, write_edf

RANGE = (-3000, 3000)


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    shutil.rmtree(tmp_path)  # Gigabytes, which pytest would keep.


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
            edfio.read_edf(path, lazy_load_data=False).write(folder / path.name)

    def ours():
        assert all(
            r.ok for r in clean_files(paths, folder / "out", workers=workers, overwrite=True)
        )

    versus(
        ours,
        {"edfio, decoding samples": rewrite, "edfio, not decoding": copy},
        x.size * len(paths),
        5,
    )


def test_command_on_one_minute(versus, folder):
    data, names = recordings.ten_minutes()
    path = write_edf(folder / "a.edf", data[:, : 60 * 256].clip(*RANGE), 256, names, RANGE)
    command = [*COMMAND, "clean", path, "-o", folder / "out", "--overwrite", "--quiet"]
    versus(lambda: subprocess.run(command, check=True), {}, 64 * 60 * 256, rounds=7)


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
        assert abs(signal.data - row).max() < 0.501 * 6000 / 65535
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
