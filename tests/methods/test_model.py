"""The model file, and models of other shapes."""

import dataclasses
import json

import numpy as np
import pytest

import gpuclean
from gpuclean.methods import Adaptive
from gpuclean.methods.adaptive import features, model
from tests.helpers import assert_close, damaged, rms
from training import networks
from training.trial import WithModel

#: A new model gives other results, so it needs a new revision. Add a line, and change none.
DIGESTS = {2: "d2a2b2f4b7cedc39", 3: "58f1c0cfb0df902b", 4: "bdcec8857f05182a"}


def test_the_revision_names_the_shipped_model():
    assert (Adaptive.revision, model.shipped().digest) == max(DIGESTS.items())


def test_the_file_is_small_and_describes_itself():
    assert model.FILE.stat().st_size < 500_000
    with np.load(model.FILE, allow_pickle=False) as arrays:
        described = json.loads(arrays["description"].item())
        for name, network in described["networks"].items():
            first = network["layers"][0]["name"]
            assert arrays[f"{name}/{first}/weights"].shape[1] == len(network["inputs"])
    assert set(described["networks"]["classifier"]["inputs"]) <= set(features.FEATURES)
    assert described["training"]["data"]
    assert (described["lookahead"], described["digest"]) == (None, model.shipped().digest)


def test_changed_parameters_or_calibration_change_the_digest(tmp_path):
    shipped = model.shipped()
    nudged = networks.converted(shipped.estimator, lambda values: values * 1.000001)
    calibration = shipped.calibration | {"ocular": model.Calibration(2.0)}
    others = ({"estimator": nudged}, {"calibration": calibration}, {"training": {}})
    same = [dataclasses.replace(shipped, **other).digest == shipped.digest for other in others]
    assert same == [False, False, True]
    with np.load(model.FILE) as arrays:
        np.savez(tmp_path / "a.npz", **{**arrays, "estimator/stem/bias": np.ones(32, "f4")})
    with pytest.raises(ValueError, match="damaged"):
        model.load(tmp_path / "a.npz")


@pytest.mark.parametrize(("width", "depth", "stride"), [(64, 2, 4), (21, 5, 2)])
@pytest.mark.parametrize("named", [False, True])
def test_another_shape_agrees_on_every_backend(eeg, backend, tmp_path, named, width, depth, stride):
    rng = np.random.default_rng(width)
    estimator = networks.unet(rng, width, depth, stride, inputs=("all_bands", "band_2", "valid"))
    classifier = networks.set_classifier(rng, 17, 2, ("kurtosis", "map_density"))
    random = dataclasses.replace(model.shipped(), estimator=estimator, classifier=classifier)
    random.save(tmp_path / "a.npz")
    method, x = WithModel(trained=model.load(tmp_path / "a.npz")), damaged(eeg.data[:, :1500])
    options = {"method": method, "ch_names": eeg.ch_names if named else None}
    ours, reference = (
        gpuclean.separate(x, eeg.sfreq, backend=name, **options).artifact
        for name in (backend, "numpy")
    )
    assert rms(reference) > 1
    assert_close(ours, reference, 1e-8)


def test_layers_that_do_not_fit_are_refused():
    network = networks.unet(np.random.default_rng(0))
    with pytest.raises(ValueError, match="stem does not fit"):
        dataclasses.replace(network, inputs=("valid",)).shapes(100)
