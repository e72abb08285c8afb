"""Works out where a table's rows start and what its columns are, from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from gpuclean.io.limits import MOST_CHANNELS
from gpuclean.io.recording import FormatError, NotARecordingError
from gpuclean.io.text.dialect import Dialect, bare, find_dialect
from gpuclean.io.text.encoding import LONGEST_LINE, encoding_of_start

_HEAD_BYTES = 2**21
_HEAD_LINES = 500
_SAMPLED_CELLS = 1500
_FEWEST_ROWS = 16
_MOST_LATE = 2  # Columns, such as markers, that the first rows may lack.
_UNIT = re.compile(
    r"\W*([mµμun]?[vsgt]|secs?|units?|hz|db|bpm|deg.*|rad.*|m/s.*|°.*|k?ohms?|px|[cm]m|a\.?u|n/?a"
    r"|counts?|.*volts?|.*seconds?|hh:.*)?\W*",
    re.IGNORECASE,
)
_STATED_RATE = re.compile(
    r"(?:sampl\w{0,9}[ _]?(?:rate|freq\w{0,9})|\b(?:srate|sfreq|fs|sampling)\b)(?:\W{0,9}hz)?"
    r"\W{0,9}(?:eeg_)?(\d{1,18}(?:[.,]\d{1,9})?(?:e\+?\d{1,2})?) {0,9}(k?)",
    re.IGNORECASE,
)
_STAMP = re.compile(r"\W?[\d./T -]{0,12}\d:\d\d:\d\d")
_LISTED_LABELS = re.compile(r"\blabels:([^,;\t]+)")
_TRANSPOSED = "each channel must be a column, not a row, so transpose the table"


@dataclass(frozen=True)
class Layout:
    """A table's dialect and columns.

    Attributes
    ----------
    above : list of str
        The lines above the first row.
    names, units : list of str
        Empty if the table gives none.
    numeric : list of bool or None
        For each column, whether it holds numbers, or None if most of its first rows are empty.
    fewest : int
        The cells that a whole row has at least.
    stated_rate : float or None
        From a line above the table, in hertz.
    """

    encoding: str
    dialect: Dialect
    above: list[str]
    names: list[str]
    units: list[str]
    numeric: list[bool | None]
    fewest: int
    stated_rate: float | None


def _head(path: Path) -> tuple[str, list[str]]:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = encoding_of_start(head)
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, "replace"), maxsplit=_HEAD_LINES)
    lines = lines[:-1] if len(lines) > _HEAD_LINES or len(head) == _HEAD_BYTES else lines
    if not lines or max(map(len, lines)) > LONGEST_LINE:
        raise FormatError(
            f"a line is longer than the limit of {LONGEST_LINE} characters; {_TRANSPOSED}"
        )
    return encoding, lines


def _numbers_its_columns(cells: list[str], dialect: Dialect) -> bool:
    """Return whether a line is a header such as ``time,1,2`` or ``0,1,2``."""
    labels = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 9]
    others = [dialect.number(cell) for cell in cells if cell and not cell.isdecimal()]
    counts_up = any(labels == list(range(start, start + len(labels))) for start in (0, 1))
    return counts_up and len(cells) > 2 <= len(labels) and set(others) <= {None}


def _kinds(dialect: Dialect, line: str) -> str:
    """Return a letter for each cell: n for a number, t for text, and a space if it is missing."""
    values = map(dialect.number, dialect.split(line)[: MOST_CHANNELS + 1])
    return "".join("t" if value is None else " n"[value == value] for value in values)


def _header(dialect: Dialect, above: list[str], kinds: list[str]) -> tuple[list[str], list[str]]:
    """Return the names and the units, from the lines above rows of these kinds."""
    width = Counter(map(len, kinds)).most_common(1)[0][0]
    units = list[str]()
    for line in reversed(above):
        if (listed := _LISTED_LABELS.search(line)) and len(listed[1].split()) in (width - 1, width):
            return listed[1].split(), []
        cells = [bare(cell) for cell in dialect.split(line.lstrip("\ufeff#% "))]
        named = sum(map(bool, cells))
        fits = (
            width - 1 <= len(cells) <= min(max(width + 8, 4 * width), MOST_CHANNELS)
            and 2 * named >= width
        )
        if not fits or _STATED_RATE.search(line):
            continue
        if (
            sum(bool(_UNIT.fullmatch(cell[:40])) for cell in cells) > 0.75 * len(cells)
            and not units
        ):
            units = [cell.strip("[]() ") for cell in cells]
        elif len(cells) == width or (dialect.holds_samples(line) and len(cells) > 1):
            # R leaves the column of row names out of the header. Others end rows with a delimiter.
            unnamed_first = len(cells) < width and kinds[0][-1] != " "
            return ["", *cells] if unnamed_first else cells, units
    return [], units


def _shorter_rows(dialect: Dialect, above: list[str], usual: str) -> list[int]:
    """Return the cells in each last line of `above` that lacks only columns that start late."""
    lengths = []
    for line in reversed(above):
        kinds = _kinds(dialect, line)
        if not (usual.startswith(kinds) and max(3, len(usual) - _MOST_LATE) <= len(kinds)):
            break
        lengths.append(len(kinds))
    return lengths


def stated_layout(
    path: Path, dialect: Dialect, above: int, names: list[str], skipped: int, rate: float
) -> Layout:
    """Return the layout that another file states. The first `skipped` columns hold no samples."""
    encoding, lines = _head(path)
    row = lines[min(above, len(lines) - 1)]
    marks = (mark for mark in ";," if mark != dialect.decimal and mark in row)
    dialect = Dialect(next(marks, dialect.delimiter), dialect.decimal)
    numeric: list[bool | None] = [column >= skipped for column in range(len(names))]
    return Layout(encoding, dialect, lines[:above], names, [], numeric, len(names), rate)


def read_layout(path: Path) -> Layout:
    """Return the layout, or raise `NotARecordingError` if the file is no table of numbers."""
    encoding, lines = _head(path)
    filled = [n for n, line in enumerate(lines) if Dialect(",", ".").holds_samples(line)]
    dialect = find_dialect([lines[n][:2000] for n in filled[-21:-1] or filled])
    filled = [n for n in filled if dialect.holds_samples(lines[n])]
    # The last lines show what a row is like. The search for the first one then starts at the top.
    width = max((len(dialect.split(lines[n])) for n in filled[-3:]), default=1)
    late = [_kinds(dialect, lines[n]) for n in filled[-max(24, _SAMPLED_CELLS // width) :]]
    rows = [kinds for kinds in late if "n" in kinds]
    usual = Counter(rows).most_common(1)[0][0] if rows else ""
    if usual.count("n") > max(127, 4 * len(filled)) and len(lines) < _HEAD_LINES:
        if "tt" in _kinds(dialect, lines[filled[0]]) or "tt" in usual:
            raise NotARecordingError("it has far more columns than rows")
        raise FormatError(f"it has {len(filled)} rows and far more columns; {_TRANSPOSED}")
    if len(usual) > MOST_CHANNELS:
        raise FormatError(f"over {MOST_CHANNELS} columns; {_TRANSPOSED}")
    lengths = Counter(map(len, rows))
    common = [length for length, count in lengths.items() if count > max(1, len(rows) / 20)]
    if len(rows) < max(_FEWEST_ROWS, len(late) / 2) or not common:
        raise NotARecordingError(f"not a table of {_FEWEST_ROWS} or more rows of numbers")

    def is_row(number: int) -> bool:
        """A row may have a marker or a bad cell where most have none. A header has mostly text."""
        kinds = _kinds(dialect, lines[number])
        spoilt = sum(pair == ("t", "n") for pair in zip(kinds, usual, strict=False))
        timed = all(_STAMP.match(lines[n]) for n in (number, filled[len(filled) // 2]))
        return min(common) <= len(kinds) and kinds.count("n") > (0 if timed else spoilt)

    starts = (number for number in filled if is_row(number))
    first = next(starts, len(lines))
    if first < len(lines) and _numbers_its_columns(
        list(map(bare, dialect.split(lines[first]))), dialect
    ):
        first = next(starts, first)
    fewest = min(common)
    shorter = _shorter_rows(dialect, lines[:first], usual)
    if shorter and _header(dialect, lines[: first - len(shorter)], rows)[0]:
        first -= len(shorter)
        fewest = min(fewest, *shorter)
    names, units = _header(dialect, lines[:first], rows)
    width = max(len(names), len(usual) if names else max(common))
    numeric: list[bool | None] = []
    for column in zip(*(kinds.ljust(width)[:width] for kinds in rows), strict=True):
        numbers = column.count("n")
        texts = column.count("t")
        if texts > numbers:
            numeric.append(False)
        else:
            numeric.append(True if numbers > len(rows) / 4 else None)
    stated = _STATED_RATE.search("\n".join(line[:2000] for line in lines[:first]))
    rate = float(stated[1].replace(",", ".")) * (1000 if stated[2] else 1) if stated else None
    names = [*names, *[""] * width][: width * bool(names)]
    units = [*units, *[""] * width][: width * bool(units)]
    return Layout(encoding, dialect, lines[:first], names, units, numeric, fewest, rate)
