import pickle
import shutil

import edfio
import numpy as np
import pytest

from gpuclean import simulate
from gpuclean.batch import pack_files
from tests.helpers import ROOT, write_edf

torch = pytest.importorskip("torch")
from gpuclean.nn import Windows  # noqa: E402


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("windows")
    times = [(0.1, "T1"), (3, "T2"), (9.5, "T1"), (14, "T1"), (19.5, "T2")]
    marks = [
        edfio.EdfAnnotation(10, 1, "BAD_x"),
        *(edfio.EdfAnnotation(t, None, n) for t, n in times),
    ]
    for subject in (1, 2):
        made = simulate.recording(20, 100.0, ch_names=["Fp1", "Cz", "O1"], seed=subject)
        write_edf(
            folder / f"in/sub-{subject}_eeg.edf", made.data, 100, made.ch_names, annotations=marks
        )
    pack_files(folder / "in", folder / "corpus")
    return folder / "corpus"


def test_each_window_is_where_the_table_says(corpus):
    windows = Windows(corpus, 4, stride=2.5)
    assert (windows.sfreq, windows.ch_names) == (100, ["Fp1", "Cz", "O1"])
    assert windows.table.onset.tolist() == [0, 2.5, 5, 11, 13.5, 16] * 2
    assert windows.table["subject"].tolist() == ["1"] * 6 + ["2"] * 6
    for window, (recording, _, onset) in zip(windows, windows.table, strict=True):
        assert (window.dtype, window.is_contiguous()) == (torch.float32, True)
        np.testing.assert_array_equal(
            window, np.load(corpus / recording)[:, round(100 * onset) :][:, :400]
        )
    assert torch.equal(windows[-1], windows[np.int64(11)])
    assert len(Windows(corpus, 15)) == 0


def test_trials_keep_clear_of_ends_and_bad_spans(corpus):
    trials = Windows(corpus, 1, events={"T1": 0, "T2": 1}, offset=-0.2)
    assert trials.table[["onset", "label"]].tolist() == [(2.8, 1), (13.8, 0)] * 2
    assert (trials[0][0].shape, trials[0][1]) == ((3, 100), 1)
    with pytest.raises(ValueError, match=r"no recording has the event 'T9'.*T1, T2"):
        Windows(corpus, 1, events={"T9": 0})


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_workers_and_a_distributed_sampler_see_each_window_once(corpus, context):
    windows, data = Windows(corpus, 2), torch.utils.data
    sampler = data.DistributedSampler(windows, 2, 1)
    loader = data.DataLoader(
        windows, 4, sampler=sampler, num_workers=1, multiprocessing_context=context
    )
    assert torch.equal(torch.cat(list(loader)), torch.stack([windows[n] for n in sampler]))


def test_its_size_does_not_grow_with_the_windows(corpus):
    few, many = Windows(corpus, 4), Windows(corpus, 0.01)
    assert (len(many), len(pickle.dumps(many))) == (3800, len(pickle.dumps(few)))


def test_a_missing_or_cut_file_is_named(corpus, tmp_path):
    windows = Windows(copy := shutil.copytree(corpus, tmp_path / "copy"), 4)
    (copy / "sub-1_eeg.edf.npy").unlink()
    (copy / "sub-2_eeg.edf.npy").write_bytes((corpus / "sub-2_eeg.edf.npy").read_bytes()[:-4])
    with pytest.raises(FileNotFoundError, match=r"sub-1_eeg\.edf\.npy.*missing"):
        windows[0]
    with pytest.raises(ValueError, match=r"sub-2_eeg\.edf\.npy is cut short"):
        windows[-1]
    with pytest.raises(FileNotFoundError, match="no corpus"):
        Windows(tmp_path, 4)
    (copy / "corpus.json").write_text('{"format": "gpuclean-corpus", "version": 99}')
    with pytest.raises(ValueError, match="upgrade"):
        Windows(copy, 4)


def test_a_corpus_of_version_1_opens():
    stored = ROOT / "tests/stored/corpus-v1"
    ((window, label),) = Windows(stored, 1, events={"go": 5})
    np.testing.assert_array_equal(window, np.load(stored / "sub-1_eeg.edf.npy")[:, 32:96])
    assert (label, len(Windows(stored, 1))) == (5, 3)


def test_a_corpus_of_version_1_grows(tmp_path):
    corpus = shutil.copytree(ROOT / "tests/stored/corpus-v1", tmp_path / "corpus")
    before = list(Windows(corpus, 1, info=True))
    made = simulate.recording(4, 128.0, ch_names=["Cz", "Fp1"], blinks_per_minute=0)
    pack_files(write_edf(tmp_path / "z.edf", made.data, 128, made.ch_names), corpus, resample=64)
    after = Windows(corpus, 1, info=True, keep_bad=True)
    assert (len(after), after.ch_names) == (8, ["Fp1", "Cz"])
    for old, new in zip(before, after, strict=False):
        assert torch.equal(old["signal"], new["signal"])
        assert old["scale"] == new["scale"] > 0
