"""Archives, matrices, streams and vendors' formats: in each, only the EEG changes."""

import gzip
import sys

import mne
import numpy as np
import pytest
import scipy.io

import gpuclean
from gpuclean.batch import clean_files
from tests.helpers import assert_close, gain_db, read_edf, write_edf
from tests.io import samples


def cleaned(path, **options):
    (result,) = clean_files(path, path.parent / "out", **options)
    assert result.status == "cleaned", result.message
    return result


@pytest.fixture(scope="module")
def expected(eeg):
    return gpuclean.clean(eeg.data, 128.0, ch_names=eeg.ch_names)


def test_xdf(eeg, expected, tmp_path):
    import pyxdf

    samples.write_xdf(path := tmp_path / "a.xdf", eeg.data, 128, eeg.ch_names)
    before, after = (
        pyxdf.load_xdf(p, synchronize_clocks=False)[0] for p in (path, cleaned(path).output)
    )
    assert after[0]["time_series"] == before[0]["time_series"] == [["go"]] * 30
    np.testing.assert_array_equal(after[1]["time_stamps"], before[1]["time_stamps"])
    assert_close(after[1]["time_series"].T, expected, 1e-3)


def test_xdf_from_a_recorder_that_crashed(eeg, tmp_path):
    samples.write_xdf(path := tmp_path / "a.xdf", eeg.data, 128, eeg.ch_names)
    path.write_bytes(content := path.read_bytes()[:-1000])
    result = cleaned(path)
    assert (result.duration, bool(result.message)) == (pytest.approx(29.8, abs=0.1), True)
    assert result.output.read_bytes()[-10:] == content[-10:]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(eeg, expected, tmp_path, save):
    save(path := tmp_path / "a.npz", x=eeg.data, sfreq=128, ch_names=eeg.ch_names, y=np.arange(5))
    with np.load(cleaned(path).output) as after:
        assert_close(after["x"], expected, 1e-9)
        assert (list(after), after["y"].tolist()) == (["x", "sfreq", "ch_names", "y"], [*range(5)])


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_matlab_matrix(eeg, expected, tmp_path, packed, turn):
    variables = {"signal": turn(eeg.data), "Fs": 128, "codes": np.arange(4, dtype="i2")}
    scipy.io.savemat(path := tmp_path / "a.mat", variables, do_compression=packed)
    output = cleaned(path, names=eeg.ch_names).output
    assert scipy.io.whosmat(output) == scipy.io.whosmat(path)
    assert_close(turn(scipy.io.loadmat(output)["signal"]), expected, 1e-9)


@pytest.mark.parametrize("apart", [False, True])
def test_eeglab_as_matlab_73(eeg, expected, tmp_path, apart):
    import h5py

    x, path = eeg.data.astype("f4"), tmp_path / "a.set"
    sizes = {"srate": 128.0, "nbchan": 8.0, "pnts": 3840.0, "trials": 1.0, "xmin": 0.0}
    samples.write_matlab_73(path, data="a.fdt" if apart else x, chanlocs=np.empty((0, 0)), **sizes)
    x.T.tofile(tmp_path / "a.fdt")
    output = cleaned(path, names=eeg.ch_names).output
    if apart:
        assert output.read_bytes() == path.read_bytes()
        after = np.fromfile(output.with_suffix(".fdt"), "f4").reshape(-1, 8)
    else:
        with h5py.File(output) as file:
            after = file["data"][()]
    assert_close(after.T, expected, 1e-3)


def test_eeglab_fields_keep_their_bytes(eeg, tmp_path):
    events = np.array([(np.uint8(1), 200.0)], [("type", "O"), ("latency", "O")])
    fields = {"srate": 128.0, "nbchan": 8.0, "pnts": 3840.0, "trials": 1.0, "xmin": 0.0, "etc": {}}
    x, path = eeg.data.astype("f4"), tmp_path / "a.set"
    scipy.io.savemat(path, fields | {"chanlocs": [], "event": events, "data": x}, appendmat=False)
    before, after = path.read_bytes(), cleaned(path, names=eeg.ch_names).output.read_bytes()
    assert before[: -x.nbytes] == after[: -x.nbytes]
    assert before != after


