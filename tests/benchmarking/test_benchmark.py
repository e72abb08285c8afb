import csv
import dataclasses
import json
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats

import gpuclean
from gpuclean import metrics, simulate
from gpuclean.batch import clean_files, pack_files
from gpuclean.benchmarking import intervals
from gpuclean.methods.base import Estimate, Method
from gpuclean.transforms.framing import Framing
from tests.helpers import ROOT, assert_close, read_edf, rms, run, write_edf

SMALL = {"cases": [1, 2], "seconds": 20}


def unchanged(x, sfreq, names):
    return x.copy()


def halved(x, sfreq, names):
    return x / 2


def column(result, method, figure):
    return np.array([row[figure] for row in result.rows if row["method"] == method])


@pytest.fixture
def epochs(tmp_path):
    made = simulate.recording(24, 256.0, ch_names=["Fp1"], blinks_per_minute=60)
    np.save(tmp_path / "EEG_all_epochs.npy", made.clean.reshape(12, 512))
    np.save(tmp_path / "EOG_all_epochs.npy", made.artifact.reshape(12, 512)[:9])
    return tmp_path


def test_doing_nothing_has_the_published_score(epochs):
    methods = {"nothing": unchanged, "ica": "ica"}
    result = gpuclean.benchmark(methods, "eegdenoisenet", data=epochs)
    assert column(result, "nothing", "rrmse").mean() == pytest.approx(2.193, abs=5e-4)
    assert not column(result, "nothing", "harm").any()
    assert column(result, "ica", "status").tolist() == ["cannot run"] * 90
    assert {each["groups"] for each in result.summary()} == {9}
    assert "ica cannot run on 90 cases" in result.table()


def test_the_figures_are_their_literal_formulas(tmp_path):
    made = {n: simulate.recording(10, 200.0, seed=n) for n in (2, 28)}
    scipy.io.savemat(tmp_path / "Pure_Data.mat", {f"sim{n}_resampled": made[n].clean for n in made})
    scipy.io.savemat(
        tmp_path / "Contaminated_Data.mat", {f"sim{n}_con": made[n].data for n in made}
    )
    result = gpuclean.benchmark({"half": halved, "ours": "adaptive"}, "klados", data=tmp_path)
    truth = made[28].clean
    cleaned = made[28].data / 2
    spectra = [scipy.signal.welch(x, 200, nperseg=400)[1] for x in (truth, cleaned)]
    centred = [(x - x.mean(axis=1, keepdims=True)).ravel() for x in (truth, cleaned)]
    expected = {
        "case": "record 28",
        "rrmse": rms(cleaned - truth) / rms(truth),
        "rrmse_spectral": rms(spectra[1] - spectra[0]) / rms(spectra[0]),
        "correlation": scipy.stats.pearsonr(*centred).statistic,
        "snr_improvement": 20 * np.log10(rms(made[28].artifact) / rms(cleaned - truth)),
        "harm": 0.5,
    }
    assert {key: result.rows[0][key] for key in expected} == pytest.approx(expected)
    assert len(result.rows) == 2
    assert "records 1 to 27, so those are left out" in result.table("latex")
    both = gpuclean.benchmark(["adaptive"], "klados", data=tmp_path, cases=[2, 28])
    assert "1 of those are scored here" in both.table()


def test_a_module_scores_as_the_same_function_does_and_keeps_its_mode(epochs):
    torch = pytest.importorskip("torch")
    module = torch.nn.Sequential(torch.nn.Conv1d(1, 1, 1, bias=False), torch.nn.Dropout(0.5))
    torch.nn.init.constant_(module[0].weight, 0.5)
    result = gpuclean.benchmark({"a": module, "b": halved}, "eegdenoisenet", data=epochs)
    assert_close(column(result, "a", "rrmse"), column(result, "b", "rrmse"), 1e-6)
    assert module[1].training


def writes(x, sfreq, names):
    x *= 0
    return x


@pytest.mark.parametrize(
    ("denoiser", "cause"),
    [
        (lambda x, *_: 1 / 0, "it raised ZeroDivisionError"),
        (lambda x, *_: exit(3), "it raised SystemExit"),
        (lambda x, *_: x * np.nan, "NaN"),
        (lambda x, *_: x[:, None], "the shape (19, 1, 2560) for (19, 2560)"),
        (lambda x, *_: None, "NoneType"),
        (writes, "wrote to its input"),
    ],
)
def test_a_broken_denoiser_costs_only_its_own_rows(denoiser, cause, tmp_path):
    result = gpuclean.benchmark({"broken": denoiser, "sound": halved}, **SMALL)
    alone = gpuclean.benchmark({"sound": halved}, **SMALL)
    assert column(result, "sound", "rrmse").tolist() == column(alone, "sound", "rrmse").tolist()
    assert cause in result.table()
    assert "broken failed on 2 cases" in result.save(tmp_path).read_text()


