"""What is written is true: headers, sidecars and the files that they name."""

import json

import edfio
import numpy as np
import pytest

from gpuclean.batch import clean_files, load_record
from gpuclean.io.opening import open_recording
from gpuclean.montage.labels import interpret
from tests.helpers import RUN, as_raw, cleaned, read_raw, write_bids, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Encountered")


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr", "a_raw.fif"])
def test_a_header_states_the_tighter_filter(eeg, tmp_path, name):
    path, raw = tmp_path / name, as_raw(eeg.data, 128, eeg.ch_names)
    if name.endswith("df"):
        write_edf(path, eeg.data, 128, eeg.ch_names)
    else:
        (raw.save if name.endswith("fif") else raw.export)(path, verbose="error")
    for cutoff, stated in ((30, 30), (40, 30), (20, 20)):
        path = cleaned(path, lowpass=cutoff).output
        assert read_raw(path).info["lowpass"] == pytest.approx(stated)


def test_edf_keeps_what_else_the_field_said(eeg, tmp_path):
    said = {"prefiltering": "HP:0.1Hz LP:0.06kHz 2nd order"}
    pairs = zip(eeg.data[:2], ("Fp1", "ECG"), strict=True)
    edfio.Edf([edfio.EdfSignal(x, 128, label=n, **said) for x, n in pairs]).write(
        tmp_path / "a.edf"
    )
    after = edfio.read_edf(cleaned(tmp_path / "a.edf", lowpass=30).output).signals
    assert [s.prefiltering for s in after] == ["HP:0.1Hz LP:30Hz 2nd order", said["prefiltering"]]


def test_real_brainvision_headers_stay_readable(data_folder, tmp_path):
    headers = sorted((data_folder / "formats").rglob("*.vhdr"))
    assert headers
    for number, path in enumerate(headers):
        (result,) = clean_files(path, tmp_path / str(number), lowpass=20, picks="all")
        before, after = read_raw(path).info, read_raw(result.output).info
        assert (after["lowpass"], after["highpass"]) == pytest.approx(
            (20, before["highpass"]), 1e-4
        )


def test_bids_sidecars_state_a_filter(eeg, tmp_path):
    earlier = {"TaskName": "rest", "SoftwareFilters": {"anti-aliasing": {"Hz": 60}}}
    files = {
        "task-rest_eeg.json": json.dumps(earlier),
        "sub-01/eeg/sub-01_channels.tsv": "name\ttype\thigh_cutoff\nFp1\tEEG\t60\nFp2\tEOG\t60\n",
    }
    root = write_bids(tmp_path / "bids", eeg.data, 128, eeg.ch_names, files)
    cleaned(root, lowpass=30)
    stated = json.loads((tmp_path / f"out/{RUN}_eeg.json").read_text())["SoftwareFilters"]
    assert (len(stated), "30" in str(stated["gpuclean low-pass"])) == (2, True)
    (table,) = (tmp_path / "out/sub-01/eeg").glob("*channels.tsv")
    assert table.read_text() == "name\ttype\thigh_cutoff\nFp1\tEEG\t30\nFp2\tEOG\t60\n"
    cleaned(root)
    assert [path.name for path in (tmp_path / "out/sub-01/eeg").glob("*.[jt]s*")] == [
        "sub-01_channels.tsv"
    ]


def test_named_files_are_there_or_linked(eeg, tmp_path):
    files = {
        "RUN_events.tsv": "onset\tduration\tstim_file\n3\t1\tfaces/a.png\n4\t1\t../../secret\n",
        "stimuli/faces/a.png": "x",
        "sub-01/eeg/sub-01_coordsystem.json": '{"IntendedFor": "anat/sub-01_T1w.nii"}',
    }
    root = write_bids(tmp_path / "bids", eeg.data, 128, eeg.ch_names, files)
    (root / "sub-01").rename(tmp_path / "store")
    (root / "sub-01").symlink_to(tmp_path / "store")
    cleaned(root, desc="clean")
    out = tmp_path / "out"
    assert (out / f"{RUN}_desc-clean_events.tsv").read_text() == files["RUN_events.tsv"]
    assert (out / "stimuli/faces/a.png").read_text() == "x"
    assert "bids:raw:sub-01/anat/" in (out / "sub-01/eeg/sub-01_coordsystem.json").read_text()
    assert json.loads((out / "dataset_description.json").read_text())["DatasetLinks"]["raw"]


def test_a_coordinate_system_is_inherited(eeg, tmp_path):
    labels = [f"E{number}" for number in range(8)]
    places = ("\t".join(f"{0.09 * x:.4f}" for x in interpret(n).position) for n in eeg.ch_names)
    files = {
        "RUN_electrodes.tsv": "\n".join(["name\tx\ty\tz", *map("{}\t{}".format, labels, places)]),
        "sub-01/eeg/sub-01_coordsystem.json": '{"EEGCoordinateSystem": "CapTrak"}',
    }
    root = write_bids(tmp_path, eeg.data, 128, labels, files)
    assert np.isfinite([c.place for c in open_recording(root / f"{RUN}_eeg.edf").channels]).all()


def test_the_channel_table_of_a_meg_recording(eeg, tmp_path):
    as_raw(eeg.data, 128, eeg.ch_names).save(path := tmp_path / "sub-1_meg.fif", verbose="error")
    (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\tstatus\nO1\tECG\t\nCz\tEEG\tbad\n")
    assert {name for name, _ in load_record(cleaned(path).record).skipped} == {"O1", "Cz"}
