import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuclean
from gpuclean import Live, simulate
from tests.helpers import assert_close, gain_db, hum, python, rms

NAMES = ["Fp1", "Fp2", "F7", "F8", "Fz", "Cz", "Pz", "O1"]
RATES = st.sampled_from([64.0, 100.0, 128.0, 250.0, 256.0, 499.7])
DELAYS = st.sampled_from([0.05, 0.1, 0.17, 1.0])
STEPS = st.sampled_from([{}, {"mains": "auto", "highpass": 0.5}])


def recording(seconds, sfreq=256.0, **options):
    return simulate.recording(
        seconds, sfreq, **{"ch_names": NAMES, "blinks_per_minute": 20} | options
    )


def streamed(live, x, size=10**9):
    parts = [live.push(x[:, at : at + size]) for at in range(0, x.shape[1], size)]
    return np.hstack([*parts, live.flush()])


def spoilt(sfreq, seed):
    """12 s with hum, offsets, a gap, a dropout and a pop."""
    x, rng = recording(12, sfreq, seed=seed).data, np.random.default_rng(seed)
    x = x + hum(x.shape, sfreq) + rng.normal(0, 2e4, (8, 1))
    for change in (np.nan, 0, 1):
        row, at = rng.integers(8), rng.integers(x.shape[1])
        x[row, at : at + 40] = x[row, at : at + 40] * change + 300
    return x


@settings(max_examples=12)
@given(RATES, DELAYS, STEPS, st.integers(0, 99))
def test_each_sample_comes_out_when_it_is_due_however_the_input_is_cut(sfreq, delay, steps, seed):
    x, live = spoilt(sfreq, seed), Live(sfreq, ch_names=NAMES, delay=delay, **steps)
    cuts = np.random.default_rng(seed).choice([0, 1, 2, 7, 30, 200], x.shape[1]).cumsum()
    parts, pushed = [], 0
    for chunk in np.split(x, cuts[cuts < x.shape[1]], axis=1):
        parts.append(live.push(chunk))
        pushed += chunk.shape[1]
        assert sum(part.shape[1] for part in parts) == max(0, pushed - int(delay * sfreq))
    found = np.hstack([*parts, live.flush()])
    live.reset()
    np.testing.assert_allclose(found, streamed(live, x), atol=1e-3)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(x))


@settings(max_examples=12)
@given(RATES, DELAYS, STEPS, st.floats(4, 11))
def test_a_sample_depends_on_nothing_after_its_delay(sfreq, delay, steps, time):
    x, other, at = spoilt(sfreq, 1), spoilt(sfreq, 1), int(time * sfreq)
    other[:, at:] = 3 * other[::-1, at:]
    first, second = (
        streamed(Live(sfreq, ch_names=NAMES, delay=delay, **steps), each) for each in (x, other)
    )
    np.testing.assert_array_equal(*(each[:, : at - int(delay * sfreq)] for each in (first, second)))


@pytest.mark.parametrize(
    ("sfreq", "delay", "least"), [(256, 0.05, 10), (256, 0.1, 14), (64, 0.1, 14), (1000, 0.5, 15)]
)
def test_it_passes_the_start_and_then_removes_the_eyes(sfreq, delay, least):
    made, live = recording(50, sfreq), Live(sfreq, ch_names=NAMES, delay=delay)
    found = streamed(live, made.data)
    np.testing.assert_array_equal(found[:, : 2 * sfreq], made.data[:, : 2 * sfreq])
    late = np.s_[:, 20 * sfreq :]
    assert gain_db(made.artifact[late], (found - made.clean)[late]) > least
    assert live.findings == ()
    assert (
        np.mean(abs(live.events.onset[:, None] - made.blinks[made.blinks > 20]).min(axis=0) < 0.7)
        > 0.8
    )


def test_eeg_without_eyes_is_left_alone():
    made = recording(60)
    assert rms(streamed(Live(256, ch_names=NAMES), made.clean) - made.clean) < 0.02 * rms(
        made.clean
    )


def test_rows_with_no_names_and_other_channels():
    made = recording(40)
    found = streamed(Live(256), made.data[:1].astype(np.float32))
    assert found.dtype == np.float32
    assert gain_db(made.artifact[0, 5000:], (found - made.clean)[0, 5000:]) > 9
    x = np.vstack([made.data, made.data[0]])
    np.testing.assert_array_equal(
        streamed(Live(256, ch_names=[*NAMES, "ECG"], highpass=1), x)[-1], x[-1]
    )


