"""Every event reaches the corpus once, and every window that is lost is counted."""

import tempfile
from collections import Counter
from pathlib import Path

import edfio
import mne
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuclean.batch import pack_files
from tests.corpus.test_packing import events_of
from tests.helpers import RUN, as_raw, write_bids, write_edf

pytest.importorskip("torch")
from gpuclean.nn import Windows

NAMES = ["Fp1", "Cz", "O1"]
SECONDS = 24
pytestmark = pytest.mark.filterwarnings("ignore:the label")


def noise(sfreq, seconds=SECONDS):
    return np.random.default_rng(0).normal(0, 10, (3, seconds * sfreq))


def pulses(sfreq, events):
    codes = np.zeros(SECONDS * sfreq)
    for sample, code in events:
        codes[sample : sample + 3] = int(code)
    return codes


def as_annotations(sfreq, events, marks):
    return [(sample / sfreq, 0.0, code) for sample, code in events] + marks


def edf(folder, sfreq, events, marks, name="a.edf"):
    annotations = [edfio.EdfAnnotation(*each) for each in as_annotations(sfreq, events, marks)]
    return write_edf(folder / name, noise(sfreq), sfreq, NAMES, annotations=annotations)


def fif(folder, sfreq, events, marks, on_channel=False, annotated=True):
    info = mne.create_info([*NAMES, "STI 014"], sfreq, ["eeg"] * 3 + ["stim"])
    data = np.vstack([noise(sfreq) * 1e-6, pulses(sfreq, events * on_channel)])
    raw = mne.io.RawArray(data, info, first_samp=777, verbose="error")
    for each in as_annotations(sfreq, events * annotated, marks):
        raw.annotations.append(raw.first_time + each[0], *each[1:])
    raw.save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


def trigger_channel(*arguments):
    return fif(*arguments, on_channel=True, annotated=False)


def channel_and_annotations(*arguments):
    return fif(*arguments, on_channel=True)


def biosemi(folder, sfreq, events, marks):
    limits = (-(2**23), 2**23 - 1)
    signals = [
        edfio.BdfSignal(row, sfreq, label=name, physical_dimension="uV")
        for row, name in zip(noise(sfreq), NAMES, strict=True)
    ]
    status = pulses(sfreq, events) + 2**20  # The amplifier's own bit.
    signals.append(edfio.BdfSignal(status, sfreq, label="Status", physical_range=limits))
    annotations = [edfio.EdfAnnotation(*mark) for mark in marks]
    edfio.Bdf(signals, annotations=annotations).write(folder / "a.bdf")
    return folder / "a.bdf"


def bids(folder, sfreq, events, marks):
    """The file has each event too, under a label that the table corrects."""
    rows = "".join("{:.4f}\t{}\t{}\n".format(*e) for e in as_annotations(sfreq, events, marks))
    table = {"RUN_events.tsv": "onset\tduration\ttrial_type\n" + rows}
    root = write_bids(folder / "set", noise(sfreq), sfreq, NAMES, table)
    edf(root, sfreq, [(sample, "wrong") for sample, _ in events], marks, f"{RUN}_eeg.edf")
    return root


def eeglab(folder, sfreq, events, marks):
    listed = [
        (text, onset * sfreq + 1, duration * sfreq)
        for onset, duration, text in sorted(as_annotations(sfreq, events, marks))
    ]
    fields = {"nbchan": 3.0, "trials": 1.0, "pnts": SECONDS * sfreq * 1.0, "srate": sfreq * 1.0}
    fields["data"] = noise(sfreq).astype("f4")
    fields["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", "O")])
    fields["event"] = np.array(listed, [("type", "O"), ("latency", "O"), ("duration", "O")])
    scipy.io.savemat(folder / "a.set", fields | {"xmin": 0.0})
    return folder / "a.set"


WRITERS = [edf, fif, trigger_channel, channel_and_annotations, biosemi, bids, eeglab]


