"""The default method takes little of the brain, and spreads no electrode's fault."""

import numpy as np
import pytest

import gpuclean
from benchmarks import conditions, untouched
from gpuclean import simulate
from gpuclean.montage.labels import interpret
from tests.helpers import gain_db, rms

RATE = 128.0
TIMES = np.arange(90 * 128) / RATE
FOREHEAD = ["Fp1", "Fp2", "F7", "F8"]

pytestmark = pytest.mark.filterwarnings("ignore::gpuclean.CleaningWarning")


@pytest.fixture(scope="module")
def made():
    return simulate.recording(90, RATE, seed=7)


def change(x, added, names):
    """Return how the result differs when something is added."""
    return np.subtract(*(gpuclean.clean(each, RATE, ch_names=names) for each in (x + added, x)))


def decays(onsets, seconds):
    after = (TIMES - np.array(onsets)[:, None]).clip(0)
    course = (np.exp(-after / seconds) - np.exp(-after / 0.03)).sum(axis=0)
    return course / course.max()


@pytest.mark.parametrize("numbered", [False, True])
def test_a_large_response_with_the_shape_of_a_blink_stays(made, numbered):
    places = np.array([interpret(name).position for name in made.ch_names])
    course = np.exp(-0.5 * ((TIMES - np.arange(1, 89, 2.1)[:, None]) / 0.1) ** 2).sum(axis=0)
    added = np.outer(40 * np.exp(1.5 * (places @ interpret("Pz").position - 1)), course)
    seen = change(made.data, added, conditions.NUMBERED if numbered else made.ch_names)
    assert np.vdot(seen, added) / np.vdot(added, added) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("size", [400, 40_000])
@pytest.mark.parametrize("names", [simulate.MONTAGE_19, FOREHEAD], ids=["cap", "forehead"])
@pytest.mark.parametrize("faulty", ["Fp1", "F8"])
def test_a_pop_of_any_size_is_not_copied(made, faulty, names, size):
    rows, own = [made.ch_names.index(n) for n in names], np.array(names) == faulty
    pops = decays([14.2, 41.7, 70.3], 0.2)  # The second falls on a blink, which may then stay.
    cleaned = gpuclean.clean(made.data[rows] + np.outer(own, size * pops), RATE, ch_names=names)
    gained = abs(cleaned - made.clean[rows]) - abs(made.artifact[rows])
    assert gained[~own][:, pops > 0.1].max() < 20


@pytest.mark.parametrize("fitted", [False, True])
def test_a_knock_makes_no_other_channel_louder(made, fitted):
    x = made.data.copy()
    x[1] += 3000 * np.sin(9 * TIMES) * np.exp(-(((TIMES - 50) / 1.2) ** 2))
    cleaner = gpuclean.Cleaner(RATE, ch_names=made.ch_names).fit(made.data)
    cleaned = cleaner.transform(x) if fitted else gpuclean.clean(x, RATE, ch_names=made.ch_names)
    assert (cleaned.var(axis=1) < 1.05 * x.var(axis=1)).all()


@pytest.mark.parametrize("numbered", [False, True])
def test_the_decays_after_a_stimulators_pulses_stay(made, numbered):
    onsets, pattern = np.arange(2, 88, 3.0), np.random.default_rng(0).normal(0.5, 0.5, 19)
    added = np.outer(pattern, 200 * decays(onsets, 0.25))
    added[:, (onsets * RATE).astype(int)] += 3000 * pattern[:, None]
    seen = change(made.data, added, conditions.NUMBERED if numbered else made.ch_names)
    assert rms((seen - added)[:, decays(onsets, 0.25) > 0.2]) < 0.15 * 200 * rms(pattern)


@pytest.mark.parametrize("numbered", [False, True])
def test_an_amplifiers_steep_drift_changes_nothing(made, numbered):
    x = made.data + np.outer(np.arange(19) == 0, 400 * decays([20.3, 61.0], 0.2))
    drift = np.outer(np.random.default_rng(0).normal(0, 40, 19), TIMES)
    seen = change(x, drift, conditions.NUMBERED if numbered else made.ch_names)
    assert rms(seen - drift) < 0.05 * rms(made.artifact)


def test_jolts_leave_no_steps_behind(made):
    rng, lags = np.random.default_rng(0), abs(TIMES - np.array([[22], [47], [68]])).min(axis=0)
    swings = np.sin(rng.uniform(4, 25, (19, 1)) * TIMES) * rng.lognormal(5, 1, (19, 1))
    jolts = swings * np.exp(-((lags / 0.6) ** 2))
    assert rms((change(made.data, jolts, made.ch_names) - jolts)[:, lags > 3]) < 0.1 * rms(
        made.clean
    )


@pytest.mark.parametrize("kind", ["loose", "heart", "brain"])
def test_a_wrong_eog_channel_does_no_harm(made, kind):
    wrong = {
        "loose": 500
        * np.convolve(np.random.default_rng(0).normal(size=11520), np.hanning(60), "same"),
        "heart": 1000 * np.exp(-0.5 * ((TIMES % 0.9 - 0.4) / 0.03) ** 2),
        "brain": 5 * made.clean[made.ch_names.index("Cz")],
    }[kind]
    with_it = gpuclean.clean(np.vstack([made.data, wrong]), RATE, ch_names=[*made.ch_names, "EOG"])
    without = gpuclean.clean(made.data, RATE, ch_names=made.ch_names)
    gains = [gain_db(made.artifact, each - made.clean) for each in (with_it[:-1], without)]
    assert gains[0] > gains[1] - 1


@pytest.mark.usefixtures("data_folder")
def test_untouched_recordings_on_a_numbered_cap():
    found = untouched.cases(untouched.people("validation"), "numbered")
    scores = [
        case.score(lambda x, rate, names: gpuclean.clean(x, rate, ch_names=names))[0]
        for case in found
    ]
    means = {key: np.mean([score[key] for score in scores]) for key in scores[0]}
    assert max(score["blink_left"] for score in scores) < untouched.FAILED
    assert min(means["small"], means["p3"], means["waves"]) > 0.9
    assert means["copied"] < 0.06