def test_intervals_are_scipys_and_pairing_cancels_what_the_cases_share():
    values = np.random.default_rng(0).normal(5, 2, 40)
    expected = scipy.stats.bootstrap([values], np.mean, method="percentile", random_state=0)
    found = intervals.bootstrap(values.tolist(), 0)
    np.testing.assert_allclose(found[1:3], expected.confidence_interval, atol=0.06)
    rows = [{"case": n, "group": n // 2, "x": value} for n, value in enumerate(values)]
    shifted = [row | {"x": row["x"] + 0.1} for row in rows[4:]]
    assert intervals.values_of(shifted, "x", rows) == pytest.approx([0.1] * 18)


@pytest.mark.parametrize("montage", ["named", "bipolar", "numbered"])
def test_recordings_need_no_truth(tmp_path, montage):
    for name, blinks in (("blinking", 20), ("still", 0)):
        made = simulate.recording(50, 100.0, blinks_per_minute=blinks, saccades_per_minute=0)
        eeg = made.data
        names = made.ch_names if montage == "named" else [f"Ch{n}" for n in range(19)]
        if montage == "bipolar":
            eeg = made.data[:-2] - made.data[2:]
            names = list(map("{}-{}".format, made.ch_names, made.ch_names[2:]))
        write_edf(tmp_path / f"{name}.edf", eeg, 100, names)
    (tmp_path / "spoilt.edf").write_bytes(b"0" * 300)
    result = gpuclean.benchmark({"half": halved, "ours": "adaptive"}, "recordings", data=tmp_path)
    half, ours, still, _ = result.rows
    for figure in ("blink_left", "harm", "small", "p3", "waves", "worst_sign", "slowing"):
        assert half[figure] == pytest.approx(0.5, abs=0.02)
    assert 13 <= half["blinks"] <= 17
    assert ours["blink_left"] < 0.2
    assert ours["harm"] < 0.1
    assert ("blink_left" in still, still["harm"]) == (False, pytest.approx(0.5))
    assert "spoilt.edf was left out" in result.table()
    assert list(result.digests) == ["blinking.edf", "still.edf"]


def test_the_command_saves_what_can_be_opened_and_repeated(tmp_path):
    (tmp_path / "mine.py").write_text("def half_it(x, sfreq, ch_names):\n    return x / 2\n")
    methods = "--method", "mine.py:half_it", "--method", "dwt", "--baseline", "dwt"
    done = run("benchmark", *methods, "--cases", "1-2", "--seed", 3, "-o", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    saved = gpuclean.Benchmark.load(tmp_path / "out")
    assert done.stdout == saved.table()
    assert r"half\_it" in (tmp_path / "out/gpuclean-benchmark.tex").read_text()
    again = gpuclean.benchmark({"half_it": halved}, saved.protocol, **saved.options)
    with (tmp_path / "out/gpuclean-benchmark.csv").open() as file:
        written = [float(row["rrmse"]) for row in csv.DictReader(file)]
    assert column(again, "half_it", "rrmse").tolist() == written[::2]
    assert (tmp_path / "out/gpuclean-benchmark.pdf").read_bytes().startswith(b"%PDF")


def test_a_result_of_version_1_opens():
    path = ROOT / "tests/stored/benchmark-v1.json"
    result = gpuclean.Benchmark.load(path)
    assert json.loads(path.read_text()).items() >= vars(result).items()
    assert "Each method less none" in result.table()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"protocol": "klados", "data": "."}, r"Pure_Data\.mat.*mendeley"),
        ({"protocol": "eegdenoisenet"}, r"EEG_all_epochs\.npy.*gin\.g-node"),
        ({"baseline": "other"}, "baseline must be one of"),
        ({"data": "."}, "takes no data"),
    ],
)
def test_a_wrong_call_names_its_cause(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, FileNotFoundError), match=cause):
        gpuclean.benchmark(["none"], **arguments)


def test_metrics_do_not_pair_every_signal_with_every_other():
    truth = np.random.default_rng(0).normal(size=(5, 64))
    with pytest.raises(ValueError, match="every signal with every other"):
        metrics.rrmse(truth, truth[:, None])
    assert metrics.rrmse(truth[0], truth).shape == (5,)


@dataclasses.dataclass(frozen=True)
class Shrink(Method):
    name = "shrink"
    share: float = 0.5

    def framing(self, samples, sfreq):
        return Framing.fixed(samples, 4 * sfreq, overlap=0.5)

    def frame_bytes(self, context, dtype):
        return 3 * context.framing.length * dtype.itemsize

    def estimate(self, signals, context):
        frames = context.frames(signals)
        return Estimate(frames.restored(self.share * frames.values))


def test_a_users_own_method_works_everywhere(eeg, tmp_path):
    torch = pytest.importorskip("torch")
    method = Shrink(0.25)
    expected = gpuclean.clean(eeg.data, 128.0, method=method)
    layer = pickle.loads(pickle.dumps(gpuclean.nn.Clean(128.0, method=method)))
    assert_close(layer(torch.tensor(eeg.data.copy())).numpy(), expected, 1e-9)
    gpuclean.Cleaner(128.0, method=method).fit(eeg.data).save(tmp_path / "a.json")
    assert_close(gpuclean.Cleaner.load(tmp_path / "a.json").transform(eeg.data), expected, 1e-9)
    path = write_edf(tmp_path / "a.edf", eeg.data, 128, eeg.ch_names)
    (cleaned,) = clean_files(path, tmp_path / "out", method=method, report=True)
    assert_close(read_edf(cleaned.output), expected, 1e-3)
    assert clean_files(path, tmp_path / "out", method=method)[0].status == "already done"
    assert_close(np.load(pack_files(path, tmp_path / "c", method=method)[0].output), expected, 1e-3)
    stored = gpuclean.methods.to_dict(method) | {"method": "os:system"}
    with pytest.raises(ValueError, match="import or define its class"):
        gpuclean.methods.from_dict(stored)
