"""The default method tells the eyes from the brain by their place on the scalp."""

import numpy as np
import pytest
import scipy.signal

import gpuclean
from benchmarks import clinical, glances, untouched
from benchmarks.recordings import NAMES
from gpuclean import simulate
from gpuclean.benchmarking import planted
from gpuclean.methods import Adaptive
from gpuclean.montage.labels import interpret
from tests.helpers import rms

RATE, SECONDS = 128.0, 90
TIMES = np.arange(round(SECONDS * RATE)) / RATE
#: Klados and Bamidis's factors for sideways gaze, which owe nothing to our dipoles.
GAZE_MAP = np.append(np.outer([5, 8, 22, 8, 4, 3, 2, 1], [1, -1]), [0, 0, 0]) / 22

pytestmark = pytest.mark.filterwarnings("ignore::gpuclean.CleaningWarning")


@pytest.fixture(scope="module")
def made():
    return simulate.recording(SECONDS, RATE, ch_names=NAMES, seed=11)


@pytest.fixture(scope="module")
def restless_gaze():
    """Return gaze that jumps to a new place about twice a second, as an amplifier passes it."""
    rng = np.random.default_rng(0)
    jumps = rng.uniform(0.25, 0.8, 3 * SECONDS).cumsum()
    course = rng.uniform(-70, 70, len(jumps) + 1)[np.searchsorted(jumps, TIMES)]
    amplifier = scipy.signal.butter(2, (0.1, 12), "bandpass", fs=RATE, output="sos")
    return np.outer(GAZE_MAP, scipy.signal.sosfilt(amplifier, course))


def offline(x, names):
    return gpuclean.clean(x, RATE, ch_names=names)


def streamed(x, names):
    live = gpuclean.Live(RATE, ch_names=names)
    return np.hstack([live.push(x), live.flush()])


def survives(cleaner, x, added, names):
    return planted.survival(cleaner(x + added, names) - cleaner(x, names), added)


def sign_for(made, sign):
    return clinical.planted(sign, made.clean, RATE, np.random.default_rng(1))


@pytest.mark.parametrize("sign", planted.SIGNS)
@pytest.mark.parametrize("montage", ["named", "bipolar", "average", "vertex"])
def test_a_patients_signs_stay_on_any_montage(made, montage, sign):
    weights, names = untouched.VIEWS["bipolar" if montage == "bipolar" else "named"]
    if montage == "average":
        weights = weights - 1 / 19
    elif montage == "vertex":
        weights = weights - weights[NAMES.index("Cz")]
    assert survives(offline, weights @ made.data, weights @ sign_for(made, sign), names) > 0.85


@pytest.mark.parametrize("electrode", ["FT7", "F4", "T8"])
def test_spikes_stay_on_a_dense_cap(electrode):
    dense = simulate.recording(SECONDS, RATE, ch_names=simulate.MONTAGE_64, seed=11)
    places = np.array([interpret(name).position for name in dense.ch_names])
    field = np.exp(5 * (places @ interpret(electrode).position - 1))
    lags = TIMES - np.arange(3, SECONDS - 2, 6.1)[:, None]
    waves = 0.5 * np.exp(-(((lags - 0.2) / 0.1) ** 2)) - np.exp(-((lags / 0.035) ** 2))
    spikes = np.outer(field, 180 * waves.sum(axis=0))
    assert survives(offline, dense.data, spikes, dense.ch_names) > 0.9


@pytest.mark.parametrize("sign", ["temporal", "anterior", "frontal", "generalised"])
def test_spikes_that_begin_after_a_cleaner_was_fitted_stay(made, sign):
    cleaner = gpuclean.Cleaner(RATE, ch_names=NAMES).fit(made.data)
    kept = survives(lambda x, _: cleaner.transform(x), made.data, sign_for(made, sign), NAMES)
    assert kept > clinical.LOST


@pytest.mark.parametrize("sign", ["temporal", "anterior", "frontal", "generalised"])
def test_spikes_stay_in_a_stream(made, sign):
    assert survives(streamed, made.data, sign_for(made, sign), NAMES) > clinical.LOST


@pytest.mark.parametrize("montage", ["named", "bipolar", "numbered"])
def test_gaze_that_never_rests_goes(made, restless_gaze, montage):
    weights, names = untouched.VIEWS[montage]
    assert abs(survives(offline, weights @ made.data, weights @ restless_gaze, names)) < 0.2


def test_gaze_that_never_rests_goes_from_a_stream(made, restless_gaze):
    assert abs(survives(streamed, made.data, restless_gaze, NAMES)) < 0.3


def test_gaze_goes_and_spikes_beside_the_eye_stay(made, restless_gaze):
    spikes = sign_for(made, "anterior")
    cleaned = offline(made.clean + restless_gaze + spikes, NAMES)
    shapes = np.column_stack([restless_gaze.ravel(), spikes.ravel()])
    gaze_left, spikes_kept = np.linalg.lstsq(shapes, (cleaned - made.clean).ravel())[0]
    assert abs(gaze_left) < 0.2
    assert spikes_kept > 0.85


def test_a_nearly_dead_channel_gains_no_blinks(made):
    x = made.data.copy()
    x[0] = 0.1 * np.roll(made.clean[NAMES.index("O1")], 999)
    assert rms(offline(x, NAMES)[0]) < 1.2 * rms(x[0])


@pytest.mark.usefixtures("data_folder")
def test_real_glances_go_and_the_response_to_their_side_stays():
    (person,) = glances.people("validation")
    figures = glances.score(untouched.cleaner_of(Adaptive()), "named", person)
    assert abs(figures["left"]) < 0.3
    assert min(figures["n2pc"], figures["lrp"], figures["delta"]) > 0.8


@pytest.mark.usefixtures("data_folder")
def test_signs_that_are_planted_in_real_people_stay():
    cleaner = untouched.cleaner_of(Adaptive())
    shares = [patient.score(cleaner, "named") for patient in clinical.patients("validation", 0)]
    assert np.mean(np.array(shares) < clinical.LOST) < 0.05
