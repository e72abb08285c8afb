"""What a wireless link does to a stream: lost samples, bursts, and columns that are no EEG."""

import numpy as np
import pytest
from scipy import signal

from gpuclean import Live
from gpuclean.live.relay import Relay
from tests.helpers import gain_db, hum, rms
from tests.live.test_live import NAMES, recording, streamed

RATE = 256
LATE = np.arange(60 * RATE) >= 25 * RATE


@pytest.fixture(scope="module")
def made():
    return recording(60)


def cleaned(x, names=NAMES, size=10**9, **options):
    return streamed(Live(RATE, ch_names=names, **options), x, size)


def lost(packet, share=0.02):
    return np.repeat(np.random.default_rng(0).random(len(LATE) // packet) < share, packet)


def relayed(x, stamps, **options):
    sent = []
    relay = Relay(Live(RATE, ch_names=NAMES, **options), lambda *part: sent.append(part), lambda: 0)
    for at in range(0, len(stamps), 500):
        relay.take(x[:, at : at + 500], stamps[at : at + 500])
    relay.flush()
    samples, times = (np.hstack(each) for each in zip(*sent, strict=True))
    np.testing.assert_array_equal(times, stamps)
    return samples, relay.status()


@pytest.mark.parametrize("packet", [1, 12])
def test_lost_samples_cost_only_themselves(made, packet):
    is_lost = lost(packet)
    kept = LATE & ~is_lost
    line = hum(made.data.shape, RATE)
    perfect = cleaned(made.data)
    lossy = cleaned(np.where(is_lost, np.nan, made.data))
    falls = [gain_db(made.artifact[:, kept], (x - made.clean)[:, kept]) for x in (perfect, lossy)]
    assert falls[1] > falls[0] - 1.5
    with_hum = cleaned(np.where(is_lost, np.nan, made.data + line), mains="auto")
    assert rms((with_hum - lossy)[:, kept]) < 0.1 * rms(line)
    assert (np.isnan(with_hum) == is_lost).all()


@pytest.mark.parametrize(("packet", "share"), [(1, 0.002), (12, 0.02)])
def test_hum_whose_phase_jumps_is_notched_and_told_of(made, packet, share):
    arrived = ~lost(packet, share)
    line = hum(made.data.shape, RATE)
    live = Live(RATE, ch_names=NAMES, mains="auto")
    left = streamed(live, (made.data + line)[:, arrived]) - cleaned(made.data[:, arrived])
    assert rms(left[:, LATE[arrived]]) < 0.3 * rms(line)
    assert "hum-left" in [finding.code for finding in live.findings]


def test_hum_that_jumps_five_times_a_second_goes_better_than_by_a_plain_notch(made):
    arrived = ~lost(1)
    line = hum(made.data.shape, RATE)[:, arrived]
    x = made.data[:, arrived]
    left = cleaned(x + line, mains="auto") - cleaned(x)
    notch = signal.butter(2, (48, 52), "bandstop", fs=RATE, output="sos")
    left_by_notch = signal.sosfilt(notch, x + line) - x
    assert rms(left[:, LATE[arrived]]) < 0.75 * rms(left_by_notch[:, LATE[arrived]])


def test_steady_hum_gets_no_notch(made):
    live = Live(RATE, ch_names=NAMES, mains="auto")
    streamed(live, made.data + hum(made.data.shape, RATE))
    assert "hum-left" not in [finding.code for finding in live.findings]


@pytest.mark.parametrize("packet", [1, 12])
def test_a_gap_in_the_stamps_is_as_good_as_nan(made, packet):
    is_lost = lost(packet)
    is_lost[: 2 * RATE] = is_lost[-packet:] = False
    x = made.data + hum(made.data.shape, RATE)
    stamps = (
        np.arange(len(LATE)) + np.random.default_rng(1).uniform(-0.05, 0.05, len(LATE))
    ) / RATE
    found, status = relayed(x[:, ~is_lost], stamps[~is_lost], mains=50)
    expected = cleaned(np.where(is_lost, np.nan, x), mains=50)[:, ~is_lost]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert status.lost == is_lost.sum()


def test_stamps_that_only_jitter_lose_nothing(made):
    jitter = np.repeat(np.random.default_rng(0).uniform(0, 0.02, len(LATE) // 12), 12)
    assert relayed(made.data, np.arange(len(LATE)) / RATE + jitter)[1].lost == 0


def test_a_dropped_backlog_is_told_of(made, caplog):
    relayed(made.data[:, :2000], np.arange(2000) / RATE + 45 * (np.arange(2000) >= 1000))
    assert "45.0 s of samples are missing" in caplog.text


@pytest.mark.parametrize("smoothing", [1, 41])
def test_a_burst_is_forgotten_within_seconds(made, smoothing):
    noise = np.random.default_rng(0).normal(size=(len(NAMES), 2 * RATE))
    burst = np.array([np.convolve(row, np.hanning(smoothing), "same") for row in noise])
    spoilt = made.data.copy()
    spoilt[:, 35 * RATE : 37 * RATE] += 1000 * burst / burst.std() * np.hanning(2 * RATE)
    after = np.s_[:, 40 * RATE : 50 * RATE]
    plain = cleaned(spoilt)
    assert gain_db(made.artifact[after], (plain - made.clean)[after]) > 10
    line = hum(made.data.shape, RATE)
    assert rms((cleaned(spoilt + line, mains=50) - plain)[after]) < 0.1 * rms(line)


@pytest.mark.parametrize("label", ["Interpolated", "9", "Quality 2"])
@pytest.mark.parametrize("size", [12, 10**9])
def test_flags_and_counters_pass_whatever_they_are_called(made, label, size):
    x = made.data[:, : 10 * RATE]
    ticks = np.arange(x.shape[1])
    given = np.vstack([x, ticks % 700 > 680, ticks % 128])
    found = cleaned(given, [*NAMES, label, "10"], size, highpass=1, reference="average")
    np.testing.assert_array_equal(found[-2:], given[-2:])
    np.testing.assert_allclose(found[:-2].mean(axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("reference", ["average", ["Cz", "Pz"]])
def test_the_reference_is_taken_from_the_same_samples(made, reference):
    x = made.data[:, : 10 * RATE]
    plain = cleaned(x)
    rows = slice(None) if reference == "average" else [NAMES.index(name) for name in reference]
    found = cleaned(x, size=12, reference=reference)
    np.testing.assert_allclose(found, plain - plain[rows].mean(axis=0), atol=1e-3)
