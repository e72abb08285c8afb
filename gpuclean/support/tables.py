"""Writes CSV tables in which text stays text."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from gpuclean.support.atomic import write_atomically


def _inert(cell: object) -> object:
    """Keep a spreadsheet from running a cell as a formula."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    ):
        return f"'{cell}"
    return cell


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Write the rows as UTF-8 CSV."""
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, row) for row in rows)
    write_atomically(path, text.getvalue())
