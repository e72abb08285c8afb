"""Fit once, and clean each trial alone."""

import json
import pickle
import warnings

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gpuclean
from gpuclean import Cleaner, simulate
from gpuclean.methods.adaptive import model
from tests.helpers import assert_close, gain_db

RATE, NAMES = 128.0, list(simulate.MONTAGE_19)


@pytest.fixture(scope="module")
def study():
    """A minute to train on, and then trials of 4 s with their clean signal."""
    made = simulate.recording(120, RATE, seed=5)
    trials, clean = (
        x[:, 7680:].reshape(19, 15, 512).swapaxes(0, 1) for x in (made.data, made.clean)
    )
    return made.data[:, :7680], trials, clean


@pytest.fixture(scope="module")
def fitted(study):
    return Cleaner(RATE, ch_names=NAMES).fit(study[0])


def test_each_trial_depends_on_itself_alone(study, fitted, backend):
    trials, cleaner = study[1], Cleaner.from_dict(fitted.to_dict()).set_params(backend=backend)
    together = cleaner.transform(trials)
    assert_close(np.array([cleaner.transform(trial) for trial in trials]), together, 1e-10)
    assert_close(together, fitted.transform(trials), 1e-9)


@pytest.mark.parametrize("on_trials", [False, True])
def test_the_eyes_go(study, on_trials):
    training, trials, clean = study
    training = training.reshape(19, 15, 512).swapaxes(0, 1) if on_trials else training
    error = Cleaner(RATE, ch_names=NAMES).fit(training).transform(trials) - clean
    assert gain_db(trials - clean, error - error.mean(axis=-1, keepdims=True)) > 10


@pytest.mark.parametrize("method", ["adaptive", "ica", "dwt"])
def test_a_stored_cleaner_gives_the_same(study, tmp_path, method):
    cleaner = Cleaner(RATE, ch_names=NAMES, method=method).fit(study[0])
    cleaner.save(tmp_path / "a.json")
    expected = cleaner.transform(study[1])
    assert abs(expected - study[1]).max() > 20
    for again in (Cleaner.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(cleaner))):
        np.testing.assert_array_equal(again.transform(study[1]), expected)


def test_a_cleaner_from_another_model_works_and_says_so_once(study, fitted):
    stored = fitted.to_dict() | {"model": "0123456789abcdef"}
    assert fitted.to_dict()["model"] == model.shipped().digest
    with warnings.catch_warnings(record=True, action="always") as said:
        cleaner = pickle.loads(pickle.dumps(Cleaner.from_dict(stored)))
        np.testing.assert_array_equal(cleaner.transform(study[1]), fitted.transform(study[1]))
    assert ["0123456789abcdef" in str(warning.message) for warning in said] == [True]
    assert cleaner.to_dict() == stored


def test_a_fit_serves_any_unit(study, fitted):
    assert_close(fitted.transform(study[1] * 1e-6) * 1e6, fitted.transform(study[1]), 1e-9)


def test_in_a_pipeline(study, fitted):
    powers = FunctionTransformer(lambda x: np.log(x.var(axis=-1)))
    pipeline, labels = make_pipeline(clone(fitted), powers, LogisticRegression()), np.arange(15) % 2
    with pytest.raises(ValueError, match="not fitted"):
        pipeline[0].transform(study[1])
    pipeline.fit(study[1], labels)
    expected = Cleaner(RATE, ch_names=NAMES).fit_transform(study[1])
    np.testing.assert_array_equal(pipeline[0].transform(study[1]), expected)


def test_mne_objects(study, fitted):
    info = mne.create_info(NAMES, RATE, "eeg")
    cleaner = Cleaner().fit(mne.io.RawArray(study[0] * 1e-6, info, verbose=False))
    epochs = mne.EpochsArray(study[1] * 1e-6, info, verbose=False)
    assert_close(cleaner.transform(epochs).get_data() * 1e6, fitted.transform(study[1]), 1e-8)
    with pytest.raises(ValueError, match="was fitted to"):
        cleaner.transform(epochs.copy().drop_channels(["Cz"]))


def test_with_no_names_it_is_clean(study):
    ours = Cleaner(RATE).fit(study[0]).transform(study[1][0, :3])
    assert_close(ours, gpuclean.clean(study[1][0, :3], RATE), 1e-12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 99}, "version"),
        ({"models": [{"filters": [[1]], "maps": [[1]], "shares": [[1, 0]]}]}, "filters"),
        ({"channels": 3}, "not whole"),
    ],
)
def test_a_damaged_file_is_refused(fitted, tmp_path, change, cause):
    (tmp_path / "a.json").write_text(json.dumps(fitted.to_dict() | change))
    with pytest.raises(ValueError, match=cause):
        Cleaner.load(tmp_path / "a.json")


def test_as_a_layer(study, fitted):
    torch = pytest.importorskip("torch")
    from gpuclean.nn import Clean

    layer = pickle.loads(pickle.dumps(Clean.from_cleaner(fitted)))
    trials = torch.tensor(study[1], requires_grad=True)
    for result in (layer(trials), torch.func.vmap(layer)(trials), layer(trials.detach())):
        assert_close(result.detach().numpy(), fitted.transform(study[1]), 1e-9)


def test_scikit_learn_can_search_a_methods_settings(eeg):
    from sklearn.base import clone
    from sklearn.exceptions import NotFittedError

    cleaner = clone(gpuclean.Cleaner(128.0).set_params(method__strength=2))
    assert cleaner.get_params()["method__strength"] == 2
    with pytest.raises(NotFittedError):
        cleaner.transform(eeg.data)


def test_mne_maps_a_pipelines_patterns_back(eeg):
    from mne.decoding import LinearModel, Vectorizer, get_coef
    from sklearn.pipeline import make_pipeline

    def shape(*first):
        pipeline = make_pipeline(*first, Vectorizer(), LinearModel())
        pipeline.fit(eeg.data.reshape(8, 30, 128).swapaxes(0, 1), np.arange(30) % 2)
        return get_coef(pipeline, "patterns_", inverse_transform=True).shape

    assert shape(gpuclean.Cleaner(128.0)) == shape()
