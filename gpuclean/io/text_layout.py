"""Works out how a text table is written, from its first lines."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gpuclean.io.recording import FormatError, NotARecordingError

MOST_COLUMNS = 4096
LONGEST_LINE = 2**20  # Characters.

_HEAD_BYTES = 4 * 2**20
_HEAD_LINES = 500
_FEWEST_ROWS = 16
_DELIMITERS = ("\t", ";", ",", "|", " ")
_PADDING = " \t\"'\u00a0"
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
_UNIT = re.compile(r"\W*([mµμun]?[vs]|sec|units?)?\W*", re.I)
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\b(?:srate|sfreq|fs)\b)(?:\W*hz)?\W*(\d+(?:[.,]\d+)?) *(k?)",
    re.I,
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


@dataclass(frozen=True)
class Dialect:
    """How cells are separated, and how numbers are written."""

    delimiter: str
    decimal: str

    def split(self, line: str) -> list[str]:
        """Return a line's cells with their quotes and padding, so that `join` restores it."""
        if self.delimiter == " ":
            return re.findall(r'\s*(?:"[^"]*"|\S)+(?:\s+$)?', line)
        cells = line.split(self.delimiter)
        if '"' not in line:
            return cells
        merged = cells[:1]
        for cell in cells[1:]:
            if merged[-1].lstrip(" \ufeff").startswith('"') and merged[-1].count('"') % 2:
                merged[-1] += self.delimiter + cell
            else:
                merged.append(cell)
        return merged

    def join(self, cells: list[str]) -> str:
        """Return the line that `split` took apart."""
        return ("" if self.delimiter == " " else self.delimiter).join(cells)

    def number(self, cell: str) -> float | None:
        """Return a cell's value: NaN if it is missing, and None if it is text."""
        text = bare(cell).replace("\u2212", "-")
        if text.lower() in _MISSING:
            return float("nan")
        if self.decimal == ",":
            text = text.replace(".", "?").replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) else None

    def holds_samples(self, line: str) -> bool:
        """Return whether a line below the header is a row, and not blank or a comment."""
        content = line.strip(_PADDING + self.delimiter + "\r\n\ufeff\x1a")
        return bool(content) and (not content.startswith(("#", "%", "//")) or content[:4] == "#N/A")


@dataclass(frozen=True)
class Layout:
    """A table's dialect, and where its rows start.

    Attributes
    ----------
    first_row : int
        The number of lines above the first row of samples.
    names : list of str, or None if there is no header
    numeric : list of bool or None
        For each column, whether it holds numbers, or None if its first rows are empty.
    stated_rate : float or None
        From a line above the table, in hertz.
    """

    encoding: str
    dialect: Dialect
    first_row: int
    names: list[str] | None
    numeric: list[bool | None]
    stated_rate: float | None


def bare(cell: str) -> str:
    """Return a cell without its quotes and padding."""
    return cell.strip(_PADDING + "\ufeff")


def _encoding(head: bytes) -> str:
    """Name an encoding that keeps any byte-order mark, and writes back the bytes that it read."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8"


def read_text(path: Path) -> str:
    """Return a small file's text, in whichever encoding it was saved."""
    content = path.read_bytes()
    return content.decode(_encoding(content), "replace").removeprefix("\ufeff")


def _counts(dialect: Dialect, line: str) -> tuple[int, int, int]:
    """Return how many cells a line has in all, with numbers, and with text."""
    values = [dialect.number(cell) for cell in dialect.split(line)[: MOST_COLUMNS + 1]]
    return len(values), sum(v is not None and v == v for v in values), values.count(None)


