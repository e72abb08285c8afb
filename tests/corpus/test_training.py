"""Subjects, labels, mixed caps, half precision, and an index that stays true."""

import subprocess
import time

import numpy as np
import pytest

import gpuclean
from gpuclean.batch import pack_files
from gpuclean.montage.labels import interpret
from tests.corpus.test_packing import index_of
from tests.helpers import COMMAND, ROOT, as_raw, write_bids, write_edf, write_study

torch = pytest.importorskip("torch")
from gpuclean.nn import Clean, Windows, collate  # noqa: E402

NAMES = ["Fp1", "Cz", "T3", "O1"]
EEG = np.random.default_rng(0).normal(0, 10, (4, 2000))


def test_subjects_come_from_paths_and_take_labels(tmp_path):
    for name in ("S001R01", "S001R02", "S002R01", "S003R01"):
        write_edf(tmp_path / f"in/{name}.edf", EEG, 100, NAMES)
    pack_files(tmp_path / "in", tmp_path / "c", method=None, subject=r"(S\d+)R")
    windows = Windows(tmp_path / "c", 10, labels={"S001": 0, "S001R02": 5, "S003": 1})
    expected = [("S001", 0)] * 2 + [("S001", 5)] * 2 + [("S003", 1)] * 2
    assert windows.table[["subject", "label"]].tolist() == expected
    assert [label for _, label in windows] == [label for _, label in expected]
    with pytest.raises(ValueError, match=r"no key of labels.*S001"):
        Windows(tmp_path / "c", 10, labels={"001": 0})
    with pytest.raises(ValueError, match="needs a group"):
        pack_files(tmp_path / "in", tmp_path / "c", subject="S")


def test_the_participants_columns_come_into_the_table(tmp_path):
    table = "participant_id\tage\tgroup\tsite\nsub-01\t34\tMDD\t007\n"
    root = write_bids(tmp_path / "set", EEG, 100, NAMES, {"participants.tsv": table})
    pack_files(root, tmp_path / "c", method=None)
    rows = Windows(tmp_path / "c", 20).table
    assert rows[["subject", "age", "group", "site"]].tolist() == [("01", 34, "MDD", "007")]


def test_mixed_caps_make_one_batch(tmp_path):
    write_edf(tmp_path / "in/a.edf", EEG, 100, NAMES)
    write_edf(tmp_path / "in/b.edf", EEG[::-1], 100, ["EEG O1-REF", "T7", "CZ", "FP1"])
    write_edf(tmp_path / "in/c.edf", 3 * EEG[:2], 100, NAMES[:2])
    pack_files(tmp_path / "in", tmp_path / "c", method=None)
    with pytest.warns(UserWarning, match="2 different sets of channels"):
        Windows(tmp_path / "c", 20)
    batch = collate(list(Windows(tmp_path / "c", 20, info=True)))
    assert torch.equal(batch["signal"][0], batch["signal"][1])
    assert batch["ch_names"] == [["Fp1", "Cz", "T7", "O1"]] * 2 + [["Fp1", "Cz"]]
    assert batch["mask"].sum(1).tolist() == [4, 4, 2]
    assert not batch["signal"][~batch["mask"]].any()
    np.testing.assert_allclose(batch["positions"][0, 2], interpret("T7").position, atol=1e-6)
    np.testing.assert_allclose(batch["scale"], [10, 10, 30], rtol=0.1)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_no_window_holds_what_is_not_finite(tmp_path, dtype):
    eeg = EEG.copy()
    eeg[1, 500] = np.nan
    eeg[2, 1500] = 1e6
    as_raw(eeg, 100, NAMES).save(tmp_path / "a_raw.fif", verbose="error")
    (result,) = pack_files(tmp_path / "a_raw.fif", tmp_path / "c", method=None, dtype=dtype)
    assert np.load(result.output).dtype == dtype
    assert not np.isinf(np.load(result.output)).any()
    usable = Windows(tmp_path / "c", 1)
    for window, onset in zip(usable, usable.table.onset, strict=True):
        assert window.dtype == torch.float32
        np.testing.assert_allclose(window, EEG[:, round(100 * onset) :][:, :100], 5e-4, 1e-5)
    every = Windows(tmp_path / "c", 1, keep_bad=True)
    assert torch.stack(list(every)).isfinite().all()
    assert (len(every), every.table.bad[5], every.table.bad[15]) == (20, True, True)


