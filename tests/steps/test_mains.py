import re

import numpy as np
import pytest
import scipy.signal

import gpuclean
from gpuclean import simulate
from tests.helpers import as_raw, assert_close, gain_db, hum, rms

NAMES = ["Fp1", "Fp2", "Cz", "O1"]


def background(sfreq, seconds=60, channels=4, seed=0):
    noise = np.random.default_rng(seed).standard_normal((channels, int(seconds * sfreq)))
    return 3 * noise + scipy.signal.lfilter([1], [1, -0.97], noise)


def without_hum(x, sfreq, mains="auto", **options):
    return gpuclean.clean(x, sfreq, method=None, mains=mains, **options)


@pytest.mark.parametrize(
    ("sfreq", "hertz", "harmonics"),
    [(256, 50, (30, 5)), (250.5, 60, (30, 5)), (1000, 50, (30, 0, 9, 0, 9, 9, 9)),
     (1000, 60, (30, 0, 0, 0, 9)), (128, 50, (30, 9)), (160, 60, (30, 9)), (128, 60, (30,)),
     (200, 50, (30, 5)), (100, 50, (30,))],
)  # fmt: skip
def test_wandering_hum_goes_with_its_harmonics_and_aliases(sfreq, hertz, harmonics):
    x = background(sfreq)
    line = hum(x.shape, sfreq, hertz, harmonics)
    assert gain_db(line, without_hum(x + line, sfreq, ch_names=NAMES) - x) > 33


def test_a_stated_frequency_may_be_any():
    x = background(256)
    line = hum(x.shape, 256, 16.7)
    assert gain_db(line, without_hum(x + line, 256, 16.7) - x) > 28


def test_nothing_changes_without_hum():
    x = background(256, 300) + 20 * np.sin(2 * np.pi * 40 * np.arange(256 * 300) / 256)
    for options in ({"ch_names": NAMES}, {"mains": 50}):
        np.testing.assert_array_equal(without_hum(x, 256, **options), x)


def test_a_rhythm_at_an_alias_is_kept_without_its_mains():
    x = background(160) + 5 * np.sin(2 * np.pi * 40 * np.arange(160 * 60) / 160)
    np.testing.assert_array_equal(without_hum(x, 160, ch_names=NAMES), x)


def test_it_leaves_no_notch():
    x = background(256, 200)
    cleaned = without_hum(x + hum(x.shape, 256), 256, ch_names=NAMES)
    freqs, (before, after) = scipy.signal.welch(np.array([x, cleaned]), 256, nperseg=512)
    change = 10 * np.log10(after.mean(axis=0) / before.mean(axis=0))
    assert abs(change).max() < 3
    assert abs(change[(abs(freqs - 50) > 1) & (abs(freqs - 100) > 1)]).max() < 0.1


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0.06), (1e-13, 0), (1e6, 0)])
def test_any_unit_and_offset_in_single_precision(scale, offset):
    x = background(256)
    line = hum(x.shape, 256)
    found = without_hum((scale * (x + line) + offset).astype(np.float32), 256, ch_names=NAMES)
    assert gain_db(line, (found.astype(float) - offset) / scale - x) > 35


def test_gaps_dropouts_and_pops_cost_nothing_beside_them():
    x = background(256)
    line = hum(x.shape, 256)
    x[0, 3000:4000], x[1, 5000], x[2, 6000:] = np.nan, 1e5, x[2, 6000:] + 5000
    x[3, 8000:10000], line[3, 8000:10000] = 0, 0
    found = without_hum(x + line, 256, ch_names=NAMES)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(x))
    np.testing.assert_array_equal(found[3, 8100:9900], 0)
    assert np.nanquantile(abs(found - x), 0.98) < 1.5


def test_hum_that_starts_and_stops():
    x = background(256, 200)
    line = hum(x.shape, 256) * (abs(np.arange(x.shape[1]) / 256 - 100) < 20)
    error = without_hum(x + line, 256, ch_names=NAMES) - x
    assert gain_db(line, error) > 20
    assert rms(error[:, : 256 * 50]) == 0


