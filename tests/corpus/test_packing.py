import csv
import json
import subprocess
import time

import edfio
import mne
import numpy as np
import pytest
import scipy.signal

import gpuclean
from gpuclean import simulate
from gpuclean.batch import pack_files
from tests.helpers import COMMAND, as_raw, read_edf, rms, run, write_edf, write_study

NAMES = list(simulate.MONTAGE_19)
OLD = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


def index_of(corpus):
    with (corpus / "index.csv").open(newline="") as file:
        return {row["file"]: row for row in csv.DictReader(file)}


def events_of(path):
    with path.with_name(path.name + ".events.csv").open(newline="") as file:
        return [(int(a), int(b), text) for a, b, text in list(csv.reader(file))[1:]]


def test_it_is_the_cleaned_recording_in_the_wanted_cap_and_rate(tmp_path):
    made = simulate.recording(150, 256.0, ch_names=[*NAMES[::-1], "FCz"])
    labels = [f"EEG {OLD.get(name, name).upper()}-REF" for name in made.ch_names]
    write_edf(path := tmp_path / "sub-07_task-rest_eeg.edf", made.data, 256, labels)
    steps = {"mains": "auto", "highpass": 0.5, "lowpass": 45}
    (result,) = pack_files(path, tmp_path / "c", resample=200, channels="10-20", **steps)
    cleaned = gpuclean.clean(np.array(read_edf(path)), 256, ch_names=labels, **steps)
    expected = scipy.signal.resample_poly(cleaned[18::-1], 25, 32, axis=1, window=("kaiser", 9))
    found = np.load(result.output, mmap_mode="r")
    assert (found.dtype, found.shape, found.flags.f_contiguous) == (np.float32, (19, 30_000), True)
    np.testing.assert_allclose(found[:, 50:-50], expected[:, 50:-50], atol=0.05)
    stated = json.loads((tmp_path / "c/corpus.json").read_text())
    assert [stated[k] for k in ("format", "version", "sfreq", "ch_names")] == [
        "gpuclean-corpus",
        2,
        200,
        NAMES,
    ]
    (row,) = index_of(tmp_path / "c").values()
    assert [row[k] for k in ("samples", "subject", "task", "interpolated", "segments")] == [
        "30000",
        "07",
        "rest",
        "",
        "0 30000",
    ]


def test_what_is_missing_is_interpolated_or_named(tmp_path):
    made, study = simulate.recording(20, 128.0), tmp_path / "study"
    kept = [n for n, name in enumerate(NAMES) if name != "Pz"]
    write_edf(study / "no-pz.edf", made.clean[kept], 128, [NAMES[n] for n in kept])
    write_edf(
        study / "vertex.edf",
        made.clean[kept] - made.clean[NAMES.index("Pz")],
        128,
        [f"{NAMES[n]}-Pz" for n in kept],
    )
    write_edf(study / "few.edf", made.clean[::2], 128, NAMES[::2])
    write_edf(study / "numbered.edf", made.clean, 128, [f"E{n}" for n in range(19)])
    np.savetxt(
        study / "volts.csv", made.clean.T / 1e6, "%.4e", ",", header=",".join(NAMES), comments=""
    )
    raw = as_raw(made.clean, 128, NAMES)
    raw.info["bads"] = ["C3"]
    raw.save(study / "marked_raw.fif", verbose=False)
    options = {"channels": "10-20", "method": None, "sfreq": 128}
    told = {
        r.source.stem: r.message for r in pack_files(study, tmp_path / "c", **options) if not r.ok
    }
    assert sorted(told) == ["few", "numbered", "volts"]
    assert (
        "lacks 9 of the 19" in told["few"],
        "positions" in told["numbered"],
        "--unit" in told["volts"],
    ) == (True,) * 3
    pack_files(study, tmp_path / "c", unit="V", **options)
    marked = {name: row["interpolated"] for name, row in index_of(tmp_path / "c").items()}
    assert marked == {
        "marked_raw.fif.npy": "C3",
        "no-pz.edf.npy": "Pz",
        "vertex.edf.npy": "Pz",
        "volts.csv.npy": "",
    }
    for name in set(marked) - {"vertex.edf.npy"}:
        errors = np.std(np.load(tmp_path / "c" / name) - made.clean, axis=1) / rms(made.clean)
        assert errors.max() < 0.7
        assert [NAMES[n] for n in np.flatnonzero(errors > 0.01)] == marked[name].split()


def test_breaks_bad_spans_and_events_come_along(tmp_path):
    x = simulate.recording(60, 250.0).clean
    x[:, 30 * 250 :] += 500
    x[3, 50 * 250 : 51 * 250] = np.nan
    raw = as_raw(x, 250, NAMES)
    raw.set_annotations(mne.Annotations([5.004, 10, 30], [1, 2, 0], ["go", "BAD_x", "boundary"]))
    raw.save(tmp_path / "a_raw.fif", verbose=False)
    (result,) = pack_files(tmp_path / "a_raw.fif", tmp_path / "c", resample=100, method=None)
    events = events_of(result.output)
    assert events[:3] == [(500, 100, "go"), (1000, 200, "BAD_x"), (3000, 0, "boundary")]
    assert events[3][2] == "BAD_missing"
    edges = np.array(index_of(tmp_path / "c")["a_raw.fif.npy"]["segments"].split(), int)
    np.testing.assert_allclose(edges, [0, 1000, 1200, 3000, 3000, 5000, 5100, 6000], atol=60)
    found = np.load(result.output)
    assert abs(found[:, :3000]).max() < 200 < found[:, 3000:4000].min()
    assert np.argwhere(np.isnan(found))[[0, -1]].tolist() == [[3, 5000], [3, 5099]]


