"""A few steps of each fit, on simulated stand-ins for the public recordings."""

import numpy as np
import pytest

from gpuclean import simulate
from gpuclean.backends import selection
from gpuclean.methods.adaptive import gate, network, weights
from gpuclean.methods.adaptive.estimator import eye_activity
from gpuclean.transforms.sparse import Grid
from tests.helpers import assert_close

torch = pytest.importorskip("torch")

from training import fit_gate, fit_network, recordings, signals  # noqa: E402


@pytest.fixture(scope="module")
def stand_ins():
    made = simulate.recording(120, recordings.RATE, ch_names=recordings.RESTING_NAMES)
    eyes = [made.artifact[0], made.artifact[4] - made.artifact[5]]
    return recordings.Recordings([made.clean], [made.clean], eyes[:1], eyes[1:])


def test_the_estimator_learns_and_exports(stand_ins, backend):
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    layers = fit_network.fit(stand_ins, rng, steps=40, signals=40)[0]
    batch = signals.Pool(stand_ins, rng, 50, 20).batch(600, 40)
    with torch.no_grad():
        untrained = fit_network.new_layers(network.SHAPES)
        assert fit_network.loss(layers, batch, 50) < fit_network.loss(untrained, batch, 50) - 0.2
        expected = fit_network.activity(layers, batch, 50).sure.numpy()
    chosen, exported = selection.create(backend), weights.Weights(fit_network.export(layers))
    given = (chosen.xp.asarray(x) for x in (batch.kept + batch.eyes, batch.live > 0))
    found = eye_activity(chosen, *given, Grid(600, 50), exported, 0.0)[0]
    assert_close(np.array(found.tolist()), expected, 1e-4)


def test_the_gate_learns_and_exports(stand_ins):
    torch.manual_seed(0)
    cases = fit_gate.cases(stand_ins, weights.shipped("estimator"), [0], 20)
    layers, losses = fit_gate.fit(cases, 80)
    assert np.mean(losses[-10:]) < np.mean(losses[:3]) - 0.2
    clues = np.array([case.clues for case in cases], np.float32)
    exported = network.unpack(fit_network.export(layers), gate.SHAPES)
    expected = gate.decide(layers, torch.tensor(clues)).detach().numpy()
    assert_close(gate.decide(exported, clues), expected, 1e-4)


def test_the_shipped_weights_are_small_plain_arrays():
    assert weights.FILE.stat().st_size < 500_000
    for name, shapes in (("estimator", network.SHAPES), ("gate", gate.SHAPES)):
        assert weights.shipped(name).values.shape == (sum((a + 1) * b for a, b in shapes),)
