import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuclean
from gpuclean.batch import clean_files
from gpuclean.io.events import events_of
from gpuclean.io.opening import open_recording
from gpuclean.io.recording import FormatError
from tests.helpers import cleaned

SAMPLES = 1000


def table(values, header=("time", "Fp1", "Fp2", "n", "marker"), clock=lambda n: f"{n / 128:.5f}"):
    rows = [
        [clock(n), *(f"{v:z.2f}" for v in pair), str(n % 256), "go" * (n % 99 == 0)]
        for n, pair in enumerate(values.T)
    ]
    return [list(header), *rows] if header else rows


def spell(rows, delimiter=",", decimal=".", newline="\n", quote="", above=(), blank=False):
    lines = [
        delimiter.join(quote + cell.replace(".", decimal) + quote for cell in row) for row in rows
    ]
    lines[50:50] = ["", delimiter * 4, "# paused"] * blank
    return newline.join([*above, *lines]) + newline


@pytest.fixture(scope="module")
def pair(eeg):
    given = eeg.data[:2, :SAMPLES].round(2)
    cleaned = gpuclean.clean(given, 128.0, ch_names=["Fp1", "Fp2"])
    assert abs(given - cleaned).max() > 100
    return given, cleaned.round(2)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    marks=st.sampled_from(
        [(",", "."), (", ", "."), ("\t", "."), ("\t", ","), (";", ","), (";", "."), ("|", ".")]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    quote=st.sampled_from(["", '"']),
    above=st.sampled_from([(), ("# in µV, 2 channels",), ("Étude 12", ""), ("sep=;",)]),
    blank=st.booleans(),
)
def test_any_dialect_gives_the_same_result_in_that_dialect(
    tmp_path_factory, pair, encoding, marks, newline, quote, above, blank
):
    path = tmp_path_factory.mktemp("text") / "a.csv"
    before, after = (
        spell(table(x), *marks, newline, quote, above, blank).encode(encoding) for x in pair
    )
    path.write_bytes(before)
    (result,) = clean_files(path, path.parent / "out")
    assert result.status == "cleaned", result.message
    assert result.output.read_bytes() == after


@given(
    content=st.binary(max_size=300)
    | st.text('0123456789.,;\t\n "#e-a', max_size=600).map(str.encode)
)
def test_junk_is_read_or_refused(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("junk") / "a.txt"
    path.write_bytes(content)
    try:
        assert open_recording(path, 100.0).streams[0].samples >= 16
    except FormatError:
        return


@pytest.mark.parametrize(
    "clock",
    [
        lambda n: f"{1000 * n / 128:.0f}",
        lambda n: f"{1.7e9 + n / 128:.4f}",
        lambda n: f"12:00:{n / 128:06.3f}",
    ],
    ids=["milliseconds", "epoch", "time of day"],
)
def test_the_rate_comes_from_a_time_column(tmp_path, pair, clock):
    (tmp_path / "a.csv").write_text(spell(table(pair[0], clock=clock)))
    assert open_recording(tmp_path / "a.csv").streams[0].sfreq == 128


def test_with_no_header_it_asks_for_the_rate_and_spares_counters(tmp_path, pair):
    path = tmp_path / "a.txt"
    path.write_text(spell([row[:4] for row in table(pair[0], None, clock=str)], delimiter="  "))
    assert "--sfreq" in clean_files(path, tmp_path / "out")[0].message
    (result,) = clean_files(path, tmp_path / "out", sfreq=128)
    expected = np.loadtxt(path).T
    expected[1:3] = gpuclean.clean(pair[0], 128.0, ch_names=["a", "b"])
    np.testing.assert_allclose(np.loadtxt(result.output).T, expected, atol=0.0051)
    assert "column 1, column 4" in result.message


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("oops", "line 601 has 'oops' under 'Fp1'"), ("1,2,3", "line 601 has 7 cells")],
)
def test_a_bad_row_is_named(tmp_path, pair, cell, cause):
    rows = table(pair[0])
    rows[600][1], rows[600][4] = cell, "x"
    (tmp_path / "a.csv").write_text(spell(rows))
    assert cause in clean_files(tmp_path / "a.csv", tmp_path / "out")[0].message


