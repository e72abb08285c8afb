import edfio
import mne
import numpy as np
import pytest

import gpuclean
from gpuclean.batch import clean_files, load_record, pack_files
from tests.helpers import assert_close

NAMES = "Fp1 Fp2 F7 F8 Fz C3 Cz C4 Pz O1 O2 M1 M2".split()
REFERENCES = ["average", ["Cz"], ["M1", "M2"]]


@pytest.fixture(scope="module")
def x():
    values = gpuclean.simulate.recording(20, 128.0, ch_names=NAMES, seed=3).data
    values.flags.writeable = False
    return values


def raw_of(x):
    info = mne.create_info([*NAMES, "VEOG", "STI 014"], 128.0, ["eeg"] * 13 + ["eog", "stim"])
    values = np.vstack([x * 1e-6, x[:1] * 1e-6, np.arange(x.shape[1])[None] % 100 == 0])
    return mne.io.RawArray(values, info, verbose="error")


@pytest.mark.parametrize("reference", REFERENCES, ids=str)
def test_it_agrees_with_mne(x, backend, reference):
    raw = raw_of(x)
    raw.info["bads"] = ["F8"]
    marks = mne.Annotations([2, 7, 9], [1, 0, 2], ["BAD_movement", "boundary", "BAD_ACQ_SKIP"])
    raw.set_annotations(marks)
    ours = gpuclean.clean(raw, method=None, reference=reference, backend=backend, max_memory="90kB")
    theirs = raw.copy().set_eeg_reference(reference, verbose="error")
    np.testing.assert_allclose(ours.get_data(), theirs.get_data(), rtol=0, atol=1e-15)
    assert ours.info["custom_ref_applied"] == theirs.info["custom_ref_applied"]
    assert "re-referenced" in ours.info["description"]


def test_it_comes_after_the_eyes_and_repair(x):
    broken = x.copy()
    broken[NAMES.index("Pz")] = 0
    options = {"ch_names": NAMES, "highpass": 1, "repair": True}
    before = gpuclean.clean(broken, 128.0, **options)
    parts = gpuclean.separate(broken, 128.0, reference="average", **options)
    assert_close(parts.cleaned, before - before.mean(axis=0), 1e-12)
    assert_close(parts.cleaned + parts.artifact, broken, 1e-12)


def test_a_channel_that_could_not_be_repaired_takes_no_part(x):
    names = [*NAMES[:-1], "X9"]
    options = {"ch_names": names, "method": None, "repair": ["X9"]}
    with pytest.warns(gpuclean.CleaningWarning, match="not-repaired"):
        result = gpuclean.clean(x, 128.0, reference="average", **options)
    assert_close(result, x - x[:-1].mean(axis=0), 1e-12)
    with pytest.raises(ValueError, match="'X9' is bad"):
        gpuclean.clean(x, 128.0, reference=["X9"], **options)


def test_a_gap_in_one_channel_stays_there(x, backend):
    gapped = x.copy()
    gapped[3, 100:200] = np.nan
    result = gpuclean.clean(gapped, 128.0, method=None, reference="average", backend=backend)
    assert_close(result, gapped - np.nanmean(gapped, axis=0), 1e-12)


def test_the_recordings_own_reference_may_be_stored_as_zeros(x):
    linked = x - x[NAMES.index("M1")]
    result = gpuclean.clean(linked, 128.0, ch_names=NAMES, method=None, reference=["M1", "M2"])
    assert_close(result, x - x[-2:].mean(axis=0), 1e-12)


@pytest.mark.parametrize(
    ("names", "options", "cause"),
    [
        (NAMES, {"reference": ["T9"]}, "'T9' is not among the channels"),
        (NAMES, {"reference": ["M1"], "picks": ["Fp1", "Fp2"]}, "add it to picks"),
        (NAMES, {"reference": "average", "picks": ["Cz"]}, "at least 2"),
        (NAMES, {"reference": []}, "must be 'average' or a list"),
        (None, {"reference": ["Cz"]}, "needs ch_names"),
        (["Fp1-F7", "F7-T7", "T7-P7", "Fp2-F8"], {"reference": "average"}, "bipolar"),
        (["C3-M2", "C4-M1", "O1-M2", "O2-M1"], {"reference": "average"}, "different references"),
    ],
)
def test_what_makes_no_sense_is_refused(x, names, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gpuclean.clean(x[: len(names or x)], 128.0, ch_names=names, **options)


def test_a_bad_reference_is_refused_before_any_file_is_written(x, tmp_path):
    noisy = x.copy()
    noisy[NAMES.index("Cz")] += 300 * np.random.default_rng(0).standard_normal(x.shape[1])
    raw = raw_of(noisy)
    raw.info["bads"] = ["M1"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    for name, cause in (("Cz", "noise of its own"), ("M1", "marked as bad"), ("T9", "not among")):
        (result,) = clean_files(tmp_path / "a_raw.fif", tmp_path / "out", reference=[name])
        assert result.status == "failed"
        assert cause in result.message
        assert not result.output.exists()


@pytest.mark.parametrize("ending", [".edf", ".vhdr", "_raw.fif", ".set"])
def test_files_hold_it_and_tell_of_it(x, tmp_path, ending):
    raw = raw_of(x + 400 * np.arange(13)[:, None]).pick(NAMES)
    path = tmp_path / f"a{ending}"
    (raw.save if ending.endswith("fif") else raw.export)(path, verbose="error")
    (result,) = clean_files(path, tmp_path / "out", method=None, reference=["M1", "M2"])
    written = mne.io.read_raw(result.output, verbose="error")
    expected = raw.set_eeg_reference(["M1", "M2"], verbose="error").get_data()
    np.testing.assert_allclose(written.get_data(), expected, rtol=0, atol=0.2e-6)
    assert load_record(result.record).settings["reference"] == ["M1", "M2"]
    assert "mean of M1, M2" in (tmp_path / "out/gpuclean-methods.txt").read_text()
    told = {
        ".edf": lambda: "Ref:M1+M2" in edfio.read_edf(result.output).signals[0].prefiltering,
        ".vhdr": lambda: r"Ch1=Fp1,M1\1 M2," in result.output.read_text(),
        "_raw.fif": lambda: written.info["custom_ref_applied"],
        ".set": lambda: "cannot state the new reference" in result.message,
    }
    assert told[ending]()


def test_a_corpus_has_the_average_of_its_own_channels_or_any_named_reference(x, tmp_path):
    raw_of(x).save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    options = {"method": None, "channels": ["Pz", "Fz", "Cz"]}
    kept = x[[NAMES.index(name) for name in options["channels"]]]
    for reference, subtracted in (("average", kept.mean(axis=0)), (["M1"], x[-2])):
        folder = tmp_path / str(len(reference))
        (result,) = pack_files(tmp_path / "a_raw.fif", folder, reference=reference, **options)
        assert_close(np.load(result.output), kept - subtracted, 1e-6)
