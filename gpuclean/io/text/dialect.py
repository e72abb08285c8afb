"""How a table parts its cells and writes its numbers, and how to tell from a few lines."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

_DELIMITERS = ("\t", ";", ",", "|", " ")
_PADDING = " \t\"'\u00a0\ufeff\0"
_MISSING = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "?",
    "\u2013",
    "\u2014",
}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:_\d{2,3})*_\d{3}(?:\.\d*)?", re.A)
_MINUSES = "\u2212\u2013"
_SPACERS = " '\u00a0\u202f\u2009\u2019"  # These group thousands in some countries.
_LONGEST_NUMBER = 64


def bare(cell: str) -> str:
    """Return a cell without its quotes and padding."""
    return cell.strip(_PADDING)


@dataclass(frozen=True)
class Dialect:
    """The mark between cells, the decimal mark, and whether the other of "." and "," groups."""

    delimiter: str
    decimal: str
    grouped: bool = False

    @property
    def _other(self) -> str:
        return "," if self.decimal == "." else "."

    def split(self, line: str) -> list[str]:
        """Return a line's cells, with their quotes and padding."""
        if self.delimiter == " ":
            return re.findall(r'(?:"[^"]*"|\S)+', line)
        cells = line.split(self.delimiter)
        if '"' not in line:
            return cells
        merged = list[list[str]]()
        is_open = False
        for cell in cells:
            merged += [] if is_open else [[]]
            merged[-1].append(cell)
            if is_open or cell.lstrip(" \ufeff").startswith('"'):
                is_open ^= cell.count('"') % 2 == 1
        return [self.delimiter.join(parts) for parts in merged]

    def number(self, cell: str) -> float | None:
        """Return a cell's value: NaN if it is missing, and None if it is text."""
        text = bare(cell)
        if text.lower() in _MISSING:
            return math.nan
        if len(text) > _LONGEST_NUMBER:
            return None
        if text[0] + text[-1] == "()" or text[-1] == "-":  # As accountants write negatives.
            text = "-" + bare(text.removeprefix("(")[:-1])
        marks = dict.fromkeys(_SPACERS, "_") | dict.fromkeys(_MINUSES, "-")
        marks |= {self._other: "_" if self.grouped else "?", self.decimal: "."}
        text = text.translate(str.maketrans(marks))
        return float(text) if _NUMBER.fullmatch(text) or _GROUPED.fullmatch(text) else None

    def style(self, cells: Sequence[str]) -> tuple[str, str]:
        """Return the pattern of a negative number among these cells, and the thousands mark."""
        negative = "-{}"
        mark = ""
        for cell in map(bare, cells):
            if cell[:1] in ("(", *_MINUSES) or cell[-1:] == "-":
                if cell[0] == "(":
                    negative = "({})"
                elif cell[-1] == "-":
                    negative = "{}-"
                else:
                    negative = cell[0] + "{}"
            mark = next((c for c in cell[1:-1] if c in _SPACERS + self._other), mark)
        return negative, mark

    def spell(self, value: float, decimals: int, negative: str, mark: str) -> str:
        """Return a number in this dialect and that `style`."""
        digits = f"{abs(value):_.{decimals}f}".replace(".", self.decimal).replace("_", mark)
        return negative.format(digits) if round(value, decimals) < 0 else digits

    def holds_samples(self, line: str) -> bool:
        """Return whether a line below the header may be a row, and is not blank or a comment."""
        content = line.strip(_PADDING + self.delimiter + "\r\n\x1a")
        return bool(content) and not re.match(r"#(?![A-Z][A-Z/])|%|//", content)


def _merit(dialect: Dialect, lines: Sequence[str]) -> tuple[float, float]:
    """Return how many digits read as numbers, and then how smoothly those run down the columns."""
    rows = [[(cell, dialect.number(cell)) for cell in dialect.split(line)[:64]] for line in lines]
    digits = sum(sum(map(str.isdigit, c)) for row in rows for c, value in row if value is not None)
    jumps = sum(
        abs(a) > 200 * abs(b) or abs(b) > 200 * abs(a)
        for above, below in itertools.pairwise(rows)
        for (_, a), (_, b) in zip(above, below, strict=False)
        if a and b
    )
    return digits * (0.8 if dialect.delimiter == " " else 1), -jumps  # Spaces occur within cells.


def find_dialect(lines: Sequence[str]) -> Dialect:
    """Return the dialect in which these lines make the most sense as numbers."""
    options = [d for d in _DELIMITERS if 2 * sum(d in line.strip() for line in lines) > len(lines)]
    # Ties go to the earlier. So "1,5;2,5" has decimal commas, and "1,5" is two cells.
    plain = (Dialect(d, mark) for d in options or _DELIMITERS[:3] for mark in ".,")
    delimiter = max(
        plain,
        key=lambda o: max(
            _merit(v, lines[-6:])[0] for v in (o, Dialect(o.delimiter, o.decimal, True))
        ),
    ).delimiter
    marks = [Dialect(delimiter, mark, grouped) for grouped in (False, True) for mark in ".,"]
    if not any("," in cell for line in lines for cell in marks[0].split(line)):
        return marks[0]
    return max(marks, key=lambda dialect: _merit(dialect, lines))