def test_an_epoched_file_gives_its_epochs(tmp_path):
    nn = pytest.importorskip("gpuclean.nn")
    raw = as_raw(simulate.recording(40, 128.0).clean, 128, NAMES)
    events = np.c_[np.arange(1, 13) * 384, np.zeros(12, int), np.arange(12) % 2 + 1]
    epochs = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.5, 1.5, None, preload=True, verbose=False)
    epochs.save(tmp_path / "a-epo.fif", verbose=False)
    pack_files(tmp_path / "a-epo.fif", tmp_path / "c", method=None)
    assert len(nn.Windows(tmp_path / "c", 1.5)) == 12
    for seconds, part in ((2, np.s_[:256]), (1, np.s_[64:192])):
        trials = nn.Windows(tmp_path / "c", seconds, events={"a": 0, "b": 1})
        assert [label for _, label in trials] == [0, 1] * 6
        np.testing.assert_allclose(trials[5][0], epochs.get_data()[5, :, part] * 1e6, atol=1e-3)


def test_adding_recordings_does_only_those_and_settings_never_mix(tmp_path, caplog):
    study, corpus = write_study(tmp_path / "study", 2), tmp_path / "c"
    pack_files(study, corpus, resample=100)
    write_study(study, 3)
    statuses = [result.status for result in pack_files(study, corpus, resample=100)]
    assert sorted(statuses) == ["already done", "already done", "cleaned"]
    pack_files(write_study(tmp_path / "other", 1) / "site0", corpus, resample=100)
    assert len(index_of(corpus)) == 4
    with pytest.raises(ValueError, match=r"resample=100.*resample=64"):
        pack_files(study, corpus, resample=64)
    (study / "site0/rest0.edf").write_bytes(b"spoilt")
    assert not pack_files(study, corpus, resample=100)[0].ok
    assert "site0/rest0.edf.npy" in index_of(corpus)  # Its earlier array is still there.
    (corpus / "site0/rest0.edf.npy").unlink()
    pack_files(study, corpus, resample=100)
    assert "site0/rest0.edf.npy" not in index_of(corpus)
    pack_files(study, corpus, resample=64, overwrite=True)
    assert [row["sfreq"] for row in index_of(corpus).values()] == ["64.0"] * 2
    assert "1 recordings with the earlier settings" in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resample": 0}, "resample"),
        ({"channels": "10-10"}, "10-20"),
        ({"channels": ["T3", "T7"]}, "once"),
        ({"unit": "kg"}, "unit"),
    ],
)
def test_wrong_settings_write_nothing(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        pack_files(write_study(tmp_path / "study", 1), tmp_path / "c", **options)
    assert not (tmp_path / "c").exists()


def test_someone_elses_index_is_kept(tmp_path):
    (tmp_path / "index.csv").write_text("mine")
    with pytest.raises(ValueError, match="not a corpus's"):
        pack_files(write_study(tmp_path / "study", 1), tmp_path)


def test_a_killed_run_leaves_a_corpus_that_opens(tmp_path):
    nn = pytest.importorskip("gpuclean.nn")
    study, corpus = write_study(tmp_path / "study", 40), tmp_path / "c"
    words = ["pack", study, "-o", corpus, "--resample", "100", "--channels", "Fp1", "O1", "--jobs"]
    with subprocess.Popen([*COMMAND, *words, "1", "-q"]) as process:
        # A file is whole a moment before it is listed, and only what is listed is in the corpus.
        index = corpus / "index.csv"
        while process.poll() is None and not (index.exists() and len(index_of(corpus)) >= 3):
            time.sleep(0.005)
        process.kill()
    assert {window.shape for window in nn.Windows(corpus, 4)} == {(2, 400)}
    assert run(*words, "2").returncode == 0
    assert len(index_of(corpus)) == 40


def test_an_edf_in_millivolts_and_one_whose_unit_is_wrong(tmp_path):
    x = simulate.recording(10, 128.0).clean[:2] / 1000
    for unit in ("mV", "uV"):
        signals = [
            edfio.EdfSignal(r, 128, label=n, physical_dimension=unit)
            for r, n in zip(x, NAMES, strict=False)
        ]
        edfio.Edf(signals).write(tmp_path / f"{unit}.edf")
    right, wrong = pack_files(
        [tmp_path / "mV.edf", tmp_path / "uV.edf"], tmp_path / "c", method=None
    )
    np.testing.assert_allclose(np.load(right.output), 1000 * x, atol=0.01)
    assert ("unit may be wrong" in right.message, "unit may be wrong" in wrong.message) == (
        False,
        True,
    )