@pytest.mark.parametrize("fault", ["gap", "dropout", "rail", "pop", "offsets", "inf"])
def test_a_fault_does_no_lasting_harm_and_is_not_copied(fault):
    made, during = recording(70), slice(30 * 256, 33 * 256)
    x = made.data + 6e4 * np.linspace(-1, 1, 8)[:, None]
    truth = x - made.artifact
    if fault in ("gap", "dropout", "inf"):
        x[:, during] = {"gap": np.nan, "dropout": 0, "inf": np.inf}[fault]
    elif fault == "rail":
        x[0, during.start :] = 1.9e5 + np.random.default_rng(0).normal(
            0, 2e3, x.shape[1] - during.start
        )
    elif fault == "pop":
        x[0, during.start :] += 900 * np.exp(-np.arange(x.shape[1] - during.start) / 60)
    found = streamed(Live(256, ch_names=NAMES), x)
    assert (
        np.nanmax(abs(np.where(np.isfinite(x), found - np.nan_to_num(x), 0)[1:, during]))
        < 1.2 * abs(made.artifact).max()
    )
    late = np.s_[1:, 36 * 256 :]
    assert gain_db(made.artifact[late], (found - truth)[late]) > 9


def test_it_follows_maps_that_change():
    made = recording(180, 128.0)
    clean, eyes = made.clean.copy(), made.artifact.copy()
    for part in (clean, eyes):
        part[:, 60 * 128 :] -= part[0, 60 * 128 :] * 0.8
    found, late = streamed(Live(128, ch_names=NAMES), clean + eyes), np.s_[:, 135 * 128 :]
    assert gain_db(eyes[late], (found - clean)[late]) > 12


def test_a_cleaner_gives_it_a_start():
    made = recording(80, blinks_per_minute=8)
    live = Live.from_cleaner(gpuclean.Cleaner(256, ch_names=NAMES).fit(made.data))
    start = round((made.blinks[3] - 4) * 256)
    part = np.s_[:, start : start + 5 * 256]
    assert (
        gain_db(
            made.artifact[part][:, 800:],
            (streamed(live, made.data[part]) - made.clean[part])[:, 800:],
        )
        > 9
    )
    with pytest.raises(ValueError, match="only the adaptive"):
        Live.from_cleaner(gpuclean.Cleaner(256, method="dwt").fit(made.data))


@pytest.mark.parametrize(("sfreq", "hertz"), [(256, 50), (250, 60), (128, 50)])
def test_hum_and_drift_go_within_the_delay(sfreq, hertz):
    x = recording(40, sfreq).clean
    line, late = hum(x.shape, sfreq, hertz), np.s_[:, 15 * sfreq :]
    plain, quiet = (
        streamed(Live(sfreq, ch_names=NAMES, mains="auto"), each) for each in (x, x + line)
    )
    assert gain_db(line[late], (quiet - plain)[late]) > 20
    assert_close(plain, streamed(Live(sfreq, ch_names=NAMES), x), 1e-9)
    drifting = x + 5e4 + 30 * np.arange(x.shape[1]) / sfreq
    assert (
        abs(streamed(Live(sfreq, ch_names=NAMES, highpass=0.5), drifting)[late].mean(axis=1)).max()
        < 1
    )


def test_findings_tell_of_the_last_minute():
    x, live = recording(150, 64.0).data, Live(64, ch_names=NAMES)
    x[6, : 70 * 64] *= 20
    live.push(x[:, : 70 * 64])
    assert ("noisy-channel", ("Pz",)) in [(f.code, f.channels) for f in live.findings]
    live.push(x[:, 70 * 64 :])
    assert live.findings == ()


def test_memory_is_flat():
    x, live = recording(120, 64.0).data, Live(64, ch_names=NAMES, mains="auto", highpass=1)
    live.push(x)
    tracemalloc.start()
    sizes = [(live.push(x), tracemalloc.get_traced_memory()[0])[1] for _ in range(6)]
    tracemalloc.stop()
    assert sizes[-1] < sizes[1] + 100_000


def test_it_goes_on_after_a_flush_and_takes_tensors():
    torch = pytest.importorskip("torch")
    x, live = torch.tensor(recording(8).data, dtype=torch.float32), Live(256, ch_names=NAMES)
    for _ in range(2):
        parts = live.push(x), live.flush(), live.flush()
        assert [(part.dtype, part.shape[1]) for part in parts] == [
            (torch.float32, n) for n in (2023, 25, 0)
        ]
    assert Live(256).flush().size == 0


def test_no_compiler_is_ever_loaded():
    code = "import sys, gpuclean; live = gpuclean.Live(256, ch_names=list('abcd'), mains=50)\n"
    code += "live.push(gpuclean.simulate.recording(20).data[:4]); live.findings\n"
    assert python(code + "print('numba' in sys.modules)").split() == ["False"]


def test_bad_input_is_refused_and_costs_nothing():
    for options, cause in (
        ({"delay": 0.01}, "delay"),
        ({"delay": 2}, "delay"),
        ({"mains": 200}, "Nyquist"),
    ):
        with pytest.raises(ValueError, match=cause):
            Live(256, **options)
    live = Live(256, ch_names=NAMES)
    with pytest.raises(ValueError, match=r"\(8, samples\).*\(samples, channels\)"):
        live.push(np.zeros((30, 8)))
    assert live.push(np.zeros((8, 30), int)).shape == (8, 5)
