"""The search's independent components, against sources that are known."""

import numpy as np
import pytest
import scipy.ndimage

import gpuclean
from gpuclean import simulate
from gpuclean.backends import selection
from gpuclean.methods.adaptive import gathering, model
from gpuclean.methods.adaptive.chunk import Chunk
from gpuclean.methods.adaptive.covariances import covariances
from gpuclean.methods.adaptive.unmixing import unmix
from gpuclean.transforms.bands import Grid
from tests.helpers import assert_close

RATE, SAMPLES = 50.0, 6000


def largest_leak(seed):
    """Return how much of another source passes the filter of any of three intermittent ones."""
    rng = np.random.default_rng(seed)
    events = 80 * (rng.random((3, SAMPLES)) < 0.006)
    sources = scipy.ndimage.gaussian_filter1d(events.astype(float), 3)
    maps = rng.normal(size=(10, 3)) + rng.normal(size=(10, 1))  # They overlap.
    x = maps @ sources + rng.normal(size=(10, SAMPLES))

    backend = selection.create("numpy", 1)
    chunk = Chunk(backend, x[None], Grid(SAMPLES, RATE), model.shipped(), 0.0)
    levels = chunk.level_sums()
    known = covariances(levels, chunk.covariance_sums(levels))
    filters = (unmix(backend, known, chunk.excerpt(levels), []).filters / known.relative_levels)[0]

    gains = abs(filters.T @ maps)
    own_filters = gains[gains.argmax(axis=0)]
    leaks = own_filters / own_filters.diagonal()[:, None] - np.eye(3)
    return leaks.max()


def test_each_intermittent_source_gets_a_filter_that_cancels_the_others():
    # The number of steps is fixed, so a draw whose sources start evenly mixed may not be done.
    assert np.mean([largest_leak(seed) < 0.15 for seed in range(20)]) >= 0.8


@pytest.mark.parametrize("longest", [300, 1000])
def test_a_long_pool_is_thinned_alike_however_it_is_cut(monkeypatch, longest):
    made = simulate.recording(120, 64.0, seed=2)
    trials = made.data.reshape(19, 60, -1).swapaxes(0, 1)

    def removed(**resources):
        return gpuclean.separate(trials, 64.0, ch_names=made.ch_names, **resources).artifact

    from_every_trial = removed(workers=1)
    monkeypatch.setattr(gathering, "_LONGEST_EXCERPT", longest)
    thinned = removed(workers=1)
    assert not np.allclose(thinned, from_every_trial)
    assert_close(removed(workers=2, max_memory=200_000), thinned, 1e-8)