@pytest.mark.parametrize("ending", ["edf", "csv"])
def test_gzip(eeg, tmp_path, ending):
    write_edf(tmp_path / "a.edf", eeg.data, 128, eeg.ch_names)
    np.savetxt(
        tmp_path / "a.csv", eeg.data.T, "%.2f", ",", header=",".join(eeg.ch_names), comments=""
    )
    plain, packed = tmp_path / f"a.{ending}", tmp_path / f"a.{ending}.gz"
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    expected, ours = (cleaned(path, sfreq=128).output.read_bytes() for path in (plain, packed))
    assert gzip.decompress(ours) == expected != plain.read_bytes()


def test_a_gzip_bomb_is_refused(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(bytes(2**20)) * 500)
    assert "unpack" in clean_files(tmp_path / "a.csv.gz", tmp_path / "out")[0].message


WRITERS = {
    "ahdr": samples.write_ahdr,
    "raw": samples.write_egi,
    "mff": samples.write_mff,
    "nedf": samples.write_nedf,
    "cdt": samples.write_curry,
}


@pytest.mark.parametrize("ending", WRITERS)
def test_vendors_formats(eeg, tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"a.{ending}", eeg.data, 128, eeg.ch_names)
    after = mne.io.read_raw(cleaned(path).output, verbose="error").get_data()[:8] * 1e6
    assert gain_db(eeg.artifact, after - eeg.clean) > 8


def test_a_missing_reader_names_the_extra(eeg, tmp_path, monkeypatch):
    samples.write_curry(path := tmp_path / "a.cdt", eeg.data, 128, eeg.ch_names)
    monkeypatch.setitem(sys.modules, "curryreader", None)
    assert "gpuclean[formats]" in clean_files(path, tmp_path / "out")[0].message


def test_a_reader_that_crashes_costs_only_its_file(eeg, tmp_path, monkeypatch):
    (tmp_path / "antio.py").write_text("import os\nos.abort()\n")
    monkeypatch.syspath_prepend(tmp_path)
    write_edf(tmp_path / "in/b.edf", eeg.data, 128, eeg.ch_names)
    (tmp_path / "in/a.cnt").write_bytes(b"RIFF" + bytes(4) + b"CNT LIST" + bytes(4000))
    first, second = clean_files(tmp_path / "in", tmp_path / "out")
    assert (first.status, "died" in first.message, second.status) == ("failed", True, "cleaned")


@pytest.mark.parametrize(("claimed", "lost"), [(99999999, 0), (30, 700), (0, 0), (1, 0)])
def test_edf_from_a_recorder_that_crashed(eeg, tmp_path, claimed, lost):
    whole = write_edf(path := tmp_path / "a.edf", eeg.data, 128, eeg.ch_names).read_bytes()
    path.write_bytes(given := whole[:236] + b"%-8d" % claimed + whole[244 : len(whole) - lost])
    result, seconds = cleaned(path), 30 - bool(lost)
    after, end = result.output.read_bytes(), 9 * 256 + seconds * 2048
    assert (after[:256], after[end:], "record" in result.message) == (
        given[:256],
        given[end:],
        True,
    )
    path.write_bytes(whole[:236] + b"%-8d" % seconds + after[244:end])
    assert gain_db(eeg.artifact, np.array(read_edf(path)) - eeg.clean[:, : seconds * 128]) > 10


def test_biosemis_pause_bit(eeg, tmp_path):
    import edfio

    offsets = np.random.default_rng(0).normal(0, 300, (8, 3)).repeat(1280, axis=1)
    status = 2.0**20 + 2.0**16 * (np.arange(3840) % 1280 < 128)
    rows = zip([*eeg.data + offsets, status], [*eeg.ch_names, "Status"], strict=True)
    full = (-(2**23), 2**23 - 1)
    signals = [edfio.BdfSignal(x, 128, label=name, physical_range=full) for x, name in rows]
    edfio.Bdf(signals).write(path := tmp_path / "a.bdf")
    after = np.array(read_edf(cleaned(path).output))
    np.testing.assert_array_equal(after[8], status)
    assert gain_db(eeg.artifact, after[:8] - offsets - eeg.clean) > 8
