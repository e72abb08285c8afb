"""XDF, against pyxdf."""

import gzip
import struct

import numpy as np
import pytest

from gpuclean.io.opening import open_recording
from tests.helpers import cleaned, gain_db, optional, refusal

pyxdf = optional("pyxdf")

STAMPS = 1000 + np.arange(3840) / 128


def chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


START = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
BOUNDARY = chunk(5, bytes.fromhex("43A546DCCBF5410FB30ED5467383CBE4"))


def header(number, kind, names, rate, form):
    channels = "".join(f"<channel><label>{name}</label></channel>" for name in names)
    fields = {"name": f"amp{number}", "type": kind, "channel_count": len(names)}
    fields |= {
        "nominal_srate": rate,
        "channel_format": form,
        "desc": f"<channels>{channels}</channels>",
    }
    info = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    return chunk(2, struct.pack("<I", number) + f"<info>{info}</info>".encode())


def stream(number, data, names, rate=128, stamps=STAMPS, form="float32"):
    """Return a header, and then a chunk for every 64 samples."""
    pairs = zip(stamps, data.T.astype(form), strict=True)
    rows = [struct.pack("<Bd", 8, stamp) + row.tobytes() for stamp, row in pairs]
    start = struct.pack("<IBB", number, 1, 64)
    parts = [chunk(3, start + b"".join(rows[at : at + 64])) for at in range(0, len(rows), 64)]
    return [header(number, "EEG", names, rate, form), *parts]


def write(folder, chunks):
    (path := folder / "a.xdf").write_bytes(START + b"".join(chunks))
    return path


def values(path):
    return pyxdf.load_xdf(path, synchronize_clocks=False)[0][0]["time_series"].T


def test_a_stream_with_no_rate_is_named_or_takes_sfreq(eeg, tmp_path):
    irregular = stream(2, eeg.data, eeg.ch_names, rate=0)
    assert "--sfreq" in refusal(write(tmp_path, irregular))
    assert cleaned(write(tmp_path, irregular), sfreq=128).channels_cleaned == 8
    assert "amp2" in cleaned(write(tmp_path, stream(1, eeg.data, eeg.ch_names) + irregular)).message


@pytest.mark.parametrize("shift", [0, 3, -40])
def test_bursts_are_no_gaps_and_lasting_shifts_are(eeg, tmp_path, shift):
    arrival = 1000 + 1.25 * (np.arange(3840) // 160 + 1) + shift * (np.arange(3840) >= 1600)
    path = write(tmp_path, stream(1, eeg.data, eeg.ch_names, stamps=arrival))
    expected = [(0, 1600), (1600, 3840)] if shift else [(0, 3840)]
    assert open_recording(path).streams[0].stretches == expected


def test_cleaning_goes_on_after_the_next_boundary(eeg, tmp_path):
    chunks = stream(1, eeg.data, eeg.ch_names)
    chunks[6] = bytes(len(chunks[6]))
    chunks.insert(11, BOUNDARY)
    result, kept = cleaned(write(tmp_path, chunks)), np.r_[:320, 640:3840]
    assert gain_db(eeg.artifact[:, kept], values(result.output) - eeg.clean[:, kept]) > 10
    assert "damaged" in result.message


def test_a_damaged_chunk_or_header_costs_only_itself(eeg, tmp_path):
    chunks = stream(1, eeg.data, eeg.ch_names)
    chunks[6] = chunks[6][:13] + b"\7" + chunks[6][14:]
    other = stream(2, eeg.data, eeg.ch_names)
    path = write(tmp_path, [other[0].replace(b"<info>", b"<<<<<<"), *other[1:], *chunks])
    result = cleaned(path)
    assert (result.duration, "number 2" in result.message) == (29.5, True)


def test_bytes_in_a_packed_file(eeg, tmp_path):
    plain = write(tmp_path, stream(1, (eeg.data / 3).round(), eeg.ch_names, form="int8"))
    (path := tmp_path / "a.xdfz").write_bytes(gzip.compress(plain.read_bytes()))
    assert gain_db(eeg.artifact, 3.0 * values(cleaned(path).output) - eeg.clean) > 10


def test_markers_on_another_clock(eeg, tmp_path):
    markers = [
        header(2, "Markers", ["text"], 0, "string"),
        chunk(4, struct.pack("<Idd", 2, 0.0, 900.0)),
        chunk(3, struct.pack("<IBBBdBB2s", 2, 1, 1, 8, 112.5, 1, 2, b"go")),
    ]
    path = write(tmp_path, markers + stream(1, eeg.data, eeg.ch_names))
    (mark,) = open_recording(path).streams[0].marks
    assert (mark.onset, mark.text) == (pytest.approx(12.5), "go")


def test_a_second_stream_with_no_labels_is_cleaned_too(tmp_path, eeg):
    second = stream(2, eeg.data[:4], [""] * 4)
    (path := tmp_path / "a.xdf").write_bytes(
        START + b"".join([*stream(1, eeg.data, eeg.ch_names), *second])
    )
    assert cleaned(path).channels_cleaned == len(eeg.data) + 4
