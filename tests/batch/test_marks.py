"""The marks of a result in every format, ranges that grow, and the account of a run."""

import csv
import gzip
import json

import edfio
import mne
import numpy as np
import pytest
import scipy.io

import gpuclean
from gpuclean import simulate
from gpuclean.batch import clean_files, load_record
from gpuclean.io.changes import Changes, Filtering
from gpuclean.io.edf.header import filter_field
from gpuclean.io.opening import open_recording
from tests.helpers import (
    RUN,
    as_raw,
    cleaned,
    read_raw,
    run,
    validator_errors,
    write_bids,
    write_edf,
)

NAMES = list(simulate.MONTAGE_19)
RATE = 128


@pytest.fixture(scope="module")
def shaken():
    x = simulate.recording(60, RATE, seed=1).data
    x[:, 30 * RATE : 32 * RATE] += np.random.default_rng(0).normal(0, 150, (19, 2 * RATE))
    return x


def with_events(x):
    return as_raw(x, RATE, NAMES).set_annotations(mne.Annotations([5, 30.5, 50], 0, list("abc")))


def bad_and_own(path):
    notes = read_raw(path).annotations
    bad = [(a["onset"], a["onset"] + a["duration"]) for a in notes if "BAD_" in a["description"]]
    own = [(a["onset"], a["description"]) for a in notes if "BAD_" not in a["description"]]
    return bad, own


def assert_marked(result, path=None):
    bad, own = bad_and_own(path or result.output)
    (span,) = result.bad_spans
    assert 29 < span.onset <= 30 < 32 <= span.onset + span.duration < 33
    assert bad == [pytest.approx((span.onset, span.onset + span.duration), abs=0.011)]
    return own


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr", "a.set", "a_raw.fif"])
@pytest.mark.parametrize("events", [True, False])
def test_marks_go_into_the_file(tmp_path, shaken, name, events):
    raw = with_events(shaken) if events else as_raw(shaken, RATE, NAMES)
    path = tmp_path / name
    if name.endswith("df"):
        notes = [edfio.EdfAnnotation(a["onset"], None, a["description"]) for a in raw.annotations]
        write_edf(path, shaken, RATE, NAMES, annotations=notes or None)
    else:
        (raw.save if name.endswith("fif") else raw.export)(path, verbose="error")
    result = cleaned(path, mark=True)
    assert assert_marked(result) == bad_and_own(path)[1]
    (plain,) = clean_files(path, tmp_path / "plain")
    np.testing.assert_allclose(*(read_raw(r.output).get_data() for r in (result, plain)), atol=4e-8)
    assert open_recording(result.output).streams[0].ignored
    assert load_record(result.record).bad_spans == result.bad_spans
    assert result.usable == pytest.approx(1 - result.bad_spans[0].duration / 60, abs=1e-5)


def test_a_plain_edf_becomes_a_strict_edf_plus_and_keeps_its_names(tmp_path, shaken):
    path = write_edf(tmp_path / "a.edf", shaken, RATE, NAMES)
    content = path.read_bytes()
    path.write_bytes(content[:8] + b"Case 7".ljust(80) + b"Ward 2".ljust(80) + content[168:])
    written = edfio.read_edf(cleaned(path, mark=True).output)
    assert (written.reserved, written.is_continuous) == ("EDF+C", True)
    assert written.local_patient_identification == "X X X X Case 7"
    assert written.local_recording_identification == "Startdate 01-JAN-1985 X X X Ward 2"


def test_marks_in_a_discontinuous_edf_are_at_the_files_own_time(tmp_path, shaken):
    notes = [edfio.EdfAnnotation(0, None, "x")]
    path = write_edf(tmp_path / "a.edf", shaken, RATE, NAMES, annotations=notes)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in reversed(range(20, 60)):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 30))
    path.write_bytes(content)
    result = cleaned(path, mark=True)
    (onset,) = [a.onset for a in edfio.read_edf(result.output).annotations if "BAD" in a.text]
    assert onset == pytest.approx(result.bad_spans[0].onset + 30)


def test_a_gzipped_edf_and_a_resampled_one(tmp_path, shaken):
    path = write_edf(tmp_path / "a.edf", shaken, RATE, NAMES)
    assert_marked(cleaned(path, mark=True, resample=100))
    (tmp_path / "b.edf.gz").write_bytes(gzip.compress(path.read_bytes()))
    result = cleaned(tmp_path / "b.edf.gz", mark=True)
    path.write_bytes(gzip.decompress(result.output.read_bytes()))
    assert_marked(result, path)


def test_brainvision_without_a_marker_file_gets_one(tmp_path, shaken):
    as_raw(shaken, RATE, NAMES).export(tmp_path / "a.vhdr", verbose="error")
    (tmp_path / "a.vmrk").unlink()
    assert_marked(cleaned(tmp_path / "a.vhdr", mark=True))


