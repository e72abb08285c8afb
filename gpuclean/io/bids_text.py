"""A BIDS table as text. It is written by the rules that read it, and cells keep their text."""

import re
from collections.abc import Iterator, MutableMapping
from pathlib import Path

from gpuclean.io.recording import FormatError
from gpuclean.io.text.encoding import read_text

ABSENT = "n/a"
_MOST_BREAKS = 20  # In one cell.

# A cell is quoted only if it ends with a quotation mark too. A word may well just open with one.
_CELL = re.compile(r'( *"(?:[^"]|"")*" *|[^\t]*)\t')


def _cells(line: str, width: int | None) -> list[str]:
    plain = line.split("\t")
    return plain if len(plain) == width or '"' not in line else _CELL.findall(line + "\t")


def _value(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def _rows(lines: list[str], width: int) -> Iterator[list[str]]:
    """Yield each row's cells. A quoted cell may hold a line break, as a spreadsheet saves one."""
    first = 0
    while first < len(lines):
        last = first + 1
        if lines[first].count('"') % 2:
            ends = range(last, min(len(lines), last + _MOST_BREAKS))
            end = next((end for end in ends if lines[end].count('"') % 2), first)
            is_whole = all(line.count("\t") == width - 1 for line in lines[first : end + 1])
            joined = "\n".join(lines[first : end + 1])
            if not is_whole and len(_cells(joined, width)) == width:
                last = end + 1
        yield _cells("\n".join(lines[first:last]), width)
        first = last


class Row(MutableMapping[str, str]):
    """A row's values, under its columns' names in lower case. `texts` are its cells as saved."""

    def __init__(self, texts: dict[str, str] | None = None) -> None:
        self.texts = texts or {}

    def __getitem__(self, column: str) -> str:
        return _value(self.texts[column])

    def __setitem__(self, column: str, value: str) -> None:
        if self.get(column) != value:
            needs_quotes = "\t" in value or value.startswith('"')
            self.texts[column] = '"' + value.replace('"', '""') + '"' if needs_quotes else value

    def __delitem__(self, column: str) -> None:
        del self.texts[column]

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts)

    def __len__(self) -> int:
        return len(self.texts)

    def given(self, column: str) -> str:
        """Return a value, or "" if it is absent."""
        value = self.get(column, "")
        return "" if value.lower() == ABSENT else value


class Table:
    """Some `rows`, and the `headings` of their columns as the file spells them."""

    def __init__(self, headings: dict[str, str], rows: list[Row]) -> None:
        self.headings = headings
        self.rows = rows

    @classmethod
    def read(cls, path: Path, needed: str) -> "Table":
        """Return the table in a file, which must have the column `needed`."""
        lines = [line for line in re.split(r"\r\n?|\n", read_text(path)) if line.strip()]
        headings = {}
        for text in _cells(lines[0], None) if lines else ():
            column = re.sub(r"[ -]", "_", _value(text).lower())
            while column in headings:
                column += "'"
            headings[column] = text
        if needed not in headings:
            raise FormatError(f"{path.name} has no tab-separated {needed!r} column")
        cells = _rows(lines[1:], len(headings))
        rows = (Row(dict(zip(headings, texts, strict=False))) for texts in cells)
        return cls(headings, [row for row in rows if needed in row])

    def name_of(self, column: str) -> str:
        """Return a column's name as the file has it."""
        return _value(self.headings[column])

    def encoded(self) -> bytes:
        """Return the file's content. A column that only some rows have is absent from the rest."""
        headings = self.headings | {
            c: c for row in self.rows for c in row if c not in self.headings
        }
        lines = [list(headings.values())]
        lines += [[row.texts.get(column) or ABSENT for column in headings] for row in self.rows]
        return "".join("\t".join(cells) + "\n" for cells in lines).encode()
