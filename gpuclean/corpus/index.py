"""Edits a corpus's index. Any thread or process may, while it holds the lock."""

import contextlib
import csv
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from gpuclean.corpus import cells, storage
from gpuclean.support.atomic import write_atomically

LOCK = ".gpuclean.lock"
Row = Mapping[str, object]


class Index:
    """The index of the corpus in `folder`. Use it within `locked`."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / storage.INDEX

    def rows(self) -> dict[str, dict[str, object]]:
        """Return the rows by their files. A damaged index has none, and the records restore it."""
        try:
            columns = cells.read_columns(self._path, storage.FIRST_COLUMNS)
        except ValueError:
            return {}
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return {row["file"]: dict(row) for row in rows}

    def replace(self, rows: Iterable[Row]) -> None:
        """Write the whole index, in order of name."""
        ordered = sorted(rows, key=lambda row: str(row["file"]))
        header = dict.fromkeys([*storage.COLUMNS, *(column for row in ordered for column in row)])
        table = [header, *([row.get(column, "") for column in header] for row in ordered)]
        write_atomically(self._path, cells.as_csv(table))

    def remove(self, file: str) -> None:
        """Take out a recording's row, if it has one."""
        content = self._path.read_bytes()
        start = content.find(b"\n" + cells.as_csv([[file, ""]])[:-1]) + 1
        if not start:
            return
        stop = content.index(b"\n", start) + 1
        while content.count(b'"', start, stop) % 2:  # A quoted cell has a line break.
            stop = content.index(b"\n", stop) + 1
        write_atomically(self._path, content[:start] + content[stop:])

    def add(self, row: Row) -> None:
        """Add the row of a recording that has none. This takes no longer in a large corpus."""
        with self._path.open(newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            header = [cells.unguarded(cell) for cell in next(csv.reader(file), [])]
        if row.keys() - header:
            self.replace([*self.rows().values(), row])
            return
        with self._path.open("ab", buffering=0) as file:
            file.write(cells.as_csv([[row.get(column, "") for column in header]]))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Index]:
    """Yield a corpus's index, once no one else is at work on it. A kill releases the lock."""
    import filelock

    with filelock.FileLock(folder / LOCK):
        yield Index(folder)
