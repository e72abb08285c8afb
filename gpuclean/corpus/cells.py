"""The cells of a corpus's tables. Any text comes back as it was given, and none is a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_FORMULA = re.compile(r"'*\s*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?\d+\.?\d*(e[+-]?\d+)?")
_ITEM = re.compile(r"((?:\\[\\;]|[^;])*);")


def guarded(value: object) -> str:
    """Return a value's cell. An apostrophe comes before what a spreadsheet would run."""
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unguarded(cell: str) -> str:
    """Return the text that `guarded` was given."""
    return cell[1:] if cell[:1] == "'" and guarded(cell[1:]) == cell else cell


def joined(items: Iterable[str]) -> str:
    """Return a list as one text, with semicolons between its items."""
    return ";".join(re.sub(r"[\\;]", r"\\\g<0>", item) for item in items)


def split(text: str) -> list[str]:
    """Return the items that `joined` was given."""
    items = _ITEM.findall(text + ";") if text else []
    return [re.sub(r"\\([\\;])", r"\1", item) for item in items]


def as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """Return the bytes of some rows."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(guarded, row) for row in rows)
    return text.getvalue().encode(errors="surrogateescape")


def _parsed(lines: list[str]) -> list[list[str]]:
    """Return the rows. The limit on a cell is the process's, so it is raised only if it must be."""
    limit = csv.field_size_limit()
    longest = max(map(len, lines), default=0)
    try:
        if longest > limit:
            csv.field_size_limit(longest)
        return [row for row in csv.reader(lines) if row]
    finally:
        if longest > limit:
            csv.field_size_limit(limit)


def read_columns(path: Path, needed: Sequence[str]) -> dict[str, Sequence[str]]:
    """Return the texts in each column of a table, or raise ValueError if it is not whole."""
    try:
        with path.open(newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            lines = file.readlines()
        header, *rows = _parsed(lines) or [[]]
    except (OSError, csv.Error) as error:
        raise ValueError(f"cannot read the corpus's table {path}: {error}") from None
    if absent := [name for name in needed if name not in header]:
        raise ValueError(f"{path} has no column {absent[0]!r}; pack again to restore it")
    if set(map(len, rows)) - {len(header)}:
        raise ValueError(f"{path} has a row that is cut short; pack again to restore it")
    if any("'" in line for line in lines):
        header, *rows = ([unguarded(cell) for cell in row] for row in (header, *rows))
    columns = zip(*rows, strict=True) if rows else [()] * len(header)
    return dict(zip(header, columns, strict=True))
