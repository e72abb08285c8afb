"""A sample of each version of each stored format, as the release that wrote it left it."""

import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

import gpuclean
from gpuclean import BadSpans, methods
from gpuclean.batch import clean_files, load_record, pack_files
from gpuclean.batch.derivative import Sidecar
from gpuclean.batch.sidecars import write_sidecars
from tests.helpers import ROOT, assert_close, gain_db, write_study

STORED = ROOT / "tests/stored"
FIRST_MODEL = "d2a2b2f4b7cedc39"


def test_layers_version_1(eeg):
    torch = pytest.importorskip("torch")
    layers, x = pickle.loads((STORED / "layers-v1.pickle").read_bytes()), eeg.data[:4, :1280].copy()
    options = {"method": methods.Adaptive(0.5, pool_epochs=False), "picks": [0, 1]}
    expected = {
        "clean": gpuclean.clean(x, 128.0, ch_names=["Fp1", "Fp2", "Cz", "ECG"], **options),
        "dwt": gpuclean.clean(x, 128.0, method="dwt"),
        "stockwell": abs(gpuclean.stockwell(x, 128.0, fmin=1, fmax=8).values) ** 2,
    }
    for name, layer in layers.items():
        assert_close(layer(torch.tensor(x)).numpy(), expected[name], 1e-9)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_records(version):
    path = STORED / f"record-v{version}.json"
    stored, record = json.loads(path.read_text()), load_record(path)
    fields = json.loads(
        json.dumps(vars(record), default=lambda x: list(x) if isinstance(x, BadSpans) else vars(x))
    )
    assert (stored.pop("format"), stored.pop("version")) == ("gpuclean-record", version)
    later = {"revision": 1, "findings": [], "model": None, "bad_spans": None, "skipped_steps": []}
    later["removals"] = {}
    assert (
        fields == later | {"mains": None, "repaired": [], "quality": None, "corpus": None} | stored
    )


def test_a_record_from_before_models_were_named_gets_the_name(tmp_path):
    stored = json.loads((STORED / "record-v3.json").read_text())
    del stored["model"]
    (tmp_path / "a.json").write_text(json.dumps(stored | {"version": 2, "revision": 2}))
    assert load_record(tmp_path / "a.json").model == FIRST_MODEL


def test_a_folder_from_an_earlier_revision_is_not_mixed_in_silence(tmp_path):
    study = write_study(tmp_path / "study", 1)
    path = clean_files(study, tmp_path / "out")[0].record
    stored = json.loads(path.read_text())
    del stored["revision"], stored["findings"]
    path.write_text(json.dumps(stored | {"version": 1}))
    (result,) = clean_files(study, tmp_path / "out")
    assert (result.status, load_record(path).revision) == ("cleaned", methods.Adaptive.revision)
    assert "revision 1" in result.message


def as_the_sample_has_it(path, sample):
    """Leave a file only those settings that the release which wrote the sample knew of."""
    known = json.loads((STORED / sample).read_text())["settings"]
    stored = json.loads(path.read_text())
    assert "reference" in stored["settings"].keys() - known.keys()
    stored["settings"] = {key: value for key, value in stored["settings"].items() if key in known}
    path.write_text(json.dumps(stored))


def test_a_folder_from_before_the_newer_steps_resumes(tmp_path):
    study = write_study(tmp_path / "study", 1)
    (first,) = clean_files(study, tmp_path / "out", highpass=1)
    as_the_sample_has_it(first.record, "record-v3.json")
    assert [each.status for each in clean_files(study, tmp_path / "out", highpass=1)] == [
        "already done"
    ]
    (result,) = clean_files(study, tmp_path / "out", highpass=1, reference="average")
    assert result.status == "cleaned"


def test_a_corpus_from_before_the_newer_steps_resumes(tmp_path):
    study = write_study(tmp_path / "study", 1)
    pack_files(study, tmp_path / "corpus", resample=64)
    as_the_sample_has_it(tmp_path / "corpus/corpus.json", "corpus-v1/corpus.json")
    (result,) = pack_files(study, tmp_path / "corpus", resample=64)
    assert result.status == "already done"
    with pytest.raises(ValueError, match="reference"):
        pack_files(study, tmp_path / "corpus", resample=64, reference="average")


def test_sidecars_version_1(tmp_path):
    (tmp_path / "gpuclean-records").mkdir()
    shutil.copy(STORED / "sidecars-v1.json", tmp_path / "gpuclean-records/.sidecars")
    ours, edited = tmp_path / "README", tmp_path / "CHANGES"
    ours.write_bytes(b"As written.")
    edited.write_bytes(b"Edited since.")
    files = [Sidecar(path, path, b"New.") for path in (ours, edited)]
    write_sidecars(tmp_path, files, overwrite=False)
    assert (ours.read_bytes(), edited.read_bytes()) == (b"New.", b"Edited since.")


@pytest.mark.filterwarnings("ignore:this Cleaner was fitted with")
@pytest.mark.parametrize(
    ("name", "model"), [("v1-adaptive", FIRST_MODEL), ("v1-ica", None), ("v2-adaptive", None)]
)
def test_cleaners(eeg, name, model):
    path = STORED / f"cleaner-{name}.json"
    cleaner, stored = gpuclean.Cleaner.load(path), json.loads(path.read_text())
    expected = {"model": model} | stored | {"version": 2}
    np.testing.assert_equal(json.loads(json.dumps(cleaner.to_dict())), expected)
    error = cleaner.transform(eeg.data) - eeg.clean
    assert gain_db(eeg.artifact, error - error.mean(axis=-1, keepdims=True)) > 6


@pytest.mark.parametrize("load", [load_record, gpuclean.Cleaner.load])
def test_a_binary_file_is_refused_in_few_words(tmp_path, load):
    (tmp_path / "a.edf").write_bytes(b"0       \xac\xfe" * 10_000)
    with pytest.raises(ValueError, match=r"record|cleaner") as caught:
        load(tmp_path / "a.edf")
    assert len(str(caught.value)) < 400


def test_pickled_results_open_although_their_classes_have_moved():
    code = f"""
import pickle, pathlib
stored = pickle.loads(pathlib.Path({str(STORED / "results-18c807f.pickle")!r}).read_bytes())
import gpuclean
assert stored["finding"] == gpuclean.Finding("louder", "It got louder.", ("Cz",))
assert stored["quality"].bad_channels["Cz"] == "flat"
assert isinstance(stored["quality"].bad_spans, gpuclean.BadSpans)
assert stored["events"][0] == stored["event"]
assert isinstance(stored["maps"][0], gpuclean.ScalpMap)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
