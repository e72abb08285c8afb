import io as bytes_io

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuclean
from gpuclean import preprocess, simulate
from gpuclean.batch import clean_files, load_record
from gpuclean.io.edf.header import read_header
from gpuclean.io.opening import open_recording
from gpuclean.io.recording import Block, FormatError
from tests.helpers import read_edf, write_edf

STEP = 2000 / 65535


def clean(path, **options):
    (result,) = clean_files(path, path.parent / "out", **options)
    assert result.status == "cleaned", result.message
    return result


def patch(path, offset, text):
    content = bytearray(path.read_bytes())
    content[offset : offset + len(text)] = text
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["a.edf", "déjà vu.EDF", "a.bdf"])
def test_only_the_cleaned_samples_change(tmp_path, eeg, name):
    names = ["EEG Fp1-REF", "Fp2.", "ECG", "F8", "Resp", "Status", "Cz", "Cz"]
    notes = [edfio.EdfAnnotation(1.5, None, "Augen zu ä")]
    path = write_edf(
        tmp_path / name, eeg.data, 128, names, annotations=notes, data_record_duration=0.5
    )
    patch(path, 256 + 9 * 96, b"\xb5V")
    output = clean(path).output
    np.testing.assert_allclose(
        read_edf(output),
        gpuclean.clean(np.array(read_edf(path)), 128.0, ch_names=names),
        atol=STEP,  # In float32, to one count.
    )
    before, after = (np.frombuffer(p.read_bytes(), np.uint8) for p in (path, output))
    changed, width = np.flatnonzero(before != after) - 256 * 10, 3 if name.endswith("bdf") else 2
    assert changed.min() >= 0
    assert set(changed % ((len(before) - 2560) // 60) // (64 * width)) == {0, 1, 3, 6, 7}


@pytest.mark.parametrize("lowpass", [None, 30.0])
def test_a_long_file_equals_cleaning_in_memory(tmp_path, lowpass):
    made = simulate.recording(500, 100.0, ch_names=["Fp1", "Fp2", "Cz", "O1"])
    path = write_edf(tmp_path / "a.edf", made.data, 100, made.ch_names)
    x = np.array(read_edf(path))
    x = preprocess.lowpass(x, 100.0, lowpass) if lowpass else x
    output = clean(path, lowpass=lowpass, max_memory="1MB").output  # In float32, to one count.
    np.testing.assert_allclose(
        read_edf(output), gpuclean.clean(x, 100.0, ch_names=made.ch_names), atol=STEP
    )


def test_mixed_rates(tmp_path, eeg):
    rows = [eeg.data[0], eeg.data[1, ::2], eeg.data[2, ::128]]
    path = write_edf(tmp_path / "a.edf", rows, [128, 64, 1], ["Fp1", "Fp2", "Sensor"])
    before, after = read_edf(path), read_edf(clean(path).output)
    for row, rate in enumerate((128.0, 64.0)):
        np.testing.assert_allclose(
            after[row], gpuclean.clean(before[row], rate, ch_names=[f"Fp{row + 1}"]), atol=STEP
        )
    np.testing.assert_array_equal(after[2], before[2])


def test_stretches_between_gaps_are_cleaned_apart(tmp_path, eeg):
    x = eeg.data[:1] + 500 * (np.arange(3840) >= 20 * 128)
    path = write_edf(
        tmp_path / "a.edf", x, 128, ["Fp1"], annotations=[edfio.EdfAnnotation(0, None, "x")]
    )
    (x,), content = read_edf(path), path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(20, 30):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 50))
    path.write_bytes(content)
    expected = np.concatenate(
        [gpuclean.clean(part, 128.0, ch_names=["Fp1"]) for part in np.split(x, [2560])]
    )
    np.testing.assert_allclose(read_edf(clean(path).output)[0], expected, atol=STEP)