@pytest.mark.parametrize(("seconds", "harmonics", "least"), [(1, (30,), 22), (4, (30, 5), 27)])
def test_epochs(seconds, harmonics, least):
    x = background(256, 20 * seconds).reshape(4, 20, -1).swapaxes(0, 1)
    line = hum(x.shape, 256, harmonics=harmonics)
    assert gain_db(line, without_hum(x + line, 256, ch_names=NAMES) - x) > least
    np.testing.assert_array_equal(without_hum(x, 256, ch_names=NAMES), x)


def test_a_long_recording_has_no_seams():
    x = background(128, 1500, 1)
    error = without_hum(x + hum(x.shape, 128, harmonics=(30,)), 128) - x
    assert abs(error[:, 256:-256]).max() < 3


def test_tensors_are_batched_and_differentiable():
    torch = pytest.importorskip("torch")
    x = background(128, 8).reshape(2, 2, -1)
    x = torch.tensor(x + hum(x.shape, 128), requires_grad=True)

    def steps(values):
        return without_hum(values, 128, ch_names=NAMES[:2], highpass=1, lowpass=55)

    assert torch.autograd.gradcheck(steps, x, fast_mode=True)
    assert_close(steps(x)[1].detach().numpy(), steps(x[1].detach().numpy()), 1e-9)
    assert_close(torch.func.vmap(steps)(x).detach().numpy(), steps(x).detach().numpy(), 1e-9)
    flat = torch.zeros(2, 1000, requires_grad=True)
    assert torch.isfinite(torch.autograd.grad(steps(flat).sum(), flat)[0]).all()
    assert steps(x.detach().to("meta")).shape == x.shape  # So it never reads a value.


def codes(parts):
    return [finding.code for finding in parts.findings]


def test_hum_that_is_left_is_a_finding_and_no_header_denies_it():
    made = simulate.recording(60, 256.0)
    raw = as_raw(made.data + hum(made.data.shape, 256.0, 60), 256.0, made.ch_names)
    parts = gpuclean.separate(raw, method=None, mains=50)
    assert codes(parts) == ["hum-left"]
    assert "60 Hz" in parts.findings[0].message
    assert parts.cleaned.info["line_freq"] is None
    assert codes(gpuclean.separate(raw, method=None, mains=60)) == []
    assert codes(gpuclean.separate(raw, method=None, mains=50, lowpass=40)) == []


def test_hum_whose_phase_jumps_is_a_finding():
    made = simulate.recording(60, 256.0)
    arrived = np.random.default_rng(0).random(60 * 256) > 0.02
    x = (made.data + hum(made.data.shape, 256.0, 50, (100,)))[:, arrived]
    parts = gpuclean.separate(x, 256.0, ch_names=made.ch_names, method=None, mains="auto")
    assert "hum-left" in codes(parts)


@pytest.mark.parametrize("hertz", [50, 60])
@pytest.mark.parametrize("stated", [245.0, 250.0, 265.0])
def test_auto_copes_with_a_wrong_rate_and_says_so(hertz, stated):
    made = simulate.recording(60, 256.0)
    line = hum(made.data.shape, 256.0, hertz)
    parts = gpuclean.separate(made.data + line, stated, method=None, mains="auto")
    assert rms(parts.cleaned - made.data) < 0.03 * rms(line)
    assert codes(parts) == ["wrong-rate"]
    assert re.search(r"probably 25[56]", parts.findings[0].message)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("size", [1e9, 1e20, 3e38])
@pytest.mark.parametrize("method", [None, "adaptive"])
def test_one_wild_sample_costs_only_itself(backend, size, method):
    made = simulate.recording(60, 256.0)
    x = (made.data + hum(made.data.shape, 256.0)).astype(np.float32)
    options = {"ch_names": made.ch_names, "mains": 50, "highpass": 1, "lowpass": 70}
    expected = gpuclean.clean(x, 256.0, method=method, backend=backend, **options)
    x[0, 7000] = size
    found = gpuclean.clean(x, 256.0, method=method, backend=backend, **options)
    assert found[0, 7000] == x[0, 7000]
    assert abs(np.delete(found - expected, np.s_[6950:7050], axis=1)).max() < 3
