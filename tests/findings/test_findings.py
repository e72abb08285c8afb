"""What is said of a result."""

import csv
import warnings

import mne
import numpy as np
import pytest

import gpuclean
from benchmarks import conditions
from gpuclean import methods, simulate
from gpuclean.batch import clean_files, load_record
from gpuclean.findings.checker import check_arrays, with_louder
from gpuclean.io.groups import Group
from gpuclean.io.recording import Stream
from gpuclean.montage.labels import interpret_all
from tests.helpers import rms, run, write_edf

RATE, WEAK = 128.0, methods.Stockwell(factor=0.9)


@pytest.fixture(scope="module")
def made():
    return simulate.recording(60, RATE, seed=4)


def codes(data, names, **options):
    return [f.code for f in gpuclean.separate(data, RATE, ch_names=names, **options).findings]


@pytest.mark.parametrize(
    "names", [simulate.MONTAGE_19, conditions.NUMBERED], ids=["named", "numbered"]
)
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_a_good_result_has_none(made, names, scale):
    assert codes(made.data * scale, names) == codes(made.clean * scale, names) == []


def test_blinks_that_are_left(made):
    parts = gpuclean.separate(made.data, RATE, ch_names=made.ch_names, method=WEAK)
    (finding,) = parts.findings
    assert (finding.code, set(finding.channels[:2])) == ("eyes-left", {"Fp1", "Fp2"})
    assert ((made.blinks > finding.onset) & (made.blinks < finding.onset + finding.duration)).any()


def test_brain_signal_that_went(made):
    greedy = methods.Stockwell(factor=0, deviations=0)
    assert "large-change" in codes(made.clean, made.ch_names, method=greedy)


def test_a_noisy_channel(made):
    x = made.data.copy()
    x[5] += 500 * np.random.default_rng(0).standard_normal(x.shape[1])
    (finding,) = gpuclean.separate(x, RATE, ch_names=made.ch_names).findings
    assert (finding.code, finding.channels) == ("noisy-channel", (made.ch_names[5],))


@pytest.mark.parametrize("hertz", [0.75, 2, 5])
def test_a_stimulator(made, hertz):
    sine = np.sin(2 * np.pi * hertz * np.arange(7680) / RATE)
    assert "rhythm" in codes(made.data + np.outer(np.linspace(1000, 100, 19), sine), made.ch_names)


@pytest.mark.parametrize("value", [0.0, 5.0, np.nan])
def test_nothing_to_clean(value):
    assert codes(np.full((2, 2000), value), ["Fp1", "Fp2"]) == ["nothing-to-clean"]


def test_a_short_signal_is_told_the_least_length(made):
    (finding,) = gpuclean.separate(made.data[:, :40], RATE, ch_names=made.ch_names).findings
    assert finding.code == "nothing-to-clean"
    assert "0.31 s without a break, and at least 0.5 s" in finding.message


@pytest.mark.parametrize("rows", [slice(None), 18], ids=["all", "one"])
def test_a_result_that_is_louder_than_its_input(made, rows):
    added = np.zeros_like(made.clean)
    added[rows] = 1.5 * made.clean[rows, ::-1]
    group = Group(Stream.unbroken(19, RATE, 7680), interpret_all(made.ch_names), list(range(19)))
    found = {f.code: f for f in check_arrays([group], made.clean + added, -added)}
    assert rows != 18 or found["louder"].channels == (made.ch_names[18],)
    assert "raised the variance" in found["louder"].message


def test_a_file_whose_unchecked_channel_grew_louder():
    (finding,) = with_louder((), ["A", "B", "C"], np.ones(3), np.array([0.5, 2.2, 0.9]))
    assert (finding.code, finding.channels) == ("louder", ("B",))
    assert with_louder((finding,), ["A"], np.ones(1), np.full(1, 9)) == (finding,)


def test_a_jolt_of_the_whole_cap_is_not_called_a_blink(made):
    times, pattern = np.arange(7680) / RATE, np.random.default_rng(0).normal(1, 0.5, 19)
    jolts = np.sin(11 * times) * np.exp(-(((times - [[12], [30], [47]]) / 0.8) ** 2)).sum(axis=0)
    assert "eyes-left" not in codes(
        made.clean + np.outer(pattern, 400 * jolts), conditions.NUMBERED
    )


def test_a_cleaner_that_learnt_nothing_says_so(made):
    cleaner = gpuclean.Cleaner(RATE, ch_names=made.ch_names)
    with pytest.warns(gpuclean.CleaningWarning, match="Record at least 30 s") as caught:
        cleaner.fit(made.clean[:, :3840])
    assert (caught[0].filename, caught[0].message.finding.code) == (__file__, "nothing-learnt")
    with warnings.catch_warnings(action="error"):
        cleaner.fit(made.data)


def test_positions_that_contradict_the_labels(made):
    raw = mne.io.RawArray(made.data * 1e-6, mne.create_info(list(made.ch_names), RATE, "eeg"))
    places = raw.copy().set_montage("biosemi64").get_montage().get_positions()["ch_pos"]
    turned = {name: (y, -x, z) for name, (x, y, z) in places.items()}
    parts = gpuclean.separate(
        raw.copy().set_montage(mne.channels.make_dig_montage(turned, coord_frame="head"))
    )
    assert [finding.code for finding in parts.findings] == ["positions"]
    np.testing.assert_array_equal(parts.cleaned.get_data(), gpuclean.clean(raw).get_data())