def test_an_unknown_record_count(tmp_path, eeg):
    path = write_edf(tmp_path / "a.edf", eeg.data, 128, eeg.ch_names)
    patch(path, 236, b"-1      ")
    result = clean(path)
    assert result.duration == 30
    assert result.output.read_bytes()[236:244] == b"-1      "


def test_values_out_of_range_get_a_new_range(tmp_path, eeg):
    x = eeg.data[:1].clip(-20, 400)
    result = clean(write_edf(tmp_path / "a.edf", x, 128, ["Fp1"], physical_range=(-20, 400)))
    expected = gpuclean.clean(x, 128.0, ch_names=["Fp1"])
    assert expected.min() < -21
    np.testing.assert_allclose(read_edf(result.output), expected, atol=0.05)
    assert "new physical range" in result.message
    assert load_record(result.record).saturated == ["Fp1"]


@pytest.mark.parametrize(
    ("offset", "text", "cause"),
    [
        (0, b"PK\x03\x04", "not an EDF"),
        (252, b"9999", "from 1 to 4096"),
        (244, b"1e-9    ", "the limit is 1e+06 Hz"),
        (256 + 216, b"99999999", "the limit is 134 MB"),
        (256 + 104, b"nan     ", "not a usable number"),
    ],
)
def test_claims_past_the_limits_are_refused(tmp_path, eeg, offset, text, cause):
    path = write_edf(tmp_path / "a.edf", eeg.data[:1], 128, ["Fp1"])
    patch(path, offset, text)
    (result,) = clean_files(path, tmp_path / "out")
    assert (result.status, cause in result.message, result.output.exists()) == (
        "failed",
        True,
        False,
    )


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return write_edf(
        tmp_path_factory.mktemp("edf") / "a.edf", np.ones((2, 64)), 32, ["a", "b"]
    ).read_bytes()


@settings(max_examples=400)
@given(
    offset=st.integers(0, 767),
    junk=st.binary(max_size=8) | st.integers(-9, 10**8).map(b"%-8d".__mod__),
    cut=st.integers(0, 1500),
)
def test_a_damaged_header_is_refused_or_fits_the_file(small, offset, junk, cut):
    content = (small[:offset] + junk + small[offset + len(junk) :])[: max(cut, 1)]
    try:
        header = read_header(bytes_io.BytesIO(content), len(content))
    except FormatError:
        return
    assert header.size < header.size + header.records * header.record_bytes <= len(content)


@given(
    ending=st.sampled_from([".edf", ".bdf"]),
    rate=st.integers(1, 40),
    seconds=st.integers(1, 5),
    data=st.data(),
)
def test_reads_and_patches_any_span_as_edfio_sees_it(tmp_path_factory, ending, rate, seconds, data):
    folder, rng = tmp_path_factory.mktemp("span"), np.random.default_rng(rate)
    path = write_edf(
        folder / f"a{ending}", rng.uniform(-1000, 1000, (3, rate * seconds)), rate, list("abc")
    )
    start = data.draw(st.integers(0, rate * seconds - 1))
    stop = data.draw(st.integers(start + 1, rate * seconds))
    recording, rows, expected = open_recording(path), np.array([0, 2]), np.array(read_edf(path))
    np.testing.assert_allclose(
        recording.read(recording.streams[0], rows, start, stop),
        expected[rows, start:stop],
        atol=1e-9,
    )
    recording.compiled = data.draw(st.booleans())
    change = rng.uniform(-900, 900, (2, stop - start))
    recording.begin(folder, path.name)
    stream = recording.streams[0]
    values = recording.read(stream, rows, start, stop) - change
    recording.write(stream, Block(rows, start, stop), values)
    recording.finish()
    expected[rows, start:stop] -= change
    assert recording.clipped == 0
    patched = (folder / f"a{ending}.partial").replace(folder / f"b{ending}")
    # A signal that outgrows its range is rounded once more, to counts up to twice as coarse.
    has_grown = abs(expected).max(axis=1, keepdims=True) > 1000
    assert (abs(read_edf(patched) - expected) < np.where(has_grown, 1.5 * STEP, STEP / 1.99)).all()
