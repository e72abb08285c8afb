import csv
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpuclean import methods
from gpuclean.batch import clean_files, load_record
from gpuclean.io.opening import open_recording
from tests.helpers import contents, read_edf, run, validator_errors, write_edf, write_study


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "study", 3)


def statuses(*arguments, **options):
    return [result.status for result in clean_files(*arguments, **options)]


def test_a_folder_is_mirrored_and_recorded(study, tmp_path):
    before = contents(study)
    results = clean_files(study, tmp_path / "out")
    assert contents(study) == before
    assert set(contents(tmp_path / "out")) == set(before)
    record = load_record(results[0].record)
    assert methods.from_dict(record.settings["method"]) == methods.Adaptive()
    assert (record.cleaned_together, record.backend) == (["Fp1", "Fp2", "Cz", "O1"], "numpy")
    given, cleaned = (
        np.var(read_edf(path), axis=1).sum() for path in (results[0].source, results[0].output)
    )
    assert record.variance_removed == pytest.approx(1 - cleaned / given, abs=0.02)
    assert 5 <= len(record.artifacts["onset"]) <= 7
    assert not (tmp_path / "out/.gpuclean-partial").exists()


def test_a_rerun_redoes_only_what_changed(study, tmp_path):
    out = study / "cleaned"  # Inside the input, and never taken for more of it.
    first, second, _ = clean_files(study, out)
    os.utime(first.source)
    assert statuses(study, out) == ["already done"] * 3
    stamp = first.source.stat()
    first.source.write_bytes(first.source.read_bytes()[:-2] + b"\1\1")
    os.utime(first.source, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    second.output.unlink()
    assert statuses(study, out) == ["cleaned", "cleaned", "already done"]
    assert statuses(study, out, method=methods.Adaptive(0.5)) == ["cleaned"] * 3
    assert len(statuses(study, tmp_path / "elsewhere")) == 3
    moved = shutil.move(study, tmp_path / "moved")
    assert statuses(moved, moved / "cleaned", method=methods.Adaptive(0.5)) == ["already done"] * 3


def test_what_others_wrote_is_kept(study, tmp_path):
    edited, foreign, _ = clean_files(study, tmp_path / "out")
    edited.output.write_bytes(b"annotated by hand")
    foreign.record.unlink()
    before = contents(tmp_path / "out")
    results = clean_files(study, tmp_path / "out", method="dwt")
    assert ["--overwrite" in result.message for result in results] == [True, True, False]
    assert sum(content == before[name] for name, content in contents(tmp_path / "out").items()) == 2
    assert statuses(study, tmp_path / "out", overwrite=True) == ["cleaned"] * 3


def test_another_file_of_the_same_name_does_not_replace_an_output(study, tmp_path):
    clean_files(study / "site0/rest0.edf", tmp_path / "out")
    namesake = shutil.copy(study / "site0/rest2.edf", tmp_path / "rest0.edf")
    assert "was made from" in clean_files(namesake, tmp_path / "out")[0].message


def test_clashes_are_refused_before_anything_is_written(study, tmp_path):
    twin = shutil.copy(study / "site0/rest0.edf", study / "site1/rest0.edf")
    (tmp_path / "link").symlink_to(study / "site1")
    before = sorted(tmp_path.rglob("*"))
    for inputs, output, cause in (
        (study, study, "is the input"),
        (twin, twin.parent, "is an input"),
        (twin, tmp_path / "link", "is an input"),
        ([twin, study / "site0/rest0.edf"], tmp_path / "out", "both be written"),
        ([study, study / "missing.edf"], tmp_path / "out", "does not exist"),
    ):
        with pytest.raises(ValueError, match=cause):
            clean_files(inputs, output, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_bad_file_costs_only_itself(study, tmp_path, eeg):
    (study / "=empty.edf").touch()
    (study / "notes.txt").write_text("Recorded in room 12.\nCap size 56.\nThe subject was tired.\n")
    (study / "short.edf").write_bytes((study / "site0/rest0.edf").read_bytes()[:1500])
    write_edf(study / "heart.edf", eeg.data[:1], 128, ["ECG"])
    clean_files(study, tmp_path / "out")
    with (tmp_path / "out/gpuclean-summary.csv").open() as file:
        rows = [(row["file"], row["status"], row["message"][:9]) for row in csv.DictReader(file)]
    assert rows[:3] == [
        ("'=empty.edf", "failed", "the file "),
        ("heart.edf", "no EEG", "no EEG ch"),
        ("short.edf", "failed", "truncated"),
    ]
    assert [status for _, status, _ in rows[3:]] == ["cleaned"] * 3


def test_links_that_form_a_loop_end(study, tmp_path):
    (study / "site0/next").symlink_to(study / "site1")
    (study / "site1/back").symlink_to(study / "site0")
    (study / "site1/up").symlink_to(tmp_path)
    assert statuses(study, tmp_path / "out") == ["cleaned"] * 4


def test_any_executor(study, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        clean_files(study, tmp_path / "threads", executor=executor)
    clean_files(study, tmp_path / "plain")
    assert contents(tmp_path / "threads") == contents(tmp_path / "plain") != {}


def test_a_later_record_is_left_alone(study, tmp_path):
    record = clean_files(study, tmp_path / "out")[0].record
    record.write_text(record.read_text().replace('"version": 4', '"version": 99', 1))
    assert "upgrade" in clean_files(study, tmp_path / "out")[0].message


def test_bids(tmp_path, eeg):
    root, out = tmp_path / "bids", tmp_path / "bids/derivatives/gpuclean"
    name = "sub-01/eeg/sub-01_task-rest"
    source = write_edf(root / f"{name}_eeg.edf", eeg.data[:4], 128, ["Fp1", "Fp2", "F7", "X1"])
    write_edf(root / "sourcedata/original.edf", eeg.data[:1], 128, ["Fp1"])
    sidecars = {
        "task-rest_channels.tsv": "name\ttype\tstatus\nFp1\tEEG\tgood\nFp2\tEEG\tbad\n"
        "F7\tEEG\tn/a\nX1\tEMG\tgood\n",
        f"{name}_events.tsv": "onset\tduration\n1\t2\n",
        f"{name}_eeg.json": '{"TaskName": "rest"}',
        "participants.tsv": "participant_id\nsub-01\n",
        "README": "A study.",
    }
    scans = "filename\neeg/sub-01_task-rest_eeg.edf\n"
    others = {
        "dataset_description.json": '{"Name": "Rest", "BIDSVersion": "1.9.0"}',
        "sub-01/sub-01_scans.tsv": scans + "anat/sub-01_T1w.nii\n",
    }
    for file, text in (sidecars | others).items():
        (root / file).write_text(text)
    (result,) = clean_files(root, out)
    changed = (np.array(read_edf(source)) != read_edf(result.output)).any(axis=1)
    assert changed.tolist() == [True, False, True, False]
    assert {file: (out / file).read_text() for file in sidecars} == sidecars
    assert (out / "sub-01/sub-01_scans.tsv").read_text() == scans
    description = json.loads((out / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == (
        "derivative",
        "gpuclean",
    )
    assert "gpuclean-records" in (out / ".bidsignore").read_text()

    (out / "README").write_text("Our own words.")
    (root / "task-rest_channels.tsv").write_text("name\ttype\nFp1\tEEG\n")
    assert statuses(root, out) == ["cleaned"]
    assert (out / "README").read_text() == "Our own words."
    assert (out / "task-rest_channels.tsv").read_text() == "name\ttype\nFp1\tEEG\n"


def test_a_bids_derivative_with_desc(tmp_path, eeg):
    import mne
    import mne_bids

    source = write_edf(tmp_path / "rest.edf", eeg.data, 128, eeg.ch_names)
    raw = mne.io.read_raw(source).set_annotations(mne.Annotations(3, 1, "go"))
    raw.set_montage("biosemi64").info["bads"] = ["O1"]
    path = mne_bids.BIDSPath("01", task="rest", datatype="eeg", root=tmp_path / "bids")
    mne_bids.write_raw_bids(raw, path, event_id={"go": 1})
    (result,) = clean_files(path.root, out := tmp_path / "out", desc="clean")
    assert result.output.name == "sub-01_task-rest_desc-clean_eeg.edf"
    back = mne_bids.read_raw_bids(path.copy().update(root=out, description="clean"))
    assert (back.info["bads"], list(back.annotations.description)) == (["O1"], ["go"])
    assert back.get_montage().ch_names == list(eeg.ch_names)
    assert abs(back.get_data() - raw.get_data()).max() > 1e-4
    assert validator_errors(out) == []


def test_numbered_channels_take_their_positions_from_bids(tmp_path, eeg):
    from gpuclean.montage.labels import interpret

    labels = [f"E{number}" for number in range(8)]
    numbered = write_edf(tmp_path / "sub-1_eeg.edf", eeg.data, 128, labels)
    rows = [
        [e, *(0.09 * x for x in interpret(n).position)]
        for e, n in zip(labels, eeg.ch_names, strict=True)
    ]
    np.savetxt(tmp_path / "sub-1_electrodes.tsv", [["name", "x", "y", "z"], *rows], "%s", "\t")
    (tmp_path / "sub-1_coordsystem.json").write_text('{"EEGCoordinateSystem": "CapTrak"}')
    for channel, name in zip(open_recording(numbered).channels, eeg.ch_names, strict=True):
        assert np.dot(channel.position, interpret(name).position) > 0.99
    (tmp_path / "sub-1_electrodes.tsv").write_text("name\tx\ty\tz\nE0\t(0.03)\t0.08\t0.03\n")
    assert "'(0.03)' for a coordinate" in clean_files(numbered, tmp_path / "out")[0].message


def test_every_file_in_a_folder_is_accounted_for(study, tmp_path):
    rows = "".join(f"s{n},{20 + n * 7 % 30},{n * 0.37:.2f}\n" for n in range(40))
    (study / "subjects.csv").write_text(f"subject,age,score\n{rows}")
    (study / "run.log").write_text("Started at noon.\n")
    (study / "photo.jpg").write_bytes(bytes(100))
    results = clean_files(study, out := tmp_path / "out", sfreq=128)
    assert all(result.ok for result in results)
    tables = "".join(path.read_text("utf-8-sig") for path in out.glob("*.csv"))
    assert [path for path in contents(study, "*") if str(study / path) not in tables] == []
    assert {path.suffix for path in contents(out, "*") if "gpuclean" not in str(path)} == {".edf"}


def test_a_dry_run_tells_and_writes_nothing(tmp_path, eeg):
    write_edf(tmp_path / "in/a.edf", eeg.data[:3], 128, ["Fp1", "Fp2", "ECG"])
    done = run("clean", tmp_path / "in", "-o", tmp_path / "out", "--dry-run", "--report")
    said = done.stdout + done.stderr
    assert [word for word in ("would clean", "Fp1", "128 Hz", "ECG") if word not in said] == []
    assert (done.returncode, (tmp_path / "out").exists()) == (0, False)
