"""The steps on files: the same samples as on arrays, and a true account."""

import csv
import gzip
import json
import re

import edfio
import mne
import numpy as np
import pytest

import gpuclean
from gpuclean import simulate
from gpuclean.batch import assess_files, clean_files, load_record
from tests.helpers import (
    RUN,
    as_raw,
    cleaned,
    hum,
    read_edf,
    read_raw,
    refusal,
    run,
    write_bids,
    write_edf,
)

NAMES, RATE = list(simulate.MONTAGE_19), 128
ALL = {"mains": "auto", "highpass": 0.5, "lowpass": 55, "repair": True}
FLAGS = "--mains", "auto", "--highpass", "0.5", "--lowpass", "55", "--repair"


@pytest.fixture(scope="module")
def dirty():
    """Hum, an offset, a flat Pz, and a jolt from 20 to 22 s."""
    x = simulate.recording(60, RATE, seed=3).data + hum((19, 60 * RATE), RATE, harmonics=(30,))
    x[:, 20 * RATE : 22 * RATE] += np.random.default_rng(0).normal(0, 200, (19, 16)).repeat(16, 1)
    x += 4000
    x[NAMES.index("Pz")] = 0
    return x


def rows_of(path, **options):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, **options))


def write(path, x):
    if ".edf" in path.name or ".bdf" in path.name:
        write_edf(plain := path.with_name(path.name.removesuffix(".gz")), x, RATE, NAMES, None)
        if plain != path:
            path.write_bytes(gzip.compress(plain.read_bytes()))
    elif path.suffix == ".csv":
        np.savetxt(path, x.T, "%.6g", ",", header=",".join(NAMES), comments="")
    elif path.suffix == ".fif":
        as_raw(x, RATE, NAMES).save(path, verbose=False)
    else:
        mne.export.export_raw(path, as_raw(x, RATE, NAMES), verbose="error")


def read(path):
    if path.suffix == ".gz":
        return np.array(
            [s.data for s in edfio.read_edf(gzip.decompress(path.read_bytes())).signals]
        )
    if path.suffix == ".csv":
        return np.loadtxt(path, delimiter=",", skiprows=1).T
    return read_raw(path).get_data() * 1e6


@pytest.mark.parametrize(
    "name", ["a.edf", "a.bdf", "a.edf.gz", "a.csv", "a_raw.fif", "a.vhdr", "a.set"]
)
def test_a_file_gives_what_its_array_does(tmp_path, dirty, name):
    write(tmp_path / name, dirty)
    result = cleaned(tmp_path / name, sfreq=RATE, **ALL)
    expected = gpuclean.clean(read(tmp_path / name), RATE, ch_names=NAMES, **ALL)
    np.testing.assert_allclose(read(result.output), expected, atol=0.1)
    record = load_record(result.record)
    assert (record.mains, record.repaired, record.clipped_samples) == (50, ["Pz"], 0)
    assert (record.quality, record.quality.bad_channels) == (result.quality, {"Pz": "flat"})
    if name in ("a.edf", "a_raw.fif", "a.vhdr"):
        info = read_raw(result.output).info
        assert (info["highpass"], info["lowpass"]) == pytest.approx((0.5, 55), 1e-3)


def test_an_edf_keeps_a_range_that_holds_the_result_and_a_marked_stretch_loses_its_offset(
    tmp_path, dirty
):
    marks = [edfio.EdfAnnotation(30, 2, "BAD_x"), edfio.EdfAnnotation(40, 2, "BAD_ACQ_SKIP")]
    for name, limits in (("wide.edf", (-6000, 6000)), ("tight.edf", (3000, 5000))):
        write_edf(tmp_path / name, dirty[:4], RATE, NAMES[:4], limits, annotations=marks)
        result = cleaned(tmp_path / name, highpass=1)
        before, after = (np.array(read_edf(path)) for path in (tmp_path / name, result.output))
        ranges = {signal.physical_range for signal in edfio.read_edf(result.output).signals}
        assert (ranges == {limits}) == ("range" not in result.message) == (name == "wide.edf")
        for part in (np.s_[:, 30 * RATE : 32 * RATE], np.s_[:, 40 * RATE : 42 * RATE]):
            assert abs(np.diff(after[part] - before[part], 2)[:, 3:-3]).max() < 0.4
            assert abs(after[part]).max() < 400
        assert abs(after[:, : 15 * RATE]).max() < 200


def test_samples_with_no_sign_cannot_be_high_passed(tmp_path, dirty):
    np.save(tmp_path / "a.npy", dirty.astype(np.uint16))
    assert "no sign" in refusal(tmp_path / "a.npy", sfreq=RATE, highpass=1)


def test_fif_gets_annotations_and_loses_its_bads(tmp_path, dirty):
    raw = as_raw(dirty, RATE, NAMES).set_meas_date(0).crop(5)
    raw.info["bads"] = ["O1"]
    raw.save(tmp_path / "a_raw.fif", verbose=False)
    output = read_raw(cleaned(tmp_path / "a_raw.fif", repair=True).output)
    assert (output.info["bads"], list(output.annotations.description)) == ([], ["BAD_movement"])
    assert 19 < output.annotations.onset[0] <= 20
    assert "Pz, O1" in output.info["description"]


