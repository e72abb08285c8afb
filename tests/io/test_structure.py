"""Samples, rates and axes are found by each format's own structure, and limits are the same."""

import gzip

import edfio
import numpy as np
import pytest
import scipy.io

import gpuclean
from gpuclean.batch import clean_files
from gpuclean.io.opening import open_recording
from tests.helpers import as_raw, cleaned, gain_db, optional, read_raw, refusal, write_edf
from tests.io import samples
from tests.io.samples import cell

h5py = optional("h5py")

EDGES = [0, 500, 1300, 1400, 2600, 3840]


def fieldtrip(eeg, make_cell):
    trials = np.split(eeg.data, EDGES[1:-1], axis=1)
    return {
        "trial": make_cell(trials),
        "time": make_cell([np.arange(trial.shape[1])[None] / 128 for trial in trials]),
        "label": make_cell(list(eeg.ch_names)),
        "trialinfo": np.random.default_rng(0).lognormal(5, 1, (200, 2)),
        "hdr": {"Fs": 2048.0},
    }


@pytest.mark.parametrize("packed", [False, True])
def test_fieldtrip_trials_of_any_length(eeg, tmp_path, packed):
    given = fieldtrip(eeg, cell)
    scipy.io.savemat(path := tmp_path / "a.mat", {"data": given}, do_compression=packed)
    result = cleaned(path)
    after = scipy.io.loadmat(result.output, simplify_cells=True)["data"]
    np.testing.assert_array_equal(after["trialinfo"], given["trialinfo"])
    assert gain_db(eeg.artifact, np.hstack(after["trial"]) - eeg.clean) > 10
    assert result.duration == 30


def test_fieldtrip_as_matlab_73(eeg, tmp_path):
    samples.write_matlab_73(path := tmp_path / "a.mat", data=fieldtrip(eeg, list))
    with h5py.File(cleaned(path).output) as file:
        after = np.vstack([file[each][()] for each in file["data/trial"][:, 0]]).T
    assert gain_db(eeg.artifact, after - eeg.clean) > 10


def test_no_table_is_taken_for_eeg(eeg, tmp_path):
    table, halves = np.random.default_rng(0).normal(size=(300, 4)), np.split(eeg.data, 2, axis=1)
    for variables, cause in (
        ({"runs": cell(halves), "scores": table}, "cells"),
        (
            {"runs": np.array([(half,) for half in halves], [("v", "O")]), "scores": table},
            "several",
        ),
        ({"freq": {"powspctrm": eeg.data, "dimord": "chan_freq"}}, "spectra"),
        ({"comp": fieldtrip(eeg, cell) | {"topolabel": cell(eeg.ch_names)}}, "components"),
        ({"trialinfo": table}, "no array"),
    ):
        scipy.io.savemat(path := tmp_path / "a.mat", variables | {"fs": 128.0})
        assert cause in refusal(path)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1), (0, 2, 1)])
def test_more_trials_than_samples(tmp_path, order):
    made = gpuclean.simulate.recording(300, 128.0, ch_names=["Fp1", "Fp2", "Cz"])
    trials = made.data.reshape(3, 300, 128).swapaxes(0, 1)
    np.savez(path := tmp_path / "a.npz", x=trials.transpose(order), fs=128, labels=made.ch_names)
    (stream,) = (recording := open_recording(path)).streams
    np.testing.assert_array_equal(recording.read(stream, np.arange(3, 6), 0, 128), trials[1])


def test_the_rate_beside_the_samples_comes_first(eeg, tmp_path):
    path, deeper = tmp_path / "a.mat", {"hdr": {"Fs": 2048.0}, "data": eeg.data}
    for more, sfreq, rate in (({"fsample": 128.0}, 99, 128), ({}, 128, 128), ({}, None, 2048)):
        scipy.io.savemat(path, {"rec": deeper | more})
        assert open_recording(path, sfreq).streams[0].sfreq == rate


def test_eeglab_epochs_need_no_events_and_stale_ica_is_named(eeg, tmp_path):
    data = eeg.data.astype("f4").reshape(8, 15, 256).transpose(0, 2, 1)
    fields = {"srate": 128.0, "nbchan": 8.0, "pnts": 256.0, "trials": 15.0, "data": data}
    scipy.io.savemat(path := tmp_path / "a.mat", {"EEG": fields | {"icaact": data}})
    assert "stale" in cleaned(path).message
    (stream,) = open_recording(path).streams
    assert (stream.items, stream.samples) == (15, 256)


@pytest.mark.parametrize("dtype", ["<i2", "<i4"])
@pytest.mark.parametrize("stated", [3840, 0, 3000, 7680])
def test_neuroscan_of_either_width(eeg, tmp_path, dtype, stated):
    from gpuclean.io import neuroscan

    samples.write_neuroscan(path := tmp_path / "a.cnt", eeg.data, 128, eeg.ch_names, dtype, stated)
    np.testing.assert_allclose(neuroscan.read(path).get_data() * 1e6, eeg.data, atol=0.03)