@pytest.mark.parametrize(
    "header",
    [["time,1,2,3,notes"], ["0,1,2,3,4"], ["time,a,b,n,notes", "s,uV,uV,-,-"]],
    ids=["numbered", "all numbered", "units"],
)
def test_headers_are_not_samples(tmp_path, pair, header):
    (tmp_path / "a.csv").write_text(spell(table(pair[0], None), above=header))
    recording = open_recording(tmp_path / "a.csv", 128.0)
    assert [channel.name for channel in recording.channels] == header[0].split(",")
    assert [channel.kind for channel in recording.channels] == [
        "other",
        "eeg",
        "eeg",
        "other",
        "other",
    ]
    assert recording.streams[0].samples == SAMPLES


def test_a_bad_first_row_is_not_taken_for_the_header(tmp_path, pair):
    rows = table(pair[0])
    rows[1][1] = "#DIV/0!"
    (tmp_path / "a.csv").write_text(spell(rows))
    assert (
        "line 2 has '#DIV/0!' under 'Fp1'"
        in clean_files(tmp_path / "a.csv", tmp_path / "out")[0].message
    )


def test_missing_cells_stay_as_written(tmp_path, pair):
    rows = table(pair[0])
    rows[1][1:3], rows[300][1], rows[301][2] = ["", ""], "NaN", "n/a"
    (tmp_path / "a.csv").write_text(spell(rows))
    lines = clean_files(tmp_path / "a.csv", tmp_path / "out")[0].output.read_text().splitlines()
    assert (lines[1], lines[300].split(",")[1], lines[301].split(",")[2]) == (
        ",".join(rows[1]),
        "NaN",
        "n/a",
    )


def test_openbci(tmp_path, data_folder):
    source = data_folder / "headsets/openbci_blinks.txt"
    (result,) = clean_files(source, tmp_path)
    before, after = (
        [line.split(b",") for line in p.read_bytes().split(b"\n")] for p in (source, result.output)
    )
    assert before[:5] == after[:5]
    assert [[row[0], *row[9:]] for row in before] == [[row[0], *row[9:]] for row in after]
    given, cleaned = (
        np.loadtxt(p, delimiter=",", skiprows=5, usecols=range(1, 9)).T
        for p in (source, result.output)
    )
    np.testing.assert_allclose(
        cleaned, gpuclean.clean(given, 250.0, ch_names=list("abcdefgh")), atol=0.0051
    )


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A"])
def test_a_gap_in_the_first_row_and_a_total_under_the_last(tmp_path, pair, cell):
    rows = table(pair[0], clock=lambda n: f"2024-03-14 12:00:{n / 128:06.3f}")
    rows[1][1], total = cell, ["Total", "10170.79", "2156532.10", "", ""]
    (tmp_path / "a.csv").write_text(spell([[*row[:3], row[4]] for row in [*rows, total]]))
    (result,) = clean_files(tmp_path / "a.csv", tmp_path / "out")
    assert (result.duration, result.channels_cleaned) == (pytest.approx(SAMPLES / 128), 2)
    assert result.output.read_text().endswith("\nTotal,10170.79,2156532.10,\n")


@pytest.mark.parametrize(("late", "heading"), [(5, ",Marker0"), (200, ",Marker0"), (2000, "")])
def test_a_marker_column_that_starts_late_changes_nothing(tmp_path, eeg, late, heading):
    def table(name, first, heading):
        lines = [f"timestamps,TP9,AF7,AF8,TP10{heading}"]
        for n, row in enumerate(eeg.data[:4].T):
            cells = [f"{n / 128:.4f}", *(f"{value:.3f}" for value in row)]
            lines.append(",".join(cells + [str(int(n % 1000 == 999 and n > 2000))] * (n >= first)))
        (path := tmp_path / name).write_text("\n".join(lines) + "\n")
        recording = open_recording(path)
        events = events_of(recording, recording.streams[0])
        rows = cleaned(path).output.read_text().splitlines()[1:]
        return [row.split(",")[:5] for row in rows], events

    rows, events = table("late.csv", late, heading)
    assert (rows, events) == table("whole.csv", 0, ",Marker0")
    assert [event.text for event in events] == ["1"]
