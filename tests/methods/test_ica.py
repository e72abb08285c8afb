import numpy as np
import pytest

import gpuclean
from gpuclean import methods
from tests.helpers import blink, gain_db, read_edf

ALGORITHMS = ["infomax", "fastica", "radical"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_unmixes_known_sources_repeatably(algorithm):
    rng = np.random.default_rng(0)
    sources = np.array(
        [*rng.laplace(size=(2, 6000)), rng.uniform(-2, 2, 6000), np.sin(np.arange(6000) * 0.7)]
    )
    mixed = rng.standard_normal((4, 4)) @ sources
    method = methods.ICA(algorithm, components=[0])
    parts, again = (
        gpuclean.separate(mixed, 200.0, ch_names=list("abcd"), method=method) for _ in range(2)
    )
    (found,) = parts.components
    courses = found.time_courses(mixed)
    assert abs(np.corrcoef(sources, courses)[:4, 4:]).max(axis=1).min() > 0.99
    np.testing.assert_allclose(parts.artifact, np.outer(found.maps[:, 0], courses[0]), atol=1e-9)
    np.testing.assert_array_equal(parts.cleaned, again.cleaned)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_removes_blinks_added_to_real_eeg(algorithm, data_folder):
    names, rows = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"], [0, 1, 2, 3, 8, 9, 14, 15]
    clean = np.array(read_edf(data_folder / "eegmat/Subject05_1.edf")[:19])[rows, :30_000]
    wave = sum(blink(30_000, 500.0, at) for at in np.random.default_rng(0).uniform(1, 59, 15))
    added = np.outer([1, 0.95, 0.4, 0.4, 0.17, 0.17, 0.06, 0.06], wave)
    cleaned = gpuclean.clean(clean + added, 500.0, ch_names=names, method=methods.ICA(algorithm))
    assert gain_db(added[:4], (cleaned - clean)[:4]) > 8


@pytest.mark.parametrize("names", [None, ["Fp1"]])
def test_one_channel_suggests_another_method(eeg, names):
    with pytest.raises(ValueError, match="adaptive"):
        gpuclean.clean(eeg.data[:1], eeg.sfreq, ch_names=names, method="ica")


def test_a_component_that_does_not_exist(eeg):
    with pytest.raises(ValueError, match="the data has 8"):
        gpuclean.clean(
            eeg.data,
            eeg.sfreq,
            ch_names=eeg.ch_names,
            method=methods.ICA("fastica", components=[8]),
        )
