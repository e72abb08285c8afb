"""A few steps of each fit, on simulated stand-ins for the public recordings."""

import numpy as np
import pytest

from gpuclean import simulate
from gpuclean.backends.network import run
from gpuclean.methods.adaptive import model
from gpuclean.methods.adaptive.estimator import Place, estimate_activity
from gpuclean.transforms.bands import Grid
from tests.helpers import assert_close, gain_db, through

torch = pytest.importorskip("torch")

from training import (  # noqa: E402
    descent,
    fit_classifier,
    fit_estimator,
    fit_live,
    fit_reviewer,
    networks,
    recordings,
    signals,
    teacher,
)


@pytest.fixture(scope="module")
def made():
    return simulate.recording(60, recordings.RATE, ch_names=recordings.RESTING_NAMES)


@pytest.fixture(scope="module")
def stand_ins(made):
    band = simulate.recording(60, 100, ch_names=["TP9", "AF7", "AF8", "TP10"])
    caps = (recordings.Cap(each.data, 100, list(each.ch_names), "") for each in (made, band))
    splits = [teacher.split(cap, np.random.default_rng(0)) for cap in caps]
    eyes = [made.artifact[0], made.artifact[4] - made.artifact[5]]
    return recordings.Recordings([made.clean], [made.clean], eyes[:1], eyes[1:], splits)


@pytest.fixture(scope="module")
def pool(stand_ins):
    return signals.Pool(stand_ins, model.shipped(), np.random.default_rng(0), 50, 20)


@pytest.fixture(scope="module")
def unseen_pool(stand_ins):
    return signals.Pool(stand_ins, model.shipped(), np.random.default_rng(1), 50, 20)


@pytest.fixture(scope="module")
def trained(pool):
    return fit_estimator.fit(networks.unet(np.random.default_rng(0)), [pool], 0, 150)[0]


def test_the_teacher_finds_the_eyes(made, stand_ins):
    true, found = made.artifact[:, 100:-100], stand_ins.splits[0].eyes
    assert gain_db(true, found * np.vdot(true, found) / np.vdot(found, found) - true) > 10


def test_the_estimator_learns_and_exports(unseen_pool, trained, backend):
    rng = np.random.default_rng(1)
    batch, untrained = unseen_pool.batch(rng, 600, 20), networks.unet(rng)
    assert fit_estimator.loss(trained, batch, 50) < fit_estimator.loss(untrained, batch, 50) - 0.2

    def ungated(backend, x, valid, lateral, disagreements):
        place = Place(lateral, disagreements)
        grid, calibration = Grid(600, 50), model.Calibration()
        return estimate_activity(backend, x, valid, grid, trained, calibration, place).ungated

    found = through(
        backend,
        ungated,
        (batch.kept + batch.eyes)[None],
        batch.valid[None],
        batch.lateral[None, :, None],
        batch.disagreements.swapaxes(0, 1)[:, None],
    )
    assert_close(found[0], fit_estimator.activity(trained, batch, 50)[0].numpy(), 1e-4)


def test_the_live_estimator_learns(pool, unseen_pool):
    rng = np.random.default_rng(1)
    batch = unseen_pool.batch(rng, 750, 20)
    start = networks.causal_net(rng)
    before, after = (
        fit_live.loss(
            networks.converted(network, torch.tensor), batch, 50, 2, np.random.default_rng(0)
        )
        for network in (start, fit_live.fit(start, [pool], 0, 150))
    )
    assert after < before - 0.2


def test_the_classifier_learns_and_takes_in_its_scaling(stand_ins):
    cases = fit_classifier.cases(stand_ins, model.shipped(), [0], 20)
    network, untrained = (fit_classifier.fit(cases, 0, steps) for steps in (80, 1))
    batch = fit_classifier.Case(
        *(torch.tensor(np.array(x, float)) for x in zip(*cases, strict=True))
    )
    assert fit_classifier.loss(network, batch) < fit_classifier.loss(untrained, batch) - 0.2
    features = batch.features.numpy()
    assert_close(run(network, features[:, ::-1]), run(network, features)[:, ::-1], 1e-9)


def test_averaged_classifiers_give_their_mean():
    rng = np.random.default_rng(0)
    members, x = [networks.set_classifier(rng, 6, 2, "abc") for _ in "123"], rng.random((4, 5, 3))
    assert_close(run(networks.averaged(members), x), np.mean([run(m, x) for m in members], 0), 1e-6)


def test_the_reviewer_learns_what_became_of_the_eyes(stand_ins):
    results = fit_reviewer.results(stand_ins, model.shipped(), [0], 40)
    network, wrong = fit_reviewer.fit(results, 0, 150), []
    for result in results:
        features = [[each[name] for name in network.inputs] for each in result.features]
        labels = np.array(result.labels)
        wrong += list(abs((run(network, np.array([features], float))[0] > 0) - labels))
    assert np.nanmean(wrong, axis=0).max() < 0.1
    assert np.nansum([label.eyes_left for result in results for label in result.labels]) > 0


def test_held_out_people_are_never_fitted_to(data_folder):
    fitted, held = ({c.source for c in recordings.untouched(data_folder, h)} for h in (False, True))
    assert not fitted & held
    assert len(fitted) + len(held) == len(list(data_folder.glob("training/raw/*/*.edf")))


def test_a_stopped_descent_resumes_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr(descent, "_SAVE_EVERY", 4)
    start, seen = networks.set_classifier(np.random.default_rng(0), 4, 1, ["a"]), []

    def loss_at(network, step):
        seen.append(step)
        if seen == list(range(7)):
            raise KeyboardInterrupt
        return (run(network, torch.full((1, 2, 1), step / 9)) - 1).square().mean()

    with pytest.raises(KeyboardInterrupt):
        descent.descend(start, loss_at, 10, 0.1, 0, tmp_path / "saved")
    resumed = descent.descend(start, loss_at, 10, 0.1, 0, tmp_path / "saved")[1]
    assert seen[7:] == list(range(4, 10))
    assert resumed == descent.descend(start, loss_at, 10, 0.1, 0)[1]