@pytest.mark.parametrize("nested", [False, True])
def test_eeglab_events_keep_their_types_and_an_old_folder_is_dropped(tmp_path, shaken, nested):
    kinds = [("type", "O"), ("latency", "O"), ("rt", "O")]
    events = np.array([(np.uint8(1), 641.0, 0.4), (np.uint8(2), 6401.0, 0.5)], kinds)
    fields = {"srate": float(RATE), "nbchan": 19.0, "pnts": 60.0 * RATE, "trials": 1.0}
    fields |= {"event": events, "data": r"C:\old\a.fdt", "datfile": "a.fdt", "xmin": 0.0}
    shaken.T.astype("<f4").tofile(tmp_path / "a.fdt")
    scipy.io.savemat(tmp_path / "a.set", {"EEG": fields} if nested else fields, do_compression=True)
    stored = scipy.io.loadmat(cleaned(tmp_path / "a.set", mark=True).output, simplify_cells=True)
    stored = stored.get("EEG", stored)
    assert stored["data"] == "a.fdt"
    first, ours, last = stored["event"]
    assert first == {"type": 1, "latency": 641, "rt": 0.4, "duration": 0}
    assert (ours["type"], ours["rt"].size, last["type"]) == ("BAD_movement", 0, 2)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_eeglab_version_7_3(tmp_path, shaken, count):
    raw = with_events(shaken)
    raw.set_annotations(raw.annotations[:count])
    from eeglabio.raw import export_set

    notes = raw.annotations
    events = [notes.description, notes.onset, notes.duration] if count else None
    export_set(str(tmp_path / "a.set"), raw.get_data(), RATE, NAMES, None, events, fmt="v7.3")
    result = cleaned(tmp_path / "a.set", mark=True)
    assert assert_marked(result) == bad_and_own(tmp_path / "a.set")[1]