@pytest.mark.parametrize(("decimal", "skipped"), [(".", 0), (",", 1)])
def test_brainvision_as_text(eeg, tmp_path, decimal, skipped):
    rows = np.vstack([np.arange(3840)] * skipped + [eeg.data]).T
    lines = ["title"] * skipped + [" ".join(f"{v:.2f}" for v in row) for row in rows]
    (tmp_path / "a.dat").write_text("\n".join([*lines, ""]).replace(".", decimal))
    (path := tmp_path / "a.vhdr").write_text(
        "[Common Infos]\nDataFile=a.dat\nDataFormat=ASCII\nNumberOfChannels=8\n"
        f"SamplingInterval=7812.5\n[ASCII Infos]\nDecimalSymbol={decimal}\nSkipLines={skipped}\n"
        f"SkipColumns={skipped}\n[Channel Infos]\n"
        + "".join(f"Ch{n}={name},,,uV\n" for n, name in enumerate(eeg.ch_names, 1))
    )
    output = cleaned(path).output
    text = output.with_suffix(".dat").read_text().replace(",", ".")
    after = np.loadtxt(text.splitlines()[skipped:]).T
    assert gain_db(eeg.artifact, after[skipped:] - eeg.clean) > 12
    assert output.read_bytes() == path.read_bytes()
    path.write_text(path.read_text().replace("DataFormat", "DataType=FREQUENCYDOMAIN\nDataFormat"))
    assert "spectra" in refusal(path, overwrite=True)


def test_edf_samples_beyond_the_stated_range(eeg, tmp_path):
    offsets = np.linspace(-600, 600, 8)[:, None]
    path = write_edf(tmp_path / "a.edf", eeg.data + offsets, 128, eeg.ch_names, (-3276.8, 3276.7))
    content, at = bytearray(path.read_bytes()), 256 + 8 * 104
    fields = b"-204.8", b"204.7", b"-2048", b"2047"
    content[at : at + 8 * 32] = b"".join(value.ljust(8) * 8 for value in fields)
    path.write_bytes(content)
    after = read_raw(cleaned(path).output).get_data() * 1e6
    assert gain_db(eeg.artifact, after - offsets - eeg.clean) > 12


def test_a_damaged_edf_signal_costs_only_itself(eeg, tmp_path):
    content = bytearray(write_edf(tmp_path / "a.edf", eeg.data, 128, eeg.ch_names).read_bytes())
    content[256 + 8 * 104 + 56 : 256 + 8 * 112] = b"????????"
    (tmp_path / "a.edf").write_bytes(content)
    result = cleaned(tmp_path / "a.edf")
    assert (result.channels_cleaned, "O1" in result.message) == (7, True)


def test_a_hypnogram_is_no_recording(tmp_path):
    (study := tmp_path / "study").mkdir()
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "Sleep stage W")]).write(study / "a.edf")
    assert clean_files(study, tmp_path / "out")[0].status == "not a recording"


@pytest.mark.parametrize("header", ["Ch1,Ch2,Ch3,Ch4\n", ""])
@pytest.mark.parametrize("filler", [",", ""])
def test_a_column_that_starts_late(eeg, tmp_path, header, filler):
    rows = [",".join(f"{value:.2f}" for value in row) for row in eeg.data[[1, 2, 3, 0]].T]
    rows[:900] = [row.rpartition(",")[0] + filler for row in rows[:900]]
    (path := tmp_path / "a.csv").write_text(header + "\n".join([*rows, ""]))
    lines = cleaned(path, sfreq=128).output.read_text().splitlines()[bool(header) :]
    assert {line.rstrip(",").count(",") for line in lines[:900]} == {2}
    after = np.loadtxt(lines[900:], delimiter=",")[:, 3]
    assert gain_db(eeg.artifact[0, 900:], after - eeg.clean[0, 900:]) > 6


def test_an_absurd_rate_is_refused_in_every_format(eeg, tmp_path):
    x, names, rate = eeg.data, eeg.ch_names, 10**8
    as_raw(x, rate, names).save(tmp_path / "a_raw.fif", verbose="error")
    samples.write_ahdr(tmp_path / "a.ahdr", x, rate, names)
    np.savez(tmp_path / "a.npz", data=x, fs=rate)
    sizes = {"srate": rate, "nbchan": 8.0, "pnts": 3840.0}
    scipy.io.savemat(tmp_path / "a.set", {"data": x} | sizes, appendmat=False)
    samples.write_matlab_73(tmp_path / "a.mat", data=x, fs=float(rate))
    np.savetxt(tmp_path / "a.csv", x.T, "%.1f", ",", header=f"Sample Rate = {rate} Hz")
    samples.write_xdf(xdf := tmp_path / "a.xdf", x, 128, names)
    xdf.write_bytes(xdf.read_bytes().replace(b"srate>128<", b"srate>1e8<"))
    for name in ("a_raw.fif", "a.ahdr", "a.npz", "a.set", "a.mat", "a.csv", "a.xdf"):
        assert "the limit is 1e+06 Hz" in refusal(tmp_path / name), name
    with pytest.raises(ValueError, match=r"the limit is 1e\+06 Hz"):
        clean_files(xdf, tmp_path / "out", sfreq=rate)


def test_the_unpacking_limit_is_for_the_whole_file(eeg, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuclean.io.limits.ALWAYS_UNPACKED", 10**5)
    variables = {"a": np.zeros((1, 500_000)), "data": eeg.data, "fs": 128.0}
    np.savez_compressed(tmp_path / "a.npz", **variables)
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=True)
    plain = write_edf(tmp_path / "a.edf", np.pad(eeg.data, ((0, 0), (25600, 0))), 128, eeg.ch_names)
    (tmp_path / "a.edf.gz").write_bytes(gzip.compress(plain.read_bytes()))
    for name in ("a.npz", "a.mat", "a.edf.gz"):
        assert open_recording(tmp_path / name).streams[0].sfreq == 128
