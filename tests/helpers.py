import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import edfio
import numpy as np
import pytest

from gpuclean import simulate
from gpuclean.backends import selection
from gpuclean.backends.containers import to_like
from gpuclean.batch import clean_files
from tests import gpusim

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "gpuclean"]
RUN = "sub-01/eeg/sub-01_task-rest_run-1"


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def gain_db(artifact, error):
    return 20 * np.log10(rms(artifact) / rms(error))


def assert_close(actual, expected, tolerance):
    """Compare against the largest expected magnitude."""
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected))
    )


def through(name, function, *arrays):
    """Return ``function(backend, *arrays)`` on the named backend, from NumPy arrays and to one."""
    backend = selection.create(name)
    backend.adopt(arrays[0], None)

    def work(first):
        return function(backend, first, *(to_like(each, first) for each in arrays[1:]))

    with backend.session():
        return backend.apply(work, arrays[0])


def hum(shape, sfreq, hertz=50.0, harmonics=(30, 5), seed=0):
    """Mains whose frequency wanders, and whose size swells in each channel apart."""
    rng, times = np.random.default_rng(seed), np.arange(shape[-1]) / sfreq
    phase, lead = 2 * np.pi * (hertz + 0.03) * times + np.sin(0.15 * times), (*shape[:-1], 1)
    swell = 1 + 0.2 * np.sin(0.3 * times + rng.uniform(0, 6, lead))
    parts = (
        size * np.cos(k * phase + rng.uniform(0, 6, lead)) for k, size in enumerate(harmonics, 1)
    )
    return swell * sum(parts)


def blink(samples, sfreq, at, size=180.0):
    return size * np.exp(-0.5 * ((np.arange(samples) / sfreq - at) / 0.07) ** 2)


def run(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def need(found, what):
    """Skip without a tool, unless the run is one that must have them all."""
    if not found:
        (pytest.fail if os.environ.get("GPUCLEAN_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")
    return found


def optional(name):
    """Return a test module's library. Without it, that module alone is skipped."""
    is_required = os.environ.get("GPUCLEAN_REQUIRE_TOOLS")
    return importlib.import_module(name) if is_required else pytest.importorskip(name)


def need_gpu(problem):
    """Given what keeps a library from a GPU, fail if there should be one, and else skip."""
    if problem:
        (pytest.fail if gpusim.has_driver() else pytest.skip)(f"needs a GPU: {problem}")


def write_edf(path, data, sfreq, names, physical_range=(-1000, 1000), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    is_bdf = path.suffix.lower() == ".bdf"
    signal, file = (edfio.BdfSignal, edfio.Bdf) if is_bdf else (edfio.EdfSignal, edfio.Edf)
    rates = np.broadcast_to(sfreq, len(names))
    signals = [
        signal(
            np.array(row),
            float(rate),
            label=name,
            physical_dimension="uV",
            physical_range=physical_range,
        )
        for row, rate, name in zip(data, rates, names, strict=True)
    ]
    file(signals, **options).write(path)
    return path


def read_edf(path):
    read = edfio.read_bdf if path.suffix.lower() == ".bdf" else edfio.read_edf
    return [signal.data for signal in read(path.read_bytes()).signals]


def cleaned(path, **options):
    """Clean one file or data set into a folder beside it, and return its result."""
    (result,) = clean_files(path, path.parent / "out", **options)
    assert result.status == "cleaned", result.message
    return result


def refusal(path, **options):
    (result,) = clean_files(path, path.parent / "out", **options)
    assert result.status == "failed"
    return result.message


def as_raw(data, sfreq, names):
    import mne

    return mne.io.RawArray(data * 1e-6, mne.create_info(list(names), sfreq, "eeg"), verbose="error")


def with_montage(raw):
    import mne

    known = {"colin27_1020", "standard_1020"} & set(mne.channels.get_builtin_montages())
    return raw.set_montage(min(known), match_case=False)  # MNE 1.13 renamed it.


def read_raw(path):
    import mne

    return mne.io.read_raw(path, verbose="error")


def write_bids(root, data, sfreq, names, files=()):
    """Write a data set of one recording, with more `files`. A name may start with ``RUN``."""
    usual = {"dataset_description.json": '{"Name": "A", "BIDSVersion": "1.9.0"}'}
    for name, text in (usual | dict(files)).items():
        (path := root / name.replace("RUN", RUN)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    write_edf(root / f"{RUN}_eeg.edf", data, sfreq, names)
    return root


def write_study(folder, count, seconds=20):
    """Write `count` different small EDFs, in two subfolders."""
    for index in range(count):
        made = simulate.recording(seconds, 128.0, ch_names=["Fp1", "Fp2", "Cz", "O1"], seed=index)
        write_edf(folder / f"site{index % 2}" / f"rest{index}.edf", made.data, 128.0, made.ch_names)
    return folder


def contents(folder, pattern="*.edf"):
    return {
        path.relative_to(folder): path.read_bytes()
        for path in folder.rglob(pattern)
        if path.is_file()
    }


def damaged(data):
    """Return a copy with an offset, a gap, a flat stretch, a spike, a jump and movement."""
    x, n = data + 3000.0, data.shape[-1]
    x[0, n // 8 : n // 6] = np.nan
    x[-1, n // 3 : n // 2] = x[-1, n // 3]
    x[len(x) // 2, 2 * n // 3] += 2e4
    x[0, 5 * n // 6 :] += 3e4
    shaking = np.random.default_rng(0).normal(0, 100, (len(x), n // 12)).cumsum(axis=1)
    x[:, n // 5 : n // 5 + n // 12] += shaking * np.hanning(n // 12)
    return x


def validator_errors(root):
    """Return what the BIDS validator of the standard's own maintainers finds wrong."""
    program = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    done = subprocess.run(
        [need(program, "the BIDS validator"), root, "--format", "json"],
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [(each["code"], each.get("location")) for each in issues if each["severity"] == "error"]