def test_only_a_named_recording_on_the_host_warns(made):
    options = {"sfreq": RATE, "method": WEAK, "ch_names": made.ch_names}
    with pytest.warns(gpuclean.CleaningWarning, match="mean blink is left") as caught:
        gpuclean.clean(made.data, **options)
    assert caught[0].filename == __file__
    assert (
        caught[0].message.finding.code == gpuclean.separate(made.data, **options).findings[0].code
    )
    with warnings.catch_warnings(action="error"):
        gpuclean.clean(made.data, **options | {"ch_names": None})
        gpuclean.clean(made.data.reshape(19, 15, -1).swapaxes(0, 1), **options)
        gpuclean.clean(pytest.importorskip("torch").tensor(made.data), **options)


def test_a_files_findings_reach_every_output(made, tmp_path):
    write_edf(tmp_path / "in/left.edf", made.data, 128, made.ch_names)
    write_edf(tmp_path / "in/calm.edf", made.clean, 128, made.ch_names)
    methods.save(WEAK, tmp_path / "weak.json")
    out = tmp_path / "out"
    done = run("clean", tmp_path / "in", "-o", out, "--method", tmp_path / "weak.json", "--report")
    assert done.returncode == 0
    assert "mean blink is left" in done.stderr
    assert "1 of 2 files" in done.stdout + done.stderr
    rows = csv.DictReader((out / "gpuclean-summary.csv").read_text("utf-8-sig").splitlines())
    assert [(row["findings"], row["flags"]) for row in rows] == [
        ("", ""),
        ("eyes-left", "eyes left"),
    ]
    result = clean_files(tmp_path / "in", out, method=WEAK)[1]
    assert (result.status, load_record(result.record).findings) == ("already done", result.findings)
    index, page = (
        (out / "gpuclean-report" / n).read_text() for n in ("index.html", "left.edf.html")
    )
    assert index.index("left.edf") < index.index("calm.edf")
    assert "The stretch that shows it" in page


@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("method", [name for name in methods.METHODS if name != "ica"])
def test_real_sleep_is_spared_or_flagged(method):
    for x, rate, label in conditions.sleepers():
        for names in ([label], None):
            parts = gpuclean.separate(x, rate, ch_names=names, method=method)
            assert parts.findings or rms(parts.artifact) < 0.1 * x.std()


def findings_if_nothing_is_removed(x, names):
    group = Group(Stream.unbroken(len(x), RATE, x.shape[1]), interpret_all(names), [*range(len(x))])
    return check_arrays([group], x, np.zeros_like(x))


def test_gaze_that_never_rests_is_reported_and_one_sided_slowing_is_not(made):
    rng = np.random.default_rng(0)
    gaze = np.repeat(rng.uniform(-60, 60, 150), 52)[: made.clean.shape[1]]
    at_right = {"Fp2": 0.35, "F8": 1, "F4": 0.35, "T8": 0.45, "C4": 0.15, "P8": 0.15}
    right = np.array([at_right.get(name, 0) for name in made.ch_names])
    mirrored = {"Fp1": "Fp2", "F7": "F8", "F3": "F4", "T7": "T8", "C3": "C4", "P7": "P8"}
    left = np.array([at_right.get(mirrored.get(name), 0) for name in made.ch_names])
    assert np.count_nonzero(right) == np.count_nonzero(left) == 6
    (finding,) = findings_if_nothing_is_removed(
        made.clean + np.outer(right - left, gaze), made.ch_names
    )
    assert finding.code == "eyes-left"
    assert {"F7", "F8"} <= set(finding.channels)
    delta = 60 * np.sin(2 * np.pi * np.cumsum(rng.uniform(0, 4, len(gaze))) / RATE)
    slowing = findings_if_nothing_is_removed(made.clean + np.outer(left, delta), made.ch_names)
    assert "eyes-left" not in [finding.code for finding in slowing]


@pytest.mark.parametrize("method", [WEAK, "dwt", "cycle-spin"], ids=str)
def test_no_message_advises_more_strength_or_asks_for_names_that_were_given(made, method):
    parts = gpuclean.separate(made.data, RATE, ch_names=made.ch_names, method=method)
    assert parts.findings
    for finding in parts.findings:
        assert "strength=2" not in finding.message
        assert "names" not in finding.message


def test_rest_with_the_eyes_closed_has_no_blinks_left(data_folder):
    raw = mne.io.read_raw_edf(data_folder / "training/eegmmidb/S079R02.edf", verbose="error")
    parts = gpuclean.separate(raw)
    assert not any("blink is left" in finding.message for finding in parts.findings)
    # Its Fp1 is nearly dead, and must not be given the eye movements that a sound one would have.
    assert parts.cleaned.get_data("Fp1.").std() < 1.2 * raw.get_data("Fp1.").std()
