"""A mark means the same wherever it is kept."""

import edfio
import mne
import numpy as np
import pytest
import scipy.io

import gpuclean
from gpuclean.batch import clean_files
from gpuclean.io.opening import open_recording
from tests.helpers import RUN, as_raw, cleaned, gain_db, read_edf, write_bids, write_edf
from tests.io import samples


def edf(folder, eeg, text, channel):
    notes = [edfio.EdfAnnotation(5, 20, f"{text}@@{channel}" if channel else text)]
    return write_edf(folder / "a.edf", eeg.data, 128, eeg.ch_names, annotations=notes)


def fif(folder, eeg, text, channel):
    notes = mne.Annotations(5, 20, text, ch_names=[[channel] if channel else []])
    raw = as_raw(eeg.data, 128, eeg.ch_names).set_annotations(notes)
    raw.save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


def brainvision(folder, eeg, text, channel):
    samples.write_ahdr(folder / "a.ahdr", eeg.data, 128, eeg.ch_names)
    with (folder / "a.amrk").open("a") as markers:
        markers.write(f"Mk1=Comment,{text},641,2560,{8 * bool(channel)}\n")
    return folder / "a.ahdr"


def bids(folder, eeg, text, channel):
    table = f"onset\tduration\tvalue\tchannel\n1\tn/a\tgo\tn/a\n5\t20\t{text}\t{channel or 'n/a'}\n"
    write_bids(folder / "bids", eeg.data, 128, eeg.ch_names, {"task-rest_events.tsv": table})
    return folder / f"bids/{RUN}_eeg.edf"


def eeglab_fields(eeg, text, channel):
    event = {"type": -99.0 if text == "-99" else text, "latency": 641.0, "duration": 2560.0}
    return {"srate": 128.0, "nbchan": 8.0, "pnts": 3840.0, "trials": 1.0, "data": eeg.data} | {
        "chanlocs": tuple({"labels": name} for name in eeg.ch_names),
        "event": (event | {"channel": 8.0 * bool(channel)},),
    }


def eeglab(folder, eeg, text, channel):
    fields = eeglab_fields(eeg, text, channel)
    for name in ("chanlocs", "event"):
        columns = [(key, "O") for key in fields[name][0]]
        fields[name] = np.array([tuple(row.values()) for row in fields[name]], columns)
    scipy.io.savemat(folder / "a.set", {"EEG": fields}, appendmat=False)
    return folder / "a.set"


def eeglab_73(folder, eeg, text, channel):
    samples.write_matlab_73(folder / "a.set", EEG=eeglab_fields(eeg, text, channel))
    return folder / "a.set"


WRITERS = [edf, fif, brainvision, bids, eeglab, eeglab_73]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("text", "channel", "stretches", "ignored", "by_row"),
    [
        ("BAD_talking", None, [(0, 3840)], [(640, 3200)], {}),
        ("BAD_loose", "O1", [(0, 3840)], [], {7: [(640, 3200)]}),
        ("BAD_blink", None, [(0, 3840)], [], {}),
        ("boundary", None, [(0, 640), (640, 3840)], [], {}),
        ("-99", None, [(0, 640), (640, 3840)], [], {}),
        ("-990", None, [(0, 3840)], [], {}),
        ("BAD_ACQ_SKIP", None, [(0, 640), (3200, 3840)], [], {}),
    ],
)
def test_every_format_agrees(eeg, tmp_path, write, text, channel, stretches, ignored, by_row):
    (stream,) = open_recording(write(tmp_path, eeg, text, channel)).streams
    assert (stream.stretches, stream.ignored, stream.ignored_by_row) == (stretches, ignored, by_row)


def test_a_mark_on_one_channel_covers_only_that(eeg, tmp_path):
    result = cleaned(path := edf(tmp_path, eeg, "BAD_loose", "O1"))
    before, after = np.array(read_edf(path)), np.array(read_edf(result.output))
    np.testing.assert_array_equal(after[7, 640:3200], before[7, 640:3200])
    assert gain_db(eeg.artifact[:7], (after - eeg.clean)[:7]) > 12
    assert "O1" in result.message
    raw = gpuclean.clean(mne.io.read_raw(fif(tmp_path, eeg, "BAD_loose", "O1"), verbose="error"))
    np.testing.assert_allclose(raw.get_data() * 1e6, after, atol=0.1)


def test_only_events_that_matter_redo_a_file(eeg, tmp_path):
    root, table = (
        bids(tmp_path, eeg, "stop", None).parents[2],
        "Onset\tDuration\tTrial Type\n1\t2\t",
    )
    cleaned(root)
    for text, status in (("go", "already done"), ("BAD_cough", "cleaned")):
        (root / "task-rest_events.tsv").write_text(table + text)
        assert clean_files(root, tmp_path / "out")[0].status == status
