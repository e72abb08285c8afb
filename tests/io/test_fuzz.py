"""Damaged files get a clear error or a result, in little memory."""

import gzip
import random
import re
import tracemalloc

import numpy as np
import pytest
import scipy.io

from gpuclean.batch import clean_files
from gpuclean.io.formats import FORMATS
from tests.helpers import write_edf
from tests.io import samples

JUNK = [
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"9" * 12,
    b"nan",
    b"\0",
    b"\xff\xfe",
    b'"',
    b",",
    b"\t",
    b"\n",
    b"=",
]
TURNS = 60


def write_all(folder, x, names):
    header = ",".join(["time", *names])
    table = np.column_stack([np.arange(x.shape[1]) / 128, x.T])
    np.savetxt(folder / "a.csv", table, "%.4f", ",", header=header, comments="")
    (folder / "a.csv.gz").write_bytes(gzip.compress((folder / "a.csv").read_bytes()))
    write_edf(folder / "sub-1_eeg.edf", x, 128, names)
    rows = "".join(f"{name}\tEEG\tuV\tgood\n" for name in names)
    (folder / "sub-1_channels.tsv").write_text(f"name\ttype\tunits\tstatus\n{rows}")
    rows = "".join(f"{name}\t0.0{n}\t0.08\t0.0{n}\n" for n, name in enumerate(names))
    (folder / "sub-1_electrodes.tsv").write_text(f"name\tx\ty\tz\n{rows}")
    (folder / "sub-1_coordsystem.json").write_text('{"EEGCoordinateSystem": "CapTrak"}')
    samples.write_ahdr(folder / "a.ahdr", x, 128, names)
    with (folder / "a.amrk").open("a") as file:
        file.write("Mk1=New Segment,,1,1,0\nMk2=New Segment,,200,1,0\nMk3=Bad Interval,,20,9,0\n")
    samples.write_xdf(folder / "a.xdf", x, 128, names)
    np.savez(folder / "a.npz", data=x, sfreq=128)
    scipy.io.savemat(folder / "a.mat", {"fs": 128, "x": x})


def spoiled(content, rng):
    for _ in range(rng.randint(1, 3)):
        at, junk = rng.randrange(min(len(content), 1300) + 1), rng.choice(JUNK)
        kept = len(junk) if rng.random() < 0.7 else rng.randrange(4)
        content = content[:at] + junk + content[at + kept :]
    return content[: rng.randrange(len(content) + 1)] if rng.random() < 0.15 else content


@pytest.mark.parametrize(
    ("opened", "damaged"),
    [
        *((name, name) for name in ("a.csv", "a.csv.gz", "a.ahdr", "a.xdf", "a.npz", "a.mat")),
        ("a.ahdr", "a.amrk"),
        *(
            ("sub-1_eeg.edf", f"sub-1_{name}")
            for name in ("eeg.edf", "channels.tsv", "electrodes.tsv", "coordsystem.json")
        ),
    ],
)
def test_damage(eeg, tmp_path, monkeypatch, opened, damaged):
    monkeypatch.setitem(
        FORMATS, ".mat", FORMATS[".mat"]._replace(fragile=False)
    )  # In this process.
    write_all(tmp_path, eeg.data[:4, :384], eeg.ch_names[:4])
    rng, content = random.Random(damaged), (tmp_path / damaged).read_bytes()
    assert clean_files(tmp_path / opened, tmp_path / "out")[0].status == "cleaned"
    tracemalloc.start()
    try:
        for _ in range(TURNS):
            (tmp_path / damaged).write_bytes(spoiled(content, rng))
            (result,) = clean_files(tmp_path / opened, tmp_path / "out", overwrite=True)
            # Only an error that nobody foresaw is reported by the name of its class.
            assert not re.match(r"\w*(Error|Exception|Warning)\b", result.message, re.I), (
                result.message
            )
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"1" * 2**21, "line"), (b"1," * 5000 + b"1\n", "columns")],
    ids=["long", "wide"],
)
def test_limits(tmp_path, content, cause):
    (tmp_path / "a.csv").write_bytes(content * 20)
    assert cause in clean_files(tmp_path / "a.csv", tmp_path / "out", sfreq=100)[0].message
