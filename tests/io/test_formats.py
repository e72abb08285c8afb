"""Formats that go through MNE or NumPy, and MNE's own objects."""

import mne
import numpy as np
import pytest
import scipy.io

import gpuclean
from gpuclean.batch import clean_files
from tests.helpers import assert_close, read_edf

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:mne", "ignore:Encountered")
mne.set_log_level("error")


@pytest.fixture
def raw(eeg):
    info = mne.create_info([*eeg.ch_names, "ECG", "STI"], 128.0, ["eeg"] * 9 + ["stim"])
    data = np.vstack([eeg.data * 1e-6, eeg.data[:1] * 1e-6, np.arange(3840) % 500 == 9])
    return mne.io.RawArray(data, info, first_samp=64).set_annotations(mne.Annotations(3, 1, "task"))


def test_raw_follows_mnes_habits(raw, tmp_path):
    raw.info["bads"] = ["Fp2"]
    raw.save(tmp_path / "a_raw.fif", fmt="double")
    lazy, given = mne.io.read_raw_fif(tmp_path / "a_raw.fif"), raw.get_data()
    parts, good = gpuclean.separate(lazy), [0, 2, 3, 4, 5, 6, 7]
    expected = given.copy()
    expected[good] = gpuclean.clean(given[good], 128.0, ch_names=[raw.ch_names[n] for n in good])
    np.testing.assert_allclose(parts.cleaned.get_data(), expected, atol=1e-12)
    np.testing.assert_allclose(parts.artifact.get_data(), given - expected, atol=1e-12)
    assert not lazy.preload
    assert (list(parts.cleaned.annotations.description), parts.cleaned.info["bads"]) == (
        ["task"],
        ["Fp2"],
    )
    changed = (gpuclean.clean(raw, picks=["Fp2"]).get_data() != given).any(axis=1)
    assert np.flatnonzero(changed).tolist() == [1]
    np.testing.assert_array_equal(raw.get_data(), given)


def test_boundaries_and_skips(raw):
    parts = [raw.copy().crop(0, 14, include_tmax=False), raw.copy().crop(14)]
    expected = np.hstack([gpuclean.clean(part).get_data() for part in parts])
    apart = gpuclean.methods.Adaptive(pool_epochs=False)  # Short stretches would share their maps.
    joined = gpuclean.clean(mne.concatenate_raws(parts), method=apart)
    assert_close(joined.get_data()[:8], expected[:8], 1e-10)
    raw.set_annotations(mne.Annotations(10, 5, "BAD_ACQ_SKIP"))
    changed = (gpuclean.clean(raw).get_data() != raw.get_data()).any(axis=0)
    assert (changed[:1280].any(), changed[1280:1920].any(), changed[1920:].any()) == (
        True,
        False,
        True,
    )


def test_positions_come_from_the_montage(raw, eeg):
    raw.pick(eeg.ch_names).set_montage("biosemi64").rename_channels(lambda name: f"E-{name}")
    first = gpuclean.separate(raw).maps[0]
    assert first.ch_names[first.weights.argmax()] in ("E-Fp1", "E-Fp2")


def test_epochs_in_memory_and_on_disk(raw, tmp_path):
    epochs = mne.make_fixed_length_epochs(raw, 3.0)
    cleaned = gpuclean.clean(epochs)
    assert not epochs.preload
    expected = gpuclean.clean(epochs.get_data(), 128.0, ch_names=raw.ch_names)
    np.testing.assert_allclose(cleaned.get_data(), expected, atol=1e-14)
    epochs.save(tmp_path / "a-epo.fif")
    (result,) = clean_files(tmp_path / "a-epo.fif", tmp_path / "out", report=True)
    saved = mne.read_epochs(result.output)
    np.testing.assert_allclose(saved.get_data(), expected, atol=1e-8)
    np.testing.assert_array_equal(saved.events, epochs.events)
    assert result.ok, result.message


