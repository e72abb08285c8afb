"""The files of a corpus. The manual's page on training describes each."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuclean.support import validate
from gpuclean.support.atomic import write_atomically
from gpuclean.support.names import with_ending

DESCRIPTION = "corpus.json"
INDEX = "index.csv"
EVENTS = ".events.csv"
#: The label of a break, among a recording's events.
BREAK = "boundary"
#: BIDS entities, and the columns that hold them.
ENTITIES = {"sub": "subject", "ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
COLUMNS = (
    *("file", "source", "samples", "sfreq", "channels", "epochs", *ENTITIES.values()),
    *("usable", "mains", "bad_channels", "interpolated", "findings", "ch_names", "segments"),
)
EVENT_COLUMNS = ("sample", "samples", "label")
SAMPLE = np.dtype("<f4")
HEADER_BYTES = 128

_FORMAT = "gpuclean-corpus"
_VERSION = 1


def events_of(array: Path) -> Path:
    """Return the table of events that goes with a recording's array."""
    return array.with_name(with_ending(array.name, EVENTS))


def array_header(channels: int, samples: int) -> bytes:
    """Return the start of an ``.npy`` in which the channels of each sample lie together."""
    header = io.BytesIO()
    fields = {"descr": SAMPLE.str, "fortran_order": True, "shape": (channels, samples)}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


def as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    """Return a table. Programs read it, so unlike a summary's cells these are exact."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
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


def read_rows(path: Path, columns: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """Yield these cells of each row of a table, or raise ValueError if it is not whole."""
    try:
        with path.open(newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            header, *rows = _parsed(file.readlines()) or [[]]
    except (OSError, csv.Error) as error:
        raise ValueError(f"cannot read the corpus's table {path}: {error}") from None
    if absent := [name for name in columns if name not in header]:
        raise ValueError(f"{path} has no column {absent[0]!r}; pack again to restore it")
    if any(len(row) != len(header) for row in rows):
        raise ValueError(f"{path} has a row that is cut short; pack again to restore it")
    return zip(*([row[place] for row in rows] for place in map(header.index, columns)), strict=True)


def read_description(folder: Path) -> dict[str, Any]:
    """Return the fields of ``corpus.json``."""
    try:
        stored: dict[str, Any] = json.loads((folder / DESCRIPTION).read_bytes())
        validate.stored_format(stored, _FORMAT, _VERSION)
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"{folder} is no corpus: it has no {DESCRIPTION}") from None
    except ValueError as error:
        raise ValueError(f"cannot open {folder / DESCRIPTION}: {error}") from None
    return stored


def write_index(folder: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write ``index.csv``, in order of name."""
    ordered = sorted(rows, key=lambda row: row["file"])
    write_atomically(folder / INDEX, as_csv([COLUMNS, *([r[c] for c in COLUMNS] for r in ordered)]))


def write_description(folder: Path, **fields: Any) -> None:
    """Write ``corpus.json``."""
    stored = {"format": _FORMAT, "version": _VERSION, "unit": "uV"} | fields
    write_atomically(folder / DESCRIPTION, json.dumps(stored, indent=2) + "\n")