def _dialect(lines: list[str]) -> Dialect:
    """Return the dialect in which the most of these lines' text reads as numbers."""

    def merit(dialect: Dialect) -> float:
        rows = [dialect.split(line)[:64] for line in lines]
        read = [cell for row in rows for cell in row if dialect.number(cell) is not None]
        digits = sum(sum(map(str.isdigit, cell)) for cell in read)
        return digits * (0.8 if dialect.delimiter == " " else 1)  # Spaces also occur within cells.

    # Ties go to the earlier. So "1,5;2,5" has decimal commas, and "1,5" is two cells.
    options = [Dialect(d, mark) for d in _DELIMITERS for mark in ".,"]
    options = [o for o in options if any(len(o.split(line)) > 1 for line in lines)] or options
    return max(options, key=merit)


def _numbers_its_columns(dialect: Dialect, line: str) -> bool:
    """Return whether a line is a header such as ``time,1,2`` or ``0,1,2``."""
    cells = [bare(cell) for cell in dialect.split(line)]
    labels = [int(cell) for cell in cells if cell.isdecimal()]
    others = [dialect.number(cell) for cell in cells if cell and not cell.isdecimal()]
    counts_up = any(labels == list(range(start, start + len(labels))) for start in (0, 1))
    return counts_up and len(cells) > 2 <= len(labels) and set(others) <= {None}


def _is_numeric(dialect: Dialect, cells: Sequence[str]) -> bool | None:
    values = [dialect.number(cell) for cell in cells]
    numbers, texts = sum(v is not None and v == v for v in values), values.count(None)
    return numbers > texts if numbers or texts else None


def read_layout(path: Path) -> Layout:
    """Return the layout, or raise `NotARecordingError` if the file is no table of numbers."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = _encoding(head[:65536])
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, "replace"), maxsplit=_HEAD_LINES)
    lines = lines[:-1] if len(lines) > _HEAD_LINES or len(head) == _HEAD_BYTES else lines
    if not lines or max(map(len, lines)) > LONGEST_LINE:
        raise FormatError(f"a line is longer than the limit of {LONGEST_LINE} characters")
    dialect = _dialect([line for line in lines if Dialect(",", ".").holds_samples(line)][-20:])
    rows = {
        n: _counts(dialect, line) for n, line in enumerate(lines) if dialect.holds_samples(line)
    }
    shapes = Counter((width, texts) for width, numbers, texts in rows.values() if numbers)
    (width, texts), _ = (shapes.most_common(1) or [((0, 0), 0)])[0]
    regular = sum(count for shape, count in shapes.items() if abs(shape[0] - width) <= 1)
    if regular < max(_FEWEST_ROWS if width <= MOST_COLUMNS else 1, len(rows) / 2):
        raise NotARecordingError(f"not a table of {_FEWEST_ROWS} or more rows of numbers")
    if width > MOST_COLUMNS:
        raise FormatError(f"over {MOST_COLUMNS} columns; each channel must be a column, not a row")

    # A row may have a marker or a bad cell where most have none. A header has mostly text.
    full = [n for n, row in rows.items() if row[0] == width and row[1] > max(0, row[2] - texts)]
    if len(full) > 1 and _numbers_its_columns(dialect, lines[full[0]]):
        del full[0]
    first, sample = full[0], [dialect.split(lines[n]) for n in full]
    numeric = [_is_numeric(dialect, column) for column in zip(*sample, strict=True)]
    stated = _STATED_RATE.search("\n".join(lines[:first]))
    rate = float(stated[1].replace(",", ".")) * (1000 if stated[2] else 1) if stated else None
    return Layout(encoding, dialect, first, _names(dialect, lines[:first], width), numeric, rate)


def _names(dialect: Dialect, lines: list[str], width: int) -> list[str] | None:
    for line in reversed(lines):
        names = [bare(cell) for cell in dialect.split(line.lstrip("\ufeff#% "))]
        is_units = all(_UNIT.fullmatch(name) or name.lower() in _MISSING for name in names)
        if abs(len(names) - width) <= 1 and not is_units and not _STATED_RATE.search(line):
            if len(names) == width or (len(names) > width and not names[-1]):
                return names[:width]
            if len(names) < width and dialect.holds_samples(line) and len(names) > 1:
                return [*names, ""]
    return None