@pytest.mark.parametrize("name", ["a_raw.fif", "a_raw.fif.gz", "a.vhdr", "a.set", "split.set"])
def test_files_come_back_as_they_came(raw, tmp_path, name):
    path = tmp_path / "in" / name
    path.parent.mkdir()
    raw.save(path) if "fif" in name else mne.export.export_raw(path, raw)
    if name == "split.set":
        variables = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
        variables["data"].astype("<f4").T.tofile(path.with_suffix(".fdt"))
        scipy.io.savemat(path, variables | {"data": "split.fdt"})
    (result,) = clean_files(path.parent, tmp_path / "out")
    assert result.status == "cleaned", result.message
    before, after = mne.io.read_raw(path), mne.io.read_raw(result.output)
    assert abs(before.get_data() - after.get_data()).max() > 1e-4
    np.testing.assert_allclose(after.get_data(), gpuclean.clean(before).get_data(), atol=1e-9)
    np.testing.assert_array_equal(after.get_data()[8:], before.get_data()[8:])
    assert (after.annotations, after.first_samp) == (before.annotations, before.first_samp)
    assert {p.name for p in path.parent.iterdir()} <= {
        p.name for p in result.output.parent.iterdir()
    }
    assert clean_files(path.parent, tmp_path / "out")[0].status == "already done"

    largest = max(path.parent.iterdir(), key=lambda file: file.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:50_001])
    (result,) = clean_files(path, tmp_path / "out")
    assert ("cut short" if result.ok else "truncated") in result.message


def test_a_split_fif_is_one_recording(raw, tmp_path):
    (tmp_path / "in").mkdir()
    long = mne.io.RawArray(np.tile(raw.get_data(), 12), raw.info)
    assert len(long.save(tmp_path / "in/a_raw.fif", split_size="2MB")) > 1
    (result,) = clean_files(tmp_path / "in", tmp_path / "out")
    assert mne.io.read_raw(result.output).n_times == long.n_times


def test_a_format_that_mne_cannot_write_becomes_fif(eeg, tmp_path):
    (eeg.data.T * 10).astype("<i2").tofile(tmp_path / "a.dat")
    channels = "".join(f"{name}={n + 1}\n" for n, name in enumerate(eeg.ch_names))
    (tmp_path / "a.lay").write_text(
        "[FileInfo]\nFile=a.dat\nFileType=Interleaved\nSamplingRate=128\nHeaderLength=0\n"
        "Calibration=0.1\nWaveformCount=8\nDataType=0\n[Patient]\nSex=\nHand=\nBirthDate=01/01/90\n"
        f"TestDate=01/02/2020\nTestTime=10:00:00\n[ChannelMap]\n{channels}"
    )
    (result,) = clean_files(tmp_path / "a.lay", tmp_path / "out")
    assert result.ok, result.message
    assert (result.output.name, "written as FIF" in result.message) == ("a_raw.fif", True)
    expected = gpuclean.clean(mne.io.read_raw(tmp_path / "a.lay")).get_data()
    np.testing.assert_allclose(mne.io.read_raw(result.output).get_data(), expected, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), (">f4", 1e-3), ("i2", 0.501)])
@pytest.mark.parametrize("shape", [(-1,), (8, -1), (2, 4, -1)])
def test_npy(eeg, tmp_path, shape, dtype, tolerance):
    x = np.asfortranarray(eeg.data.reshape(shape).astype(dtype))
    np.save(tmp_path / "a.npy", x)
    (result,) = clean_files(tmp_path / "a.npy", tmp_path / "out", sfreq=128)
    assert np.load(result.output).dtype == dtype
    np.testing.assert_allclose(
        np.load(result.output), gpuclean.clean(x.astype(float), 128.0), atol=tolerance
    )


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}]), "pickled"),
        (np.zeros((9000, 4)), "transpose"),
        (np.zeros(9, complex), "complex"),
    ],
)
def test_npy_refusals(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    assert cause in clean_files(tmp_path / "a.npy", tmp_path / "out", sfreq=128)[0].message


def test_every_public_sample_is_cleaned_and_reopens(data_folder, tmp_path):
    results = clean_files(data_folder / "formats", tmp_path)
    assert len(results) >= 10
    for result in results:
        assert result.status in ("cleaned", "no EEG"), result.message
        if result.ok and result.source.suffix in (".edf", ".bdf"):
            assert [len(row) for row in read_edf(result.output)] == [
                len(row) for row in read_edf(result.source)
            ]
        elif result.ok:
            assert (
                mne.io.read_raw(result.output).get_data().shape
                == mne.io.read_raw(result.source).get_data().shape
            )