def test_other_formats_get_a_table(tmp_path, shaken):
    (tmp_path / "in").mkdir()
    np.savetxt(tmp_path / "in/a.csv", shaken.T, "%.2f", ",", header=",".join(NAMES), comments="")
    done = run("clean", tmp_path / "in", "-o", tmp_path / "out", "--sfreq", RATE, "--mark", "1mV")
    assert "a.csv.marks.csv" in done.stderr
    with (tmp_path / "out/a.csv.marks.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (round(float(row["onset"])), row["description"]) == (30, "BAD_movement")
    cleaned(tmp_path / "in", sfreq=RATE)
    assert not (tmp_path / "out/a.csv.marks.csv").exists()


@pytest.mark.parametrize("name", ["a.edf", "a.bdf", "a.vhdr"])
@pytest.mark.parametrize("options", [{}, {"mains": 50}, {"highpass": 1, "max_memory": "1MB"}])
def test_a_range_grows_to_hold_the_result(tmp_path, name, options):
    x = simulate.recording(60, RATE, seed=1).data + 20 * np.sin(
        2 * np.pi * 50 * np.arange(7680) / RATE
    )
    x = np.sign(x) * np.minimum(abs(x), 40)
    path = tmp_path / name
    if name == "a.vhdr":
        import pybv

        where = {"fname_base": "a", "folder_out": tmp_path, "resolution": 40.01 / 32767}
        pybv.write_brainvision(
            data=x * 1e-6, sfreq=RATE, ch_names=NAMES, fmt="binary_int16", **where
        )
    else:
        write_edf(path, x, RATE, NAMES, (-40, 40))
    result = cleaned(path, **options)
    expected = gpuclean.clean(read_raw(path), **options).get_data()
    assert abs(expected).max() > 41e-6
    np.testing.assert_allclose(read_raw(result.output).get_data(), expected, atol=2e-8)
    assert "to hold the result" in result.message
    assert load_record(result.record).clipped_samples == 0


@pytest.mark.parametrize(
    ("earlier", "stated"),
    [
        ("HP:-1.000 Hz LP:-2.0 Hz N:0.0", "HP:0.5Hz LP:45Hz N:50Hz"),
        ("HP:0.1s; LP:0.03kHz; N:16.7Hz", "HP:1.59155Hz LP:30Hz N:16.7Hz N:50Hz"),
        ("HP: DC; LP: 417 Hz N:50/60Hz 2nd order", "HP:0.5Hz LP:45Hz N:50Hz N:50/60Hz 2nd order"),
    ],
)
def test_an_edfs_filters_are_all_stated(earlier, stated):
    assert filter_field(earlier, Changes(Filtering(0.5, 45, 50))).decode().strip() == stated


@pytest.mark.parametrize("options", [{}, {"resample": 64}, {"mark": True, "sfreq": RATE}])
def test_a_name_of_250_bytes(tmp_path, shaken, options):
    path = write_edf(tmp_path / ("a" * 246 + ".edf"), shaken, RATE, NAMES)
    assert read_raw(cleaned(path, report=True, **options).output).duration == 60
    assert gpuclean.batch.pack_files(path, tmp_path / "corpus")[0].status == "cleaned"


def test_a_split_fif_names_its_missing_part(tmp_path, shaken):
    as_raw(np.tile(shaken, 4), RATE, NAMES).save(tmp_path / "a_raw.fif", split_size="2MB")
    (tmp_path / "a_raw-1.fif").unlink()
    (result,) = clean_files(tmp_path / "a_raw.fif", tmp_path / "out")
    assert "a_raw-1.fif is missing" in result.message


def test_the_methods_paragraph_tells_what_could_not_be_done(tmp_path, shaken):
    x = shaken + 20 * np.sin(2 * np.pi * 60 * np.arange(7680) / RATE)
    x[7] = 3
    write_edf(tmp_path / "in/a.edf", x, RATE, [f"Ch{n}" for n in range(19)])
    (tmp_path / "in/b.edf").write_bytes(b"0       ")
    results = clean_files(tmp_path / "in", tmp_path / "out", mains=50, repair=True)
    text = (tmp_path / "out/gpuclean-methods.txt").read_text()
    for told in ("could not be interpolated", "hum remained", "1 of 2 recordings could not be"):
        assert told in text
    assert "marked as bad" not in text
    assert edfio.read_edf(results[0].output).signals[0].prefiltering == ""


def study(root, shaken, files):
    """Write a valid data set of a shaken run and a sound one, which share their tables."""
    about = {"TaskName": "rest", "EEGReference": "Cz", "SamplingFrequency": RATE}
    about |= {"PowerLineFrequency": 50, "SoftwareFilters": "n/a"}
    usual = {
        "README": "A study.",
        "task-rest_eeg.json": json.dumps(about),
        "sub-01/eeg/sub-01_task-rest_channels.tsv": "name\ttype\tunits\tnotch\n"
        + "".join(f"{name}\tEEG\tuV\t16.7\n" for name in NAMES),
    }
    x = shaken + 20 * np.sin(2 * np.pi * 50 * np.arange(7680) / RATE)
    x[3] = 5
    write_bids(root, x, RATE, NAMES, usual | files)
    sound = simulate.recording(60, RATE, seed=2).data
    write_edf(root / f"{RUN[:-1]}2_eeg.edf", sound, RATE, NAMES)
    return root


TABLES = {
    "values": {"events.tsv": "onset\tduration\tvalue\n1\t0\t7\n50\t0\t8\n"},
    "levels": {
        "events.tsv": 'onset\tduration\ttrial_type\tword\n1\t0\tgo\t"Hi\n50\t0\tstop\tyou"\n',
        "events.json": json.dumps({"trial_type": {"Levels": {"go": "Go", "stop": "Stop"}}}),
    },
    "empty types": {"events.tsv": "onset\tduration\ttrial_type\tvalue\n1\t0\tn/a\t7\n"},
    "none": {},
}


@pytest.mark.parametrize("kind", ["values", "empty types"])
def test_mne_bids_reads_the_users_events_as_before(tmp_path, shaken, kind):
    from mne_bids import events_file_to_annotation_kwargs as read

    root = study(tmp_path / "raw", shaken, {"RUN_events.tsv": TABLES[kind]["events.tsv"]})
    clean_files(root, tmp_path / "out", mark=True)
    before, after = (read(folder / f"{RUN}_events.tsv") for folder in (root, tmp_path / "out"))
    assert [text for text in after["description"] if text != "BAD_movement"] == list(
        before["description"]
    )
    assert after["event_id"] == before["event_id"]
    assert len(after["description"]) == len(before["description"]) + 1


@pytest.mark.parametrize(
    ("kind", "options"),
    [("values", {"assess": True}), ("levels", {"mark": True}), ("none", {"resample": 100})],
)
def test_a_derivative_passes_the_bids_validator(tmp_path, shaken, kind, options):
    files = {f"sub-01/eeg/sub-01_task-rest_{end}": text for end, text in TABLES[kind].items()}
    files["task-rest_beh.json"] = '{"TaskName": "rest"}'
    files["sub-01/beh/sub-01_task-rest_beh.tsv"] = "trial\tresponse\n1\tleft\n"
    root = study(tmp_path / "raw", shaken, files)
    assert validator_errors(root) == []
    steps = {"mains": "auto", "highpass": 0.1, "repair": True, "reference": "average"}
    results = clean_files(root, out := tmp_path / "out", desc="clean", **steps, **options)
    assert [result.status for result in results] == ["cleaned"] * 2
    assert validator_errors(out) == []
    own = {path.name.split("_", 2)[2] for path in out.rglob("*_events.tsv")}
    assert len(own) == (2 if TABLES[kind] else 1)
    assert "[16.7, 50]" in (out / f"{RUN}_desc-clean_channels.tsv").read_text()
    if kind == "levels":
        assert '\t"Hi\n' in (out / f"{RUN}_desc-clean_events.tsv").read_text()
    (out / f"{RUN}_desc-clean_channels.tsv").write_text("type\nEEG\n")
    assert validator_errors(out)