def test_a_pair_is_the_difference_of_its_electrodes(tmp_path):
    path = write_edf(tmp_path / "a.edf", EEG, 100, NAMES)
    (result,) = pack_files(path, tmp_path / "c", method=None, channels=["Fp1-T7", "O1-Cz"])
    np.testing.assert_allclose(np.load(result.output), EEG[[0, 3]] - EEG[[2, 1]], atol=0.04)


def test_a_low_pass_that_a_file_already_meets_is_skipped(tmp_path):
    path = write_edf(tmp_path / "a.edf", EEG, 80, NAMES)
    (result,) = pack_files(path, tmp_path / "c", method=None, lowpass=45)
    np.testing.assert_allclose(np.load(result.output), EEG, atol=0.02)
    assert "low-pass" in result.message
    with pytest.raises(ValueError, match="low-pass"):
        gpuclean.clean(EEG, 80, lowpass=45)


def test_a_url_is_no_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="URL"):
        pack_files(write_edf(tmp_path / "a.edf", EEG, 100, NAMES), "s3://bucket/corpus")
    assert [path.name for path in tmp_path.iterdir()] == ["a.edf"]


def test_a_checkpoint_holds_the_fit(eeg, tmp_path):
    cleaner = gpuclean.Cleaner(128.0, ch_names=eeg.ch_names).fit(eeg.data)
    fitted = torch.nn.Sequential(Clean.from_cleaner(cleaner))
    torch.save(fitted.state_dict(), tmp_path / "a.pt")
    fresh = torch.nn.Sequential(Clean(128.0, ch_names=eeg.ch_names))
    trial = torch.tensor(eeg.data[None, :, :512].copy())
    assert not torch.equal(fresh(trial), fitted(trial))
    fresh.load_state_dict(torch.load(tmp_path / "a.pt", weights_only=True))
    fresh.load_state_dict({})  # As an earlier release saved it.
    assert torch.equal(fresh(trial), fitted(trial))


def test_a_refused_file_leaves_the_other_row(tmp_path):
    first = write_edf(tmp_path / "one/a.edf", EEG, 100, NAMES)
    second = write_edf(tmp_path / "two/a.edf", EEG[:, :1000], 100, NAMES)
    pack_files(first, tmp_path / "c", method=None)
    assert not pack_files(second, tmp_path / "c", method=None)[0].ok
    assert [row["samples"] for row in index_of(tmp_path / "c").values()] == ["2000"]


def test_two_runs_at_once_lose_no_row(tmp_path):
    study = write_study(tmp_path / "study", 16, seconds=4)
    command = [*COMMAND, "pack", "-o", tmp_path / "c", "--quiet", "--jobs", "1"]
    runs = [subprocess.Popen([*command, site]) for site in study.iterdir()]
    assert [run.wait() for run in runs] == [0, 0]
    assert len(index_of(tmp_path / "c")) == 16


def test_a_killed_run_has_listed_what_it_finished(tmp_path):
    study = write_study(tmp_path / "study", 60, seconds=4)
    corpus = tmp_path / "c"
    with subprocess.Popen([*COMMAND, "pack", study, "-o", corpus, "--quiet", "--jobs", "1"]) as run:
        while len(list(corpus.glob("site*/*.npy"))) < 5 and run.poll() is None:
            time.sleep(0.005)
        run.kill()
    assert len(index_of(corpus)) >= len(list(corpus.glob("site*/*.npy"))) - 1
    assert torch.stack(list(Windows(corpus, 1, keep_bad=True))).isfinite().all()
    pack_files(study, corpus)
    assert len(index_of(corpus)) == 60


def test_a_corpus_of_version_2_opens_whole():
    corpus = ROOT / "tests/stored/corpus-v2"
    (item,) = Windows(corpus, 1, events={"=go; now": 7}, info=True)
    stored = np.load(corpus / "sub-1_eeg.fif.npy")
    np.testing.assert_array_equal(item["signal"], stored[:, 64:128])
    assert (stored.dtype, item["label"], item["ch_names"]) == (np.float16, 7, ["A", "B"])
    np.testing.assert_allclose(item["positions"].norm(dim=1), 1, atol=1e-4)
    windows = Windows(corpus, 1, keep_bad=True).table
    assert windows[["bad", "age"]].tolist() == [(False, 34), (False, 34), (True, 34), (False, 34)]