def test_bids_sidecars_tell_the_truth(tmp_path, dirty):
    files = {
        "RUN_eeg.json": '{"SoftwareFilters": "n/a"}',
        "RUN_events.tsv": "onset\tduration\tvalue\n1\t0\t7\n50\t0\t8\n",
        "RUN_channels.tsv": "name\ttype\tunits\n" + "".join(f"{n}\tEEG\tuV\n" for n in NAMES),
    }
    root, out = (
        write_bids(tmp_path / "study", dirty - 4000 * (dirty > 0), RATE, NAMES, files),
        tmp_path / "out",
    )
    cleaned(root, **ALL)
    events = rows_of(out / f"{RUN}_events.tsv", delimiter="\t")
    assert [(row["value"], row["trial_type"]) for row in events] == [
        ("7", "7"),
        ("n/a", "BAD_movement"),
        ("8", "8"),
    ]
    channels = {row["name"]: row for row in rows_of(out / f"{RUN}_channels.tsv", delimiter="\t")}
    assert channels["Pz"]["status_description"] == "interpolated by gpuclean (flat)"
    assert {
        (r["status"], r["low_cutoff"], r["high_cutoff"], r["notch"]) for r in channels.values()
    } == {("good", "0.5", "55", "50")}
    assert len(json.loads((out / f"{RUN}_eeg.json").read_text())["SoftwareFilters"]) == 3
    paragraph = (out / "gpuclean-methods.txt").read_text()
    for fact in (
        gpuclean.__version__,
        gpuclean.methods.Adaptive().model_digest,
        "0.5 Hz",
        "kriging",
    ):
        assert fact in paragraph

    cleaned(root, assess=True)
    assert (
        rows_of(out / f"{RUN}_channels.tsv", delimiter="\t")[NAMES.index("Pz")]["status"] == "bad"
    )
    assert "kriging" not in (out / "gpuclean-methods.txt").read_text()


def test_a_rerun_does_only_what_is_missing(tmp_path, dirty):
    write(tmp_path / "a.edf", dirty)
    runs = [{}, {}, {"assess": True}, {}, {"mains": 50}, {"mains": 50.0}, {"method": None}]
    statuses = [clean_files(tmp_path / "a.edf", tmp_path / "out", **o)[0].status for o in runs]
    assert [status == "cleaned" for status in statuses] == [1, 0, 1, 0, 1, 0, 1]
    assert (tmp_path / "out/a.edf").read_bytes() == (tmp_path / "a.edf").read_bytes()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--highpass", "40", "--lowpass", "1"), "below lowpass"),
        (("--mains", "70"), "Nyquist"),
        (("--mains", "fifty"), "'auto' or a frequency"),
        (("--repair", "Pz", "Xx"), "repair has 'Xx'"),
        (("--repair=Xx",), "repair has 'Xx'"),
    ],
)
def test_a_wrong_step_writes_no_recording(tmp_path, dirty, flags, cause):
    write(tmp_path / "a.edf", dirty)
    done = run("clean", *flags, tmp_path / "a.edf", "-o", tmp_path / "out")
    assert done.returncode
    assert cause in done.stderr
    assert not list(tmp_path.glob("out/**/*.edf*"))


def test_the_commands(tmp_path, dirty):
    write(tmp_path / "study/b.edf", dirty)
    made = simulate.recording(30, RATE)
    marks = [edfio.EdfAnnotation(onset, None, "tone") for onset in range(1, 29, 2)]
    write_edf(
        tmp_path / "study/a.edf", made.data, RATE, [f"EEG {n}-LE" for n in NAMES], annotations=marks
    )
    (tmp_path / "study/c.edf").write_bytes(b"not EEG")
    done = run("assess", tmp_path / "study", "-o", tmp_path / "quality.csv")
    assert (done.returncode, sorted(path.name for path in tmp_path.iterdir())) == (
        1,
        ["quality.csv", "study"],
    )
    table = [
        (r["file"], r["status"], r["mains"], r["bad_channels"], r["usable"][:3])
        for r in rows_of(tmp_path / "quality.csv")
    ]
    assert table == [
        ("a.edf", "assessed", "", "", "1.0"),
        ("b.edf", "assessed", "50.0", "Pz", "0.9"),
        ("c.edf", "failed", "", "", ""),
    ]
    with pytest.raises(ValueError, match="no table of gpuclean's"):
        assess_files(tmp_path / "study", tmp_path / "study/a.edf")

    done = run("clean", tmp_path / "study", "-o", tmp_path / "out", *FLAGS, "--report")
    assert "hum at 50 Hz; repaired: Pz" in done.stderr
    assert [row["repaired"] for row in rows_of(tmp_path / "out/gpuclean-summary.csv")] == [
        "",
        "Pz",
        "",
    ]
    pages = {p.stem: p.read_text() for p in (tmp_path / "out/gpuclean-report").iterdir()}
    assert re.findall(r">(\w)\.edf<", pages["index"]) == ["c", "b", "a"]
    captions = "evoked response", "bad channels, from above", "bad stretches"
    assert [[c in pages[name] for c in captions] for name in ("a.edf", "b.edf")] == [
        [1, 0, 0],
        [0, 1, 1],
    ]