@st.composite
def recordings(draw):
    sfreq = draw(st.sampled_from([100, 128, 250]))
    slots = draw(st.sets(st.integers(0, 4 * SECONDS - 1), min_size=2, max_size=12))
    events = [
        (slot * sfreq // 4 + draw(st.integers(1, 9)), "12"[number % 2])
        for number, slot in enumerate(sorted(slots))
    ]
    kinds = st.sampled_from([(1.0, "BAD_jolt"), (0.0, "boundary")])
    marks = draw(st.dictionaries(st.sampled_from([3.0, 8.0, 13.0, 20.0]), kinds))
    return draw(st.sampled_from(WRITERS)), sfreq, events, [(t, *k) for t, k in marks.items()]


def clear(starts, marks, margin):
    """Return the starts of the 1 s windows that touch no mark, no break and no end."""
    spans = [(onset - margin * length, onset + (1 + margin) * length) for onset, length, _ in marks]
    spans.append((SECONDS, np.inf))
    return {t for t in starts if not any(t < stop and t + 1 > start for start, stop in spans)}


@settings(max_examples=25)
@given(st.lists(recordings(), min_size=1, max_size=3), st.sampled_from([64, 100, 200]))
def test_each_event_is_stored_once_and_is_a_window_or_counted(described, rate):
    with tempfile.TemporaryDirectory() as name:
        corpus = Path(name, "corpus")
        sources = []
        for number, (write, *arguments) in enumerate(described):
            (folder := Path(name, f"in{number}")).mkdir()
            write(folder, *arguments)
            sources.append(folder)
        results = pack_files(sources, corpus, resample=rate, method=None)
        trials = Windows(corpus, 1, events={"1": 1, "2": 2})
        given_codes = Counter(code for _, _, events, _ in described for _, code in events)
        for (_, sfreq, events, marks), result in zip(described, results, strict=True):
            stored = [e for e in events_of(result.output) if not e[2].startswith(("BAD", "bound"))]
            assert [label for *_, label in stored] == [code for _, code in events]
            samples = np.array([sample for sample, *_ in stored])
            np.testing.assert_allclose(samples, [s * rate / sfreq for s, _ in events], atol=0.52)
            is_own = trials.table.recording == result.output.relative_to(corpus).as_posix()
            onsets = trials.table.onset[is_own].tolist()
            # Resampling spreads a marked stretch, so windows keep a margin from it.
            margin = 0 if rate == sfreq else 36 / min(rate, sfreq)
            assert clear(samples / rate, marks, margin) <= set(onsets)
            assert sorted(clear(samples / rate, marks, 0) & set(onsets)) == onsets
        assert trials.dropped + Counter(map(str, trials.table.label.tolist())) == given_codes


def test_words_in_a_marker_column_are_events(tmp_path):
    words = {300: "left", 900: "right"}
    rows = [
        f"{a:.2f},{b:.2f},{c:.2f},{words.get(n, '')}" for n, (a, b, c) in enumerate(noise(100).T)
    ]
    (tmp_path / "a.csv").write_text("\n".join(["Fp1,Cz,O1,Marker", *rows]))
    (result,) = pack_files(tmp_path / "a.csv", tmp_path / "c", sfreq=100, unit="uV", method=None)
    assert {sample: label for sample, _, label in events_of(result.output)} == words


def test_a_hypnogram_beside_the_recording_gives_a_window_for_each_epoch(tmp_path):
    write_edf(tmp_path / "in/SC4001E0-PSG.edf", noise(100, 150), 100, NAMES)
    stages = [edfio.EdfAnnotation(0, 60, "W"), edfio.EdfAnnotation(60, 90, "N2")]
    edfio.Edf([], annotations=stages).write(tmp_path / "in/SC4001EC-Hypnogram.edf")
    pack_files(tmp_path / "in", tmp_path / "c", method=None)
    epochs = Windows(tmp_path / "c", 30, events={"W": 0, "N2": 2}, stride=30)
    assert epochs.table[["onset", "label"]].tolist() == [
        (0, 0),
        (30, 0),
        (60, 2),
        (90, 2),
        (120, 2),
    ]


def test_a_loud_label_is_warned_of_and_can_be_kept(tmp_path):
    eeg = noise(100, 120)
    eeg[:, 6000:8000] += 300 * np.sin(2 * np.pi * 3 * np.arange(2000) / 100)
    labels = [edfio.EdfAnnotation(0, 50, "rest"), edfio.EdfAnnotation(60, 20, "seizure")]
    write_edf(tmp_path / "a.edf", eeg, 100, NAMES, annotations=labels)
    pack_files(tmp_path / "a.edf", tmp_path / "c", method=None)
    options = {"events": {"rest": 0, "seizure": 1}, "stride": 2}
    with pytest.warns(UserWarning, match="seizure.*lost 10 of its 10"):
        assert Windows(tmp_path / "c", 2, **options).dropped == {"seizure": 10}
    kept = Windows(tmp_path / "c", 2, keep_bad=True, **options)
    assert kept.table[["label", "bad"]].tolist() == [(0, False)] * 25 + [(1, True)] * 10
    assert not kept.dropped


@pytest.mark.parametrize("label", ["=SUM(A1)", "'=x", "-1", 'a,"b";c', "Größe"])
def test_any_label_comes_back_as_it_was_given(tmp_path, label):
    pack_files(edf(tmp_path, 100, [(200, label)], []), tmp_path / "c", method=None)
    assert Windows(tmp_path / "c", 1, events={label: 0}).table.onset.tolist() == [2]
    assert ",=" not in (tmp_path / "c/a.edf.npy.events.csv").read_text()


def test_an_epoch_is_its_own_window(tmp_path):
    events = np.array([[300, 0, 1], [900, 0, 2], [1500, 0, 1]])
    raw = as_raw(noise(100), 100, NAMES)
    epochs = mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.2, 0.79, None, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    pack_files(tmp_path / "a-epo.fif", tmp_path / "c", method=None)
    trials = Windows(tmp_path / "c", 1, events={"a": 0, "b": 1})
    assert [label for _, label in trials] == [0, 1, 0]
    np.testing.assert_allclose([x.numpy() for x, _ in trials], epochs.get_data() * 1e6, atol=1e-4)
